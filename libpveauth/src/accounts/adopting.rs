//! The users whose files `adopt` is moving. They have no account meanwhile, so no login and no job can get in its way.

use std::collections::BTreeMap;

use super::refresh;
use crate::names::Name;
use crate::state_record::StateRecord;
use crate::store::StateFile;
use crate::system::cron;
use crate::{Result, Store};

/// A line `USERID LOCAL` for each adoption, or undoing of one, that has not finished.
pub(super) const RECORD: StateRecord<'_> = StateRecord {
    file: StateFile::Public("adopting"),
    remedy: "remove it, then run any `pveauth adopt` that was cut off with --undo",
};

#[derive(Default)]
pub(crate) struct Adopting(BTreeMap<Name, Name>);

impl Adopting {
    pub(crate) fn load(store: &Store) -> Result<Self> {
        let lines = RECORD.load_lines(store)?;
        let pairs = lines.iter().filter_map(|line| line.split_once(' '));
        Ok(Self(pairs.map(|(user, local)| (user.into(), local.into())).collect()))
    }

    pub(crate) fn local_account_of(&self, user: &str) -> Option<&Name> {
        self.0.get(user)
    }
}

/// Takes the user's account away. Fails unless the snapshot has followed.
pub(crate) fn begin(store: &Store, user: &str, local: &str, now: i64) -> Result<()> {
    change(store, now, |adopting| _ = adopting.insert(user.into(), local.into()))
}

/// Gives the account back.
pub(crate) fn end(store: &Store, user: &str, now: i64) -> Result<()> {
    change(store, now, |adopting| _ = adopting.remove(user))?;
    // cron may have read the user's table while it had no account.
    cron::have_tables_read_again();
    Ok(())
}

fn change(store: &Store, now: i64, edit: impl FnOnce(&mut BTreeMap<Name, Name>)) -> Result<()> {
    let lock = store.lock_state()?;
    let Adopting(mut adopting) = Adopting::load(store)?;
    edit(&mut adopting);
    RECORD.save_lines(store, adopting.iter().map(|(user, local)| format!("{user} {local}")))?;
    drop(lock);
    refresh(store, now)?.fault.map_or(Ok(()), Err)
}

//! What this node remembers of each adoption, to finish it or to undo it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::step::Step;
use crate::names::Name;
use crate::state_record::StateRecord;
use crate::store::StateFile;
use crate::system::ownership::NewIds;
use crate::system::passwd::Account;
use crate::{Result, Store};

/// Only the holder of the lock on the users' files reads or writes it.
const FILE: StateRecord<'_> = StateRecord {
    file: StateFile::Private("adoptions"),
    remedy: "bring it back from a backup, or remove it if no adoption is to be undone",
};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    /// As it was before it was shut.
    pub local: Account,
    /// Its primary group is nobody else's, so that group's files are its own too.
    pub has_own_group: bool,
    pub user: Name,
    pub uid: u32,
    pub steps: Vec<Step>,
    /// All before the last of these are complete.
    pub begun: usize,
}

#[derive(Default, Serialize, Deserialize)]
struct Records {
    /// By the local account's name.
    accounts: BTreeMap<Name, Record>,
}

pub(super) fn all(store: &Store) -> Result<BTreeMap<Name, Record>> {
    let Records { accounts } = FILE.load_json(store)?;
    let is_sound = accounts.values().all(|record| record.begun <= record.steps.len());
    if is_sound { Ok(accounts) } else { Err(FILE.unreadable(store, None)) }
}

impl Record {
    pub(super) fn save(&self, store: &Store) -> Result<()> {
        let mut accounts = all(store)?;
        accounts.insert(self.local.name.clone(), self.clone());
        FILE.save_json(store, &Records { accounts })
    }

    pub(super) fn forget(&self, store: &Store) -> Result<()> {
        let mut accounts = all(store)?;
        accounts.remove(&self.local.name);
        FILE.save_json(store, &Records { accounts })
    }

    /// The uids and the gids that change when a tree goes to the user.
    pub(super) fn ids_to_user(&self) -> (NewIds, NewIds) {
        let gid = self.has_own_group.then_some((self.local.gid, self.uid));
        (NewIds::from([(self.local.uid, self.uid)]), gid.into_iter().collect())
    }

    pub(super) fn ids_to_local(&self) -> (NewIds, NewIds) {
        let reversed = |ids: NewIds| ids.into_iter().map(|(old, new)| (new, old)).collect();
        let (uids, gids) = self.ids_to_user();
        (reversed(uids), reversed(gids))
    }
}

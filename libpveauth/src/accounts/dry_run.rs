//! What a refresh would do, found without writing anything. For `setup` and `doctor`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use pveauth_snapshot::Snapshot;

use super::id_file::IdFile;
use super::node_accounts::NodeAccounts;
use super::refresh::{SOURCE_FILES, read};
use super::snapshot_file::{SNAPSHOT, is_vacant, is_written, keep_while_unmounted};
use super::{Access, LocalGroup, Mistake, Omission, setting_mistakes};
use crate::format::settings::Settings;
use crate::names::Name;
use crate::{Error, Result, Store};

#[derive(Debug)]
pub struct Survey {
    pub accounts: usize,
    /// Sorted.
    pub with_shell: Vec<Name>,
    /// Sorted.
    pub with_gateway: Vec<Name>,
    /// Those of the setting that this node can give.
    pub local_groups: Vec<LocalGroup>,
    pub omissions: Vec<Omission>,
    /// Who lacks their restricted shell here.
    pub(crate) lost_restrictions: Vec<String>,
    pub mistakes: Vec<Mistake>,
    /// Why no id can be handed out: the id file is damaged or missing, or the directory is not mounted.
    pub fault: Option<Error>,
    /// Why the node's own record of ids cannot be read.
    pub(crate) unreadable_ids: Option<Error>,
    pub snapshot: SnapshotState,
    /// Seconds since the snapshot was written. One that is current can be of any age.
    pub snapshot_age: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SnapshotState {
    Current,
    /// A refresh would change it.
    Stale,
    Missing,
    /// With the reason why NSS cannot use it.
    Unusable(String),
}

/// What users would have on this node under `settings`, whatever pveauth.cfg says.
pub fn access_under(store: &Store, settings: &Settings, now: i64) -> Result<Access> {
    evaluate(store, settings, now, |accounts| accounts.access())
}

/// What the snapshot gives them, once it has followed the files.
pub(crate) fn access_in_force(store: &Store, now: i64) -> Result<Access> {
    evaluate(store, &store.settings()?, now, |accounts| accounts.access_in_force())
}

fn evaluate(
    store: &Store,
    settings: &Settings,
    now: i64,
    read: fn(&NodeAccounts<'_>) -> Access,
) -> Result<Access> {
    let store = &store.pin(&SOURCE_FILES)?;
    let cfg = store.user_cfg_for(store.release(settings))?;
    let mut id_file = IdFile::open(store, settings)?;
    if !is_vacant(store) {
        id_file.assign_ids(store, settings, &cfg)?;
    }
    Ok(read(&NodeAccounts::new(store, settings, &store.domains()?, &cfg, &id_file, now)?))
}

pub(crate) fn mistakes_under(store: &Store, settings: &Settings, now: i64) -> Result<Vec<Mistake>> {
    setting_mistakes::find(settings, &store.domains()?, &store.user_cfg_for(store.release(settings))?, now)
}

pub fn survey(store: &Store, now: i64) -> Result<Survey> {
    let store = &store.pin(&SOURCE_FILES)?;
    let (settings, cfg, mut id_file) = read(store)?;
    let is_vacant = is_vacant(store);
    if !is_vacant {
        id_file.assign_ids(store, &settings, &cfg)?;
    }
    let domains = store.domains()?;
    let accounts = NodeAccounts::new(store, &settings, &domains, &cfg, &id_file, now)?;
    let unmounted = keep_while_unmounted(store, is_vacant).and_then(|report| report.fault);

    let readable = Snapshot::load(store.state_dir())
        .and_then(|snapshot| snapshot.records().try_for_each(|r| r.map(drop)));
    let snapshot = match readable {
        Err(pveauth_snapshot::Error::Missing) => SnapshotState::Missing,
        Err(cause) => SnapshotState::Unusable(cause.to_string()),
        Ok(()) if unmounted.is_some() || is_written(store, &accounts.to_snapshot()?) => {
            SnapshotState::Current
        }
        Ok(()) => SnapshotState::Stale,
    };
    Ok(Survey {
        accounts: accounts.len(),
        with_shell: accounts.with_shell().cloned().collect(),
        with_gateway: accounts.with_gateway().cloned().collect(),
        lost_restrictions: accounts.lost_restrictions(),
        local_groups: accounts.local_groups,
        omissions: accounts.omissions,
        mistakes: setting_mistakes::find(&settings, &domains, &cfg, now)?,
        fault: unmounted.or(id_file.fault),
        unreadable_ids: id_file.known.fault,
        snapshot,
        snapshot_age: fs::metadata(store.state_path(SNAPSHOT)).ok().map(|file| now - file.mtime()),
    })
}

//! Makes ids and accounts follow a change that pveauth itself makes.

use foldhash::HashSet;

use super::id_file::{IdFile, own_snapshot};
use super::refresh::{publish, read};
use super::{Omission, Report, ids};
use crate::format::id_map::{EVERYONE, Entry, State};
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::names::Name;
use crate::store::{File, Lock, Store};
use crate::{Error, Result};

/// A change to user.cfg that is under way. Dropping it writes nothing.
#[must_use]
pub struct Pending<'a> {
    store: &'a Store,
    /// `None` where no accounts are made from this directory.
    before: Option<Result<Before>>,
}

struct Before {
    settings: Settings,
    id_file: IdFile,
    /// What was there already, and so is not worth a warning after each change.
    names: HashSet<Name>,
}

/// Call this with user.cfg as read under its lock. A name that was deleted unseen and is now made again
/// thus becomes a new person.
pub fn before_change<'a>(store: &'a Store, cfg: &UserCfg) -> Pending<'a> {
    let has_accounts = follows_changes(store) || store.exists(File::Ids);
    let read = || {
        let settings = store.settings()?;
        let mut id_file = IdFile::open(store, &settings)?;
        let groups = cfg.groups.keys().map(|group| ids::group_key(group));
        let names: HashSet<Name> = cfg.users.keys().cloned().chain(groups).collect();
        let is_gone = |entry: &&Entry| {
            entry.state == State::InUse && entry.name != EVERYONE && !names.contains(&entry.name)
        };
        let missing = id_file.map.entries.iter().filter(is_gone).map(|entry| entry.name.clone());
        id_file.retire(&store.deleted_among(missing.collect())?);
        Ok(Before { settings, id_file, names })
    };
    Pending { store, before: has_accounts.then(read) }
}

impl Pending<'_> {
    /// Call this once `cfg` is written, with its lock still held. The change stands whatever happens here.
    pub fn finish(self, cfg: &UserCfg, now: i64) -> Report {
        let Self { store, before } = self;
        let finish = |Before { settings, mut id_file, names }| {
            let saved = id_file.assign_ids(store, &settings, cfg).and_then(|()| id_file.save(store));
            if saved.is_err() {
                // Ids that were not saved must not be used, but a revocation must still take effect.
                id_file = IdFile::open(store, &settings)?;
            }
            let report = publish_change(store, cfg, &id_file, now, |omission| !names.contains(&omission.key));
            saved.and(report)
        };
        before.map_or_else(Report::default, |before| before.and_then(finish).unwrap_or_else(not_refreshed))
    }
}

/// Gives an id to every name that lacks one. The caller holds no lock.
pub(crate) fn hand_out_ids(store: &Store, now: i64) -> Result<()> {
    let _lock = store.lock(Lock::Users)?;
    let (settings, cfg, mut id_file) = read(store)?;
    id_file.assign_ids(store, &settings, &cfg)?;
    id_file.save(store)?;
    publish_change(store, &cfg, &id_file, now, |_| false).map(drop)
}

/// As [`publish`], if this node's snapshot follows the directory.
pub(super) fn publish_change(
    store: &Store,
    cfg: &UserCfg,
    id_file: &IdFile,
    now: i64,
    is_news: impl Fn(&Omission) -> bool,
) -> Result<Report> {
    if follows_changes(store) { publish(store, cfg, id_file, now, is_news) } else { Ok(Report::default()) }
}

/// Trying things out in another directory must not replace this node's accounts.
fn follows_changes(store: &Store) -> bool {
    store.has_default_config_dir() || !store.has_default_state_dir() || own_snapshot(store).is_some()
}

fn not_refreshed(cause: Error) -> Report {
    let warnings = vec![format!("this node's accounts were not refreshed: {cause}")];
    Report { warnings, fault: Some(cause), good_until: None }
}

//! Linux accounts for Proxmox users: their ids, and the snapshot that NSS reads.
//!
//! Every change that pveauth makes to user.cfg, such as `user add`, takes one way to the snapshot:
//!
//! 1. `UsersEdit::begin` locks and reads user.cfg, and calls [`before_change`].
//! 2. The caller edits the users, and commits the file.
//! 3. [`Pending::finish`] gives each new name an id, and saves the `IdFile`.
//! 4. `publish` has `NodeAccounts` decide who gets an account and a shell, and writes the snapshot.
//!
//! A change that Proxmox or another node has made is noticed by the [`Watcher`], whose [`refresh()`] does the
//! last two steps.
//!
//! Each node also keeps its own record of who had each id, and leaves out whoever that disputes until a [`Repair`].
//!
//! The lock on user.cfg also guards the id file, since a name may be retired only while nobody can add it.
//! The node's state lock comes second, and is held from reading the files to writing the snapshot, so that
//! an older state never replaces a newer one.

mod access;
pub(crate) mod adopting;
pub(crate) mod belongings;
mod chosen_shells;
mod dry_run;
pub(crate) mod gateway;
pub(crate) mod granting_files;
mod homes;
mod id_file;
mod ids;
pub(crate) mod key_alone;
mod known_ids;
pub(crate) mod left_behind;
pub(crate) mod local;
mod local_factors;
mod local_groups;
mod made_again;
mod name_check;
mod name_encodings;
mod naming;
mod node_accounts;
mod publish;
mod recent_deletions;
mod refresh;
mod repair;
mod repair_plan;
mod report;
mod restore;
mod roll;
pub(crate) mod root_access;
mod setting_mistakes;
mod snapshot_file;
mod sshd_groups;
mod staleness;
pub(crate) mod strays;
mod traces;
pub mod twins;
mod users_edit;
mod watch;

pub use access::{Access, AccessChange};
pub(crate) use chosen_shells::ChosenShells;
pub use dry_run::{SnapshotState, Survey, access_under, survey};
pub(crate) use dry_run::{access_in_force, mistakes_under};
use foldhash::HashSet;
pub(crate) use homes::USER as HOME_OF_USER;
use id_file::IdFile;
pub(crate) use local_factors::restricted_local_names;
pub use local_groups::LocalGroup;
pub use naming::GROUP_OF_ALL;
pub(crate) use node_accounts::NO_SHELL;
use publish::{follows_changes, publish_change};
pub use refresh::refresh;
pub(crate) use refresh::{SOURCE_FILES, follow_settings, hand_out_ids};
pub use repair::Repair;
pub(crate) use report::REPAIR;
pub use report::{Cause, Omission, Report};
pub use restore::{Restoration, Restored, admit_name, rebuild_ids, restore_id, restore_ids};
pub use setting_mistakes::Mistake;
pub(crate) use snapshot_file::{keeps_old_accounts, own_snapshot};
pub(crate) use staleness::{is_former_holder, is_retired, objection, unless_id_file_is_damaged};
pub(crate) use users_edit::UsersEdit;
pub use watch::Watcher;

use crate::format::id_map::{EVERYONE, Entry, State};
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::names::Name;
use crate::store::{File, Store};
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
    Pending { store, before: has_accounts.then(|| Before::read(store, cfg)) }
}

impl Pending<'_> {
    /// Call this once `cfg` is written, with its lock still held. The change stands whatever happens here.
    pub fn finish(self, cfg: &UserCfg, now: i64) -> Report {
        let Some(before) = self.before else { return Report::default() };
        before.and_then(|before| before.update_accounts(self.store, cfg, now)).unwrap_or_else(not_refreshed)
    }
}

impl Before {
    fn read(store: &Store, cfg: &UserCfg) -> Result<Self> {
        let settings = store.settings()?;
        let mut id_file = IdFile::open(store, &settings)?;
        let groups = cfg.groups.keys().map(|group| ids::group_key(group));
        let names: HashSet<Name> = cfg.users.keys().cloned().chain(groups).collect();
        let is_gone = |entry: &&Entry| {
            entry.state == State::InUse && entry.name != EVERYONE && !names.contains(&entry.name)
        };
        let missing = id_file.map.entries.iter().filter(is_gone).map(|entry| entry.name.clone());
        id_file.retire(&store.deleted_among(missing.collect())?);
        Ok(Self { settings, id_file, names })
    }

    fn update_accounts(self, store: &Store, cfg: &UserCfg, now: i64) -> Result<Report> {
        let Self { settings, mut id_file, names } = self;
        let saved = id_file.assign_ids(store, &settings, cfg).and_then(|()| id_file.save(store));
        if saved.is_err() {
            // Ids that were not saved must not be used, but a revocation must still take effect.
            id_file = IdFile::open(store, &settings)?;
        }
        let report = publish_change(store, cfg, &id_file, now, |omission| !names.contains(&omission.key));
        saved.and(report)
    }
}

/// Why any of this node's records of its accounts cannot be read.
pub(crate) fn unreadable_records(store: &Store) -> impl Iterator<Item = Error> {
    let records =
        [made_again::RECORD, local_groups::RECORD, local_factors::RECORD, gateway::RECORD, adopting::RECORD];
    records.into_iter().filter_map(|record| record.load_lines(store).err())
}

/// The ids that the id file gives to others than this node has known.
pub(crate) fn contested_ids(store: &Store) -> Result<HashSet<u32>> {
    let disputes = IdFile::open(store, &store.settings()?)?.disputes();
    Ok(disputes.into_iter().filter(|dispute| dispute.rival.is_some()).map(|dispute| dispute.id).collect())
}

fn not_refreshed(cause: Error) -> Report {
    let warnings = vec![format!("this node's accounts were not refreshed: {cause}")];
    Report { warnings, fault: Some(cause), good_until: None }
}

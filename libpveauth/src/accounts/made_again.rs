//! A name that is made again is a new person, but the host's files go by name. So it gets no account while one
//! of them would give it something of the old holder's.
//!
//! Once a node has admitted the new holder, whatever names them there is their own.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use pveauth_snapshot::Snapshot;

use super::belongings::MAILBOXES;
use super::granting_files::GrantingFiles;
use super::id_file::IdFile;
use super::naming;
use super::snapshot_file::own_snapshot;
use crate::Result;
use crate::format::id_map::{EVERYONE, State};
use crate::names::sameness::folded;
use crate::state_record::StateRecord;
use crate::store::{StateFile, Store};
use crate::system::{cron, lingering};

/// A line `admitted ID` or `withheld NAME` for each name that was made again, is in dispute, or is adopting.
///
/// While it cannot be read it is left alone, and only the snapshot says who has been admitted.
pub(super) const RECORD: StateRecord<'_> = StateRecord {
    file: StateFile::Public("made-again"),
    remedy: "without it no name can be admitted by hand: remove it, then run `pveauth refresh`",
};

/// Directories with a file for each user, which belongs to that user.
const OWNED: [&str; 2] = [cron::USERS_TABLES, MAILBOXES];

#[derive(Default)]
pub(super) struct MadeAgain<'a> {
    /// Folded. `ids restore` leaves no retired id to its name, since that says it is the same person.
    retired_names: HashSet<Cow<'a, str>>,
    /// The lowest id whose holder's name is lost. Any later name may have been theirs.
    first_forgotten: Option<u32>,
    snapshot: Option<Snapshot>,
    /// `None` if the record cannot be read.
    recorded: Option<BTreeSet<String>>,
    lines: BTreeSet<String>,
    granting_files: OnceCell<GrantingFiles>,
}

/// Whether the last refresh left this user without an account, because of what would carry over.
pub(super) fn is_withheld(store: &Store, user_id: &str) -> Result<bool> {
    let has_account =
        || own_snapshot(store).is_some_and(|own| matches!(own.user_by_name(user_id), Ok(Some(_))));
    match RECORD.load_lines(store) {
        Ok(lines) => Ok(lines.iter().any(|line| line.strip_prefix("withheld ") == Some(user_id))),
        Err(_) if naming::is_host_account(user_id) || has_account() => Ok(false),
        Err(cause) => Err(cause),
    }
}

impl<'a> MadeAgain<'a> {
    pub(super) fn new(store: &Store, id_file: &'a IdFile) -> Self {
        let retired = id_file.map.entries.iter().filter(|entry| entry.state == State::Retired);
        let recorded = RECORD.load_lines(store).ok().map(BTreeSet::from_iter);
        Self {
            retired_names: retired.clone().map(|entry| folded(&entry.name)).collect(),
            first_forgotten: retired.filter(|entry| entry.name.is_empty()).map(|entry| entry.id).min(),
            snapshot: own_snapshot(store),
            // A passing clash with a local account must not undo an admission.
            lines: recorded.iter().flatten().filter(|line| line.starts_with("admitted ")).cloned().collect(),
            recorded,
            granting_files: OnceCell::new(),
        }
    }

    /// What would pass to the user or group that has `name` here, `key` in the id file, and `id`.
    pub(super) fn leftovers(
        &mut self,
        name: &str,
        key: &str,
        id: u32,
        own_home: Option<&str>,
    ) -> Vec<String> {
        let has_predecessor = !self.retired_names.is_empty() && self.retired_names.contains(&folded(key));
        let may_have_one = self.first_forgotten.is_some_and(|forgotten| forgotten <= id);
        if key == EVERYONE || !(has_predecessor || may_have_one) {
            return Vec::new();
        }
        let admitted = format!("admitted {id}");
        let is_admitted = self.lines.contains(&admitted)
            || self.snapshot.as_ref().is_some_and(|own| matches!(own.group_by_id(id), Ok(Some(_))));
        let found =
            if is_admitted { Vec::new() } else { self.find(name, key.starts_with('@'), id, own_home) };
        self.lines.insert(if found.is_empty() { admitted } else { format!("withheld {name}") });
        found
    }

    fn find(&self, name: &str, is_group: bool, id: u32, home: Option<&str>) -> Vec<String> {
        let granting_files = self.granting_files.get_or_init(GrantingFiles::read);
        let mut files = Vec::new();
        if !is_group {
            files.extend(home.map(PathBuf::from));
            files.extend(OWNED.map(|directory| Path::new(directory).join(name)));
            files.retain(|path| fs::symlink_metadata(path).is_ok_and(|found| found.uid() != id));
            files.extend(granting_files.key_files_of(name).chain(lingering::files_of(name)));
        }
        let entries = granting_files.naming(name).map(|file| format!("its entry in {}", file.display()));
        files.iter().map(|file| file.display().to_string()).chain(entries).collect()
    }

    /// For a name that is left out for another cause. Its id may have been admitted for somebody else.
    pub(super) fn withhold(&mut self, name: &str, id: u32) {
        self.lines.remove(&format!("admitted {id}"));
        self.hold_back(name);
    }

    /// Has logins refuse a name that is left out, also for cron, which keeps the uids that it has looked up.
    pub(super) fn hold_back(&mut self, name: &str) {
        self.lines.insert(format!("withheld {name}"));
    }

    /// From now on, whatever this node has under the name is for the holder of `id`.
    pub(super) fn admit(&mut self, id: u32) {
        self.lines.insert(format!("admitted {id}"));
        // Only the record can keep this, so `save` must write it or fail.
        self.recorded.get_or_insert_default();
    }

    /// The caller holds the state lock, and writes the snapshot next.
    pub(super) fn save(&self, store: &Store) -> Result<()> {
        // A record that cannot be read must not keep a revocation from the snapshot.
        if self.recorded.as_ref().is_none_or(|recorded| *recorded == self.lines) {
            return Ok(());
        }
        RECORD.save_lines(store, self.lines.iter().cloned())
    }
}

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

use super::granting_files::GrantingFiles;
use super::id_file::IdFile;
use super::snapshot_file::own_snapshot;
use crate::Result;
use crate::format::id_map::{EVERYONE, State};
use crate::names::sameness::folded;
use crate::store::{StateFile, Store};

/// After the header, a line `admitted ID` or `withheld NAME` for each name that was made again.
const RECORD: StateFile<'static> = StateFile::Public("made-again");
const HEADER: &str = "pveauth made again 1\n";

/// Directories with a file for each user, which belongs to that user.
const OWNED: [&str; 2] = ["/var/spool/cron/crontabs", "/var/mail"];
pub(crate) const LINGERING: &str = "/var/lib/systemd/linger";

#[derive(Default)]
pub(super) struct MadeAgain<'a> {
    /// Folded. `ids restore` leaves no retired id to its name, since that says it is the same person.
    retired_names: HashSet<Cow<'a, str>>,
    /// The lowest id whose holder's name is lost. Any later name may have been theirs.
    first_forgotten: Option<u32>,
    snapshot: Option<Snapshot>,
    recorded: String,
    lines: BTreeSet<String>,
    granting_files: OnceCell<GrantingFiles>,
}

fn recorded(store: &Store) -> Result<String> {
    Ok(String::from_utf8_lossy(store.read_state(RECORD)?.as_deref().unwrap_or_default()).into_owned())
}

/// Whether the last refresh left this user without an account, because of what would carry over.
pub(super) fn is_withheld(store: &Store, user_id: &str) -> Result<bool> {
    Ok(recorded(store)?.lines().any(|line| line.strip_prefix("withheld ") == Some(user_id)))
}

impl<'a> MadeAgain<'a> {
    pub(super) fn new(store: &Store, id_file: &'a IdFile) -> Self {
        let retired = id_file.map.entries.iter().filter(|entry| entry.state == State::Retired);
        let recorded = recorded(store).unwrap_or_default();
        Self {
            retired_names: retired.clone().map(|entry| folded(&entry.name)).collect(),
            first_forgotten: retired.filter(|entry| entry.name.is_empty()).map(|entry| entry.id).min(),
            snapshot: own_snapshot(store),
            // A passing clash with a local account must not undo an admission.
            lines: recorded.lines().filter(|line| line.starts_with("admitted ")).map(str::to_owned).collect(),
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
        if key == EVERYONE || !has_predecessor && self.first_forgotten.is_none_or(|forgotten| id < forgotten)
        {
            return Vec::new();
        }
        let admitted = format!("admitted {id}");
        let has_account =
            || self.snapshot.as_ref().is_some_and(|own| matches!(own.group_by_id(id), Ok(Some(_))));
        let found = match self.lines.contains(&admitted) || has_account() {
            true => Vec::new(),
            false => self.find(name, key.starts_with('@'), id, own_home),
        };
        if !found.is_empty() {
            self.lines.insert(format!("withheld {name}"));
        } else {
            self.lines.insert(admitted);
        }
        found
    }

    fn find(&self, name: &str, is_group: bool, id: u32, home: Option<&str>) -> Vec<String> {
        let granting_files = self.granting_files.get_or_init(GrantingFiles::read);
        let is_anothers = |path: &PathBuf| fs::symlink_metadata(path).is_ok_and(|found| found.uid() != id);
        let owned =
            home.map(PathBuf::from).into_iter().chain(OWNED.map(|directory| Path::new(directory).join(name)));
        let named = granting_files
            .key_files_of(name)
            .chain([Path::new(LINGERING).join(name)])
            .filter(|file| file.exists());
        let files = owned
            .filter(is_anothers)
            .chain(named)
            .filter(|_| !is_group)
            .map(|file| file.display().to_string());
        files
            .chain(granting_files.naming(name).map(|file| format!("its entry in {}", file.display())))
            .collect()
    }

    /// From now on, whatever this node has under the name is for the holder of `id`.
    pub(super) fn admit(&mut self, id: u32) {
        self.lines.insert(format!("admitted {id}"));
    }

    /// The caller holds the state lock, and writes the snapshot next.
    pub(super) fn save(&self, store: &Store) -> Result<()> {
        let record: String =
            [HEADER].into_iter().chain(self.lines.iter().flat_map(|line| [line, "\n"])).collect();
        if record == self.recorded || (self.lines.is_empty() && self.recorded.is_empty()) {
            return Ok(());
        }
        store.write_state(RECORD, record.as_bytes())
    }
}

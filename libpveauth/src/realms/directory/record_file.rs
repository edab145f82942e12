//! The file that holds a user's [`Record`], and the upkeep of all of them.
//!
//! It is changed in place, which costs a login no wait for the disk. What takes a right away is made to last.

use std::path::PathBuf;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::record::{Hash, Moment, Record, Word};
use crate::audit::{self, Kind, Line};
use crate::format::settings::Settings;
use crate::names::Name;
use crate::store::{File, StateFile};
use crate::system::files;
use crate::{Error, Result, Store};

/// Says that some record may hold a grace, so that a node without the setting need not look at them all.
const GRACE_IN_USE: &str = "grace-in-use";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct RecordFile {
    config_dir: PathBuf,
    state_dir: PathBuf,
    user_id: Name,
}

/// Whether a change must outlast a loss of power.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Lasting,
    Passing,
}

impl RecordFile {
    pub(super) fn of(store: &Store, user_id: &str) -> Self {
        let (config_dir, state_dir) = (store.config_dir().into(), store.state_dir().into());
        Self { config_dir, state_dir, user_id: user_id.into() }
    }

    fn store(&self) -> Store {
        Store::new(&self.config_dir, &self.state_dir)
    }

    fn path(&self) -> PathBuf {
        self.store().state_path(StateFile::Directory(&self.user_id))
    }

    fn owner(&self) -> String {
        format!("{} {}", self.user_id, self.config_dir.display())
    }

    /// What cannot be read says nothing.
    pub(super) fn load(&self) -> Record {
        self.read().unwrap_or_default()
    }

    /// The lock only keeps a writer away, and cannot be had on a disk that has turned read-only.
    fn read(&self) -> Result<Record> {
        // A program without root may have no state directory that it can enter.
        match self.path().try_exists() {
            Ok(true) => {}
            Err(cause) if cause.kind() != io::ErrorKind::PermissionDenied => {
                return Err(Error::io("read", &self.path(), cause));
            }
            _ => return Ok(Record::default()),
        }
        let locked = self.store().lock_in_place(StateFile::Directory(&self.user_id));
        match locked.and_then(|file| file.read()) {
            Ok((bytes, _)) => Ok(Record::parse(&bytes, &self.owner()).unwrap_or_default()),
            Err(cause) => self.read_without_lock().ok_or(cause),
        }
    }

    /// Such a read proves less, so only what takes a right away is believed.
    fn read_without_lock(&self) -> Option<Record> {
        let Record { uid, word, .. } = Record::parse(&fs::read(self.path()).ok()?, &self.owner()).ok()?;
        let mut record = Record::of(uid);
        if matches!(word, Word::Left(_)) {
            record.word = word;
        }
        Some(record)
    }

    /// A record that cannot be changed is removed, since the change may have been an erasure. A leaver's has
    /// nothing to erase, and stays.
    pub(super) fn change(&self, edit: impl FnOnce(&mut Record) -> Result<Change>) {
        let (mut is_ours, mut had_content) = (true, self.path().exists());
        let attempt = || {
            let file = self.store().lock_in_place(StateFile::Directory(&self.user_id))?;
            let old = Record::parse(&file.read()?.0, &self.owner()).inspect_err(|_| is_ours = false)?;
            let mut new = old.clone();
            let change = edit(&mut new)?;
            had_content |= new.grace.is_some();
            if new.grace.is_some() && old.grace.is_none() {
                let marker = self.path().with_file_name(GRACE_IN_USE);
                files::create_private(&marker).map_err(|cause| Error::io("write", &marker, cause))?;
            }
            if new != old {
                file.write(new.to_bytes(&self.owner())?.bytes())?;
            }
            drop(file);
            if new != old && change == Change::Lasting {
                let synced = fs::File::open(self.path()).and_then(|file| file.sync_data());
                synced.map_err(|cause| Error::io("write", &self.path(), cause))?;
            }
            Ok::<_, Error>(())
        };
        let Err(cause) = attempt() else { return };
        if is_ours && !self.read_without_lock().is_some_and(|record| matches!(record.word, Word::Left(_))) {
            let _ = files::remove(self.path());
        }
        // A program without root may have no state directory, and needs none.
        if had_content {
            let text = format!("the directory's answer is not kept in {}: {cause}", self.path().display());
            audit::to_syslog(Kind::Refusal, &Line::new("warning", "pveauth", &self.user_id, &text));
        }
    }
}

/// Why the user has left, if the directory has said so to this node, and has not taken it back.
pub(crate) fn reason_for_leaving(store: &Store, user_id: &str) -> Result<Option<String>> {
    let record = RecordFile::of(store, user_id).read()?;
    let Word::Left(reason) = &record.word else { return Ok(None) };
    Ok((!record.is_of_another(store.uid_of(user_id).ok().flatten())).then(|| reason.clone()))
}

fn all_files(store: &Store) -> Vec<RecordFile> {
    let paths = files::list(store.state_path(StateFile::Directory("")).with_file_name(""));
    let user_ids = paths.iter().filter_map(|path| path.file_name()?.to_str()?.strip_suffix(".record"));
    user_ids.map(|user_id| RecordFile::of(store, user_id)).collect()
}

/// Once `directory-grace` is off, nothing is compared with the hashes any more, so none may stay.
pub(crate) fn erase_grace_if_off(store: &Store, settings: &Settings) {
    let marker = store.state_path(StateFile::Directory("")).with_file_name(GRACE_IN_USE);
    if settings.directory_grace_seconds == 0 && files::remove(marker) == Ok(true) {
        erase_what_has_run_out(&all_files(store), |_| true);
    }
}

/// Removes the records of deleted users, and every grace that has run out.
pub(crate) fn remove_outdated(store: &Store, now: i64) -> Result<()> {
    let mut records = all_files(store);
    if records.is_empty() {
        return Ok(());
    }
    let view = store.pin(&[File::Users, File::Settings])?;
    let seconds = view.while_mounted(Store::settings)?.directory_grace_seconds;
    let deleted = view.deleted_among(records.iter().map(|record| record.user_id.clone()).collect())?;
    for record in records.extract_if(.., |record| deleted.contains(&record.user_id)) {
        files::remove(record.path())?;
    }
    // One from the future may be only seconds old, and is of no use until then.
    erase_what_has_run_out(&records, |then| then.age(Moment::at(now)).is_some_and(|age| age >= seconds));
    Ok(())
}

fn erase_what_has_run_out(records: &[RecordFile], has_run_out: impl Fn(Moment) -> bool) {
    for file in records {
        file.change(|record| {
            record.grace.take_if(|grace| {
                let accepted = grace.password.as_ref().map(|password| password.accepted);
                grace.confirmed.into_iter().chain(accepted).all(&has_run_out)
            });
            let password = record.grace.as_mut().and_then(|grace| grace.password.as_mut());
            if let Some(password) = password.filter(|password| has_run_out(password.accepted)) {
                password.hash = Hash::Erased;
            }
            Ok(Change::Lasting)
        });
    }
}

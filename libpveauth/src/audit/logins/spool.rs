//! The notes that are not in the record yet. They are in `/run`, so they outlast the service, and cost no disk's time.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::Note;
use crate::store::Flock;
use crate::store::check_size_limit;
use crate::system::files;
use crate::wire::hangs::private_run_dir;
use crate::{Error, Result, Store, limits};

/// A writer tries again only if the file is taken at that very moment.
const ATTEMPTS: usize = 3;

pub(super) struct Spool {
    open: PathBuf,
    /// What is being put into the record. It stays if that fails.
    taken: PathBuf,
}

impl Spool {
    /// `None` without root, and for a state directory that is only being tried out.
    pub(super) fn of(store: &Store) -> Option<Self> {
        store.has_default_state_dir().then(private_run_dir)?.map(|directory| Self::at(&directory))
    }

    pub(super) fn at(directory: &Path) -> Self {
        Self { open: directory.join("logins"), taken: directory.join("logins.taken") }
    }

    /// It waits for nobody. Counts get only a part of the room, since any stranger can cause one.
    pub(super) fn add(&self, note: &Note) -> io::Result<()> {
        let is_count = matches!(note, Note::Count { .. });
        let room = if is_count { limits::SPOOLED_COUNT_BYTES } else { limits::SPOOLED_LOGIN_BYTES };
        // Others may add their notes meanwhile.
        check_size_limit(2 * limits::SPOOLED_LOGIN_BYTES as usize)?;
        for _ in 0..ATTEMPTS {
            let mut file = File::options().append(true).create(true).mode(0o600).open(&self.open)?;
            if file.try_lock_shared().is_err() {
                continue;
            }
            match file.metadata()? {
                found if found.nlink() == 0 => {}
                found if found.len() >= room => return Ok(()),
                // The first line end closes whatever a full disk has cut off.
                _ => return file.write_all(format!("\n{note}\n").as_bytes()),
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }

    pub(super) fn bytes(&self) -> u64 {
        [&self.open, &self.taken]
            .into_iter()
            .filter_map(|path| fs::metadata(path).ok())
            .map(|file| file.len())
            .sum()
    }

    pub(super) fn peek(&self) -> Result<Vec<Note>> {
        let mut notes = notes_in(&self.taken)?;
        notes.extend(notes_in(&self.open)?);
        Ok(notes)
    }

    /// Forgets the oldest notes once `keep` has stored them. The caller holds the record's lock.
    pub(super) fn hand_over(&self, keep: impl FnOnce(Vec<Note>) -> Result<()>) -> Result<()> {
        let failed = |cause| Error::io("take", &self.open, cause);
        if !self.taken.exists() {
            match fs::rename(&self.open, &self.taken) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => return keep(Vec::new()),
                renamed => renamed.map_err(failed)?,
            }
        }
        // A writer may have opened the file before it was renamed.
        let file = File::open(&self.taken).map_err(failed)?;
        let _lock = Flock::take(&self.taken, &file)?;
        keep(notes_in(&self.taken)?)?;
        files::remove(&self.taken).map(drop)
    }
}

fn notes_in(path: &Path) -> Result<Vec<Note>> {
    let text = files::read_text(path)?;
    let mut notes: Vec<_> =
        text.split_inclusive('\n').filter_map(|line| Note::parse(line.strip_suffix('\n')?)).collect();
    if text.len() as u64 >= limits::SPOOLED_LOGIN_BYTES {
        notes.push(Note::Since(crate::clock::unix_now()));
    }
    Ok(notes)
}

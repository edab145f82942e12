//! The state of `getpwent` or `getgrent` between calls.

use std::path::Path;
use std::sync::{Mutex, MutexGuard, TryLockError};

use pveauth_snapshot::{DEFAULT_STATE_DIR, Position, Record, Snapshot};

use crate::answer::{Answer, Failure};

/// Holds a copy of the snapshot, so a refresh in the middle neither repeats nor skips an entry, and no
/// descriptor is left for the program to close or inherit.
pub struct Enumeration(Mutex<Option<(Snapshot, Position)>>);

impl Enumeration {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn rewind(&self) -> Answer {
        let mut state = self.state()?;
        *state = None;
        *state = Some(start()?);
        Ok(())
    }

    pub fn end(&self) -> Answer {
        *self.state()? = None;
        Ok(())
    }

    /// Delivers the next record that `select` takes. If that fails, the same record comes again.
    pub fn next<T>(&self, select: fn(Record) -> Option<T>, deliver: impl FnOnce(&T) -> Answer) -> Answer {
        let mut state = self.state()?;
        let (snapshot, position) = match &mut *state {
            Some(running) => running,
            None => state.insert(start()?),
        };
        while let Some((record, next)) = snapshot.record_at(*position)? {
            if let Some(entry) = select(record) {
                return deliver(&entry).inspect(|()| *position = next);
            }
            *position = next;
        }
        Err(Failure::NotFound)
    }

    /// glibc makes these calls one at a time, so a held lock was inherited through `fork` and never ends.
    fn state(&self) -> Answer<MutexGuard<'_, Option<(Snapshot, Position)>>> {
        match self.0.try_lock() {
            Ok(state) => Ok(state),
            Err(TryLockError::Poisoned(state)) => Ok(state.into_inner()),
            Err(TryLockError::WouldBlock) => Err(Failure::Unavailable),
        }
    }
}

fn start() -> Answer<(Snapshot, Position)> {
    let snapshot = Snapshot::load(Path::new(DEFAULT_STATE_DIR))?;
    let first = snapshot.first();
    Ok((snapshot, first))
}

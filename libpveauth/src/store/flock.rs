//! `flock`, which holds on one node and ends with its process.

use std::fs::{self, TryLockError};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::{Error, ErrorKind, Result, limits};

/// An `flock` that ends on drop even if a forked child still has the descriptor.
pub(crate) struct Flock(pub(super) fs::File);

pub(super) fn still_locked(path: &Path, waited: Duration) -> Error {
    let message =
        format!("timeout: {} is still locked after {} s; try again later", path.display(), waited.as_secs());
    Error::new(ErrorKind::Io, message)
}

/// Calls `attempt` with growing pauses, until it gives something or `patience` is over.
pub(super) fn retry<T>(patience: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let (is_last, outcome) = (start.elapsed() > patience, attempt());
        if outcome.is_some() || is_last {
            return outcome;
        }
        std::thread::sleep(
            (start.elapsed() / 4).clamp(Duration::from_micros(200), Duration::from_millis(10)),
        );
    }
}

impl Flock {
    pub(super) fn try_take(file: fs::File) -> io::Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(cause),
        }
    }

    /// Waits as long as for a cluster lock, since whoever holds it may have been stopped.
    pub(crate) fn take(path: &Path, file: &fs::File) -> Result<Self> {
        let taken = retry(limits::LOCK_WAIT, || file.try_clone().and_then(Self::try_take).transpose());
        let taken = taken.ok_or_else(|| still_locked(path, limits::LOCK_WAIT))?;
        taken.map_err(|cause| Error::io("lock", path, cause))
    }
}

impl Drop for Flock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

//! Proxmox's cluster locks: directories in `priv/lock/`.
//!
//! The cluster file system drops a lock after 120 s when asked to. On an ordinary directory we do that
//! ourselves. There we also mark our locks with the sticky bit and hold an `flock` on them, which ends with the process. A
//! marked lock without its `flock` was left by a writer that was killed, and is taken over at once.

use std::fs::{self, DirBuilder, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::time::TimeVal;

use super::Store;
use super::tenure::{self, Tenure};
use crate::{Error, ErrorKind, Result};

const PATIENCE: Duration = Duration::from_secs(10);
const EXPIRY: Duration = Duration::from_secs(120);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// Each attempt goes to every node, so eager waiters would slow down the holder.
const LONGEST_PAUSE_ON_CLUSTER: Duration = Duration::from_millis(250);
const OURS: u32 = 0o1000;

/// In the order in which they must be taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Lock {
    Tfa,
    Users,
    Domains,
    Passwords,
    Tokens,
}

impl Lock {
    fn name(self) -> &'static str {
        match self {
            Self::Tfa => "file-priv_tfa_cfg",
            Self::Users => "file-user_cfg",
            Self::Domains => "file-domains_cfg",
            Self::Passwords => "file-priv_shadow_cfg",
            Self::Tokens => "file-priv_token_cfg",
        }
    }
}

/// Releases the lock on drop. Read the file again after taking it.
#[must_use]
pub struct LockGuard {
    path: PathBuf,
    _alive: Option<Flock>,
    _tenure: Tenure,
}

impl LockGuard {
    fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), _alive: None, _tenure: Tenure::begin() }
    }
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        // By then the directory may be the next writer's.
        if tenure::length() < EXPIRY {
            let _ = fs::remove_dir(&self.path);
        }
    }
}

/// An `flock` that ends on drop even if a forked child still has the descriptor.
pub(super) struct Flock(pub(super) fs::File);

impl Flock {
    fn try_take(file: fs::File) -> io::Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(cause),
        }
    }

    /// Waits as long as for a cluster lock: whoever holds it may have been stopped by the caller of su.
    pub(super) fn take(path: &Path, file: &fs::File) -> Result<Self> {
        retry(path, LONGEST_PAUSE, || Self::try_take(file.try_clone()?))
    }
}

impl Drop for Flock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn retry<T>(
    path: &Path,
    longest_pause: Duration,
    mut attempt: impl FnMut() -> io::Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(taken) = attempt().map_err(|cause| Error::io("lock", path, cause))? {
            return Ok(taken);
        }
        let waited = start.elapsed();
        if waited > PATIENCE {
            let message = format!(
                "timeout: {} is still locked after {} s; try again later",
                path.display(),
                PATIENCE.as_secs()
            );
            return Err(Error::new(ErrorKind::Io, message));
        }
        std::thread::sleep((waited / 4).clamp(Duration::from_millis(1), longest_pause));
    }
}

/// Whether the directory was made; `false` if it was there.
fn make(path: &Path, mode: u32) -> io::Result<bool> {
    match DirBuilder::new().mode(mode).create(path) {
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        made => made.map(|()| true),
    }
}

fn try_on_cluster(path: &Path) -> io::Result<Option<LockGuard>> {
    if make(path, 0o700)? {
        return Ok(Some(LockGuard::new(path)));
    }
    // This asks for an old lock to be dropped, and fails even when it is.
    let _ = nix::sys::stat::utimes(path, &TimeVal::new(0, 0), &TimeVal::new(0, 0));
    Ok(None)
}

fn try_on_ordinary(directory: &Path, path: &Path) -> io::Result<Option<LockGuard>> {
    // Nobody may judge a lock between its mkdir and its flock.
    let Some(_turn) = Flock::try_take(fs::File::open(directory)?)? else { return Ok(None) };
    if !make(path, OURS | 0o700)? {
        match remove_if_abandoned(path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
            _ if !make(path, OURS | 0o700)? => return Ok(None),
            _ => {}
        }
    }
    let mut guard = LockGuard::new(path);
    guard._alive = Flock::try_take(fs::File::open(path)?)?;
    Ok(Some(guard))
}

fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    let lock = fs::File::open(path)?;
    let metadata = lock.metadata()?;
    // Its holder may just have released it, and a writer that is not ours made a new one.
    let holder_is_gone =
        || io::Result::Ok(Flock::try_take(lock)?.is_some() && fs::metadata(path)?.ino() == metadata.ino());
    let has_expired = metadata.modified()?.elapsed().is_ok_and(|age| age > EXPIRY);
    let abandoned = has_expired || (metadata.mode() & OURS != 0 && holder_is_gone()?);
    if abandoned { fs::remove_dir(path) } else { Ok(()) }
}

impl Store {
    /// Waits up to 10 s. Fails at once where the directory is read-only, as it is without quorum.
    pub fn lock(&self, lock: Lock) -> Result<LockGuard> {
        let directory = self.config_dir.join("priv/lock");
        self.ensure_directories(&directory)?;
        let path = directory.join(lock.name());
        if self.is_cluster_mount() {
            retry(&path, LONGEST_PAUSE_ON_CLUSTER, || try_on_cluster(&path))
        } else {
            retry(&path, LONGEST_PAUSE, || try_on_ordinary(&directory, &path))
        }
    }
}

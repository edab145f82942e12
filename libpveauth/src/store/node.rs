//! What belongs to this node alone: the state directory, Proxmox's failure counters, its name and release.

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use memchr::memmem::Finder;

use super::flock::Flock;
use super::read::Source;
use super::write::{Temporary, check_size_limit, ensure_directory};
use super::{Content, Role, Store, trust};
use crate::format::inventory;
use crate::names::{self, Release};
use crate::{Error, Result, limits};

const PROXMOX_PRIVATE_DIR: &str = "/run/pve-private";
const PACKAGE_STATUS: &str = "/var/lib/dpkg/status";

/// A file in the state directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StateFile<'a> {
    /// A world-readable file of this name, such as the account snapshot.
    Public(&'a str),
    /// The used codes and signature counters of a user id; for root alone.
    Factors(&'a str),
    /// When a user id last gave a second factor; for root alone.
    Remembered(&'a str),
}

/// Held while the public files of the state directory are made anew.
#[must_use]
pub struct StateLock {
    _held: Flock,
}

/// Proxmox's failure counters of one user, open and locked. It is the innermost lock.
pub struct FailureFile {
    path: PathBuf,
    lock: Flock,
}

impl FailureFile {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The content, and the Unix time of its last change.
    pub fn read(&self) -> Result<(Vec<u8>, i64)> {
        let read = || {
            let mut bytes = Vec::new();
            (&self.lock.0).take(limits::FILE_BYTES as u64).read_to_end(&mut bytes)?;
            io::Result::Ok((bytes, self.lock.0.metadata()?.mtime()))
        };
        read().map_err(|cause| Error::io("read", &self.path, cause))
    }

    /// In place, since a rename would defeat Proxmox's lock. JSON may end in spaces, so padding it to
    /// the old length keeps the file valid if the process is killed before it is cut to size.
    pub fn write(&self, json: &[u8]) -> Result<()> {
        let failed = |cause| Error::io("write", &self.path, cause);
        let file = &self.lock.0;
        let mut padded = json.to_vec();
        padded.resize(json.len().max(file.metadata().map_err(failed)?.len().min(1 << 20) as usize), b' ');
        check_size_limit(&self.path, padded.len())?;
        file.write_all_at(&padded, 0).and_then(|()| file.set_len(json.len() as u64)).map_err(failed)
    }
}

fn open_private(path: &Path) -> Result<fs::File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file =
        OpenOptions::new().read(true).write(true).create(true).mode(0o600).custom_flags(flags).open(path);
    let file = file.map_err(|cause| Error::io("open", path, cause))?;
    let metadata = file.metadata().map_err(|cause| Error::io("open", path, cause))?;
    if !metadata.is_file() {
        return Err(Error::damaged(format_args!("{} is not a regular file", path.display())));
    }
    trust::check(path, &metadata)?;
    // The caller of su chooses the umask.
    if metadata.mode() & 0o600 != 0o600 {
        let _ = file.set_permissions(fs::Permissions::from_mode(0o600));
    }
    Ok(file)
}

#[doc(hidden)]
impl Store {
    pub fn state_path(&self, file: StateFile<'_>) -> PathBuf {
        match file {
            StateFile::Public(name) => self.state_dir.join(name),
            StateFile::Remembered(user_id) => {
                self.private_dir().join(format!("{}.remembered", user_id.replace('/', ":")))
            }
            StateFile::Factors(user_id) => {
                self.private_dir().join(format!("{}.json", user_id.replace('/', ":")))
            }
        }
    }

    fn private_dir(&self) -> PathBuf {
        self.state_dir.join("private")
    }

    fn ensure_private_dir(&self) -> Result<PathBuf> {
        ensure_directory(&self.state_dir, 0o755)?;
        ensure_directory(&self.private_dir(), 0o700)?;
        Ok(self.private_dir())
    }

    /// `None` for a missing file.
    pub fn read_state(&self, file: StateFile<'_>) -> Result<Option<Content>> {
        Source::open(&self.state_dir, &self.state_path(file))?.map(|source| source.read_all()).transpose()
    }

    /// The caller holds the [`StateLock`] for a public file, the user's [`FailureFile`] for the others.
    pub fn write_state(&self, file: StateFile<'_>, bytes: &[u8]) -> Result<()> {
        self.ensure_private_dir()?;
        let is_public = matches!(file, StateFile::Public(_));
        let mut staged = Temporary::new(self.state_path(file), bytes, if is_public { 0o644 } else { 0o600 })?;
        if is_public {
            staged.remove_leftovers();
        }
        staged.commit()
    }

    /// The lock is on a private file, since anyone who can open a file can lock it.
    pub fn lock_state(&self) -> Result<StateLock> {
        let path = self.ensure_private_dir()?.join("lock");
        Ok(StateLock { _held: Flock::take(&path, &open_private(&path)?)? })
    }

    /// Root shares the counters with Proxmox. Anyone else cannot, and keeps them with the rest of the state.
    fn failure_dir(&self) -> PathBuf {
        let is_shared = self.shares_failures && nix::unistd::geteuid().is_root();
        if is_shared { PathBuf::from(PROXMOX_PRIVATE_DIR) } else { self.private_dir() }.join("tfa-challenges")
    }

    /// Whether a factor of this user was ever tried on this node since its start.
    pub fn has_failure_file(&self, user_id: &str) -> bool {
        names::is_user_id(user_id) && self.failure_dir().join(user_id).exists()
    }

    pub fn lock_failures(&self, user_id: &str) -> Result<FailureFile> {
        names::parse_user_id(user_id)?;
        let directory = self.failure_dir();
        directory.parent().map_or(Ok(()), |parent| ensure_directory(parent, 0o700))?;
        ensure_directory(&directory, 0o700)?;
        let path = directory.join(user_id);
        let file = FailureFile { lock: Flock::take(&path, &open_private(&path)?)?, path };
        // `pveum user tfa unlock` fails on an empty file.
        if file.lock.0.metadata().is_ok_and(|found| found.len() == 0) {
            file.write(b"{}")?;
        }
        Ok(file)
    }
}

/// The short host name, which is the node's name in the cluster.
pub fn node_name() -> Result<String> {
    let host =
        nix::unistd::gethostname().map_err(|cause| Error::io("read", Path::new("the host name"), cause))?;
    Ok(host.to_string_lossy().split('.').next().unwrap_or_default().to_owned())
}

/// The release of the installed libpve-access-control.
pub(super) fn installed_release() -> Option<Release> {
    /// With the state of the file that it was found in.
    static KNOWN: Mutex<Option<(u64, Option<Release>)>> = Mutex::new(None);
    let path = Path::new(PACKAGE_STATUS);
    let status = Source::open(path, path).ok()??;
    if !Role::Program.is_reached() {
        return release_in(&status);
    }
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    let current = known.filter(|&(state, _)| state == status.state());
    known.insert(current.unwrap_or_else(|| (status.state(), release_in(&status)))).1
}

fn release_in(status: &Source) -> Option<Release> {
    let header = Finder::new("Package: libpve-access-control\n");
    let mut paragraph: Option<Vec<u8>> = None;
    let collect = |lines: &[u8]| {
        match &mut paragraph {
            None => paragraph = header.find(lines).map(|start| lines[start..].to_vec()),
            Some(begun) if begun.len() < 4096 => begun.extend_from_slice(lines),
            Some(_) => {}
        }
        Ok(())
    };
    status.scan(collect).ok()?;
    inventory::release_of_package(&String::from_utf8_lossy(&paragraph?))
}

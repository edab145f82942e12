//! What belongs to this node alone: the state directory, Proxmox's failure counters, its name and release.

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use memchr::memmem::Finder;

use super::flock::Flock;
use super::open_file::{OpenFile, check_is_trusted_file, tag_of};
use super::ordinary::ensure_directory;
use super::role::Kept;
use super::tree::{Tree, check_size_limit};
use super::{Content, Store};
use crate::format::inventory;
use crate::names::{self, Release};
use crate::{Error, ErrorKind, Result, limits};

const PRIVATE: &str = "private";
const PROXMOX_PRIVATE_DIR: &str = "/run/pve-private";
const PACKAGE_STATUS: &str = "/var/lib/dpkg/status";

/// A file in the state directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StateFile<'a> {
    /// A world-readable file of this name, such as the account snapshot.
    Public(&'a str),
    /// A file of this name that is for root alone, such as the record of logins.
    Private(&'a str),
    /// The used codes and signature counters of a user id; for root alone.
    Factors(&'a str),
    /// When a user id last gave a second factor; for root alone.
    Remembered(&'a str),
    /// Says that the cluster has yet to learn of a code that a user id has used; for root alone.
    Unmarked(&'a str),
    /// What a directory has last said of a user id; for root alone.
    Directory(&'a str),
    /// Says that a realm's `bind_dn` has been refused; for root alone.
    RefusedReader(&'a str),
}

impl StateFile<'_> {
    fn name(self) -> String {
        match self {
            Self::Public(name) => name.into(),
            Self::Private(name) => format!("{PRIVATE}/{name}"),
            Self::Factors(user_id) => format!("{PRIVATE}/{}.json", user_id.replace('/', ":")),
            Self::Remembered(user_id) => format!("{PRIVATE}/{}.remembered", user_id.replace('/', ":")),
            Self::Directory(user_id) => format!("{PRIVATE}/directory/{}.record", user_id.replace('/', ":")),
            Self::RefusedReader(realm) => format!("{PRIVATE}/directory/{}.refused", realm.replace('/', ":")),
            Self::Unmarked(user_id) => format!("{PRIVATE}/unmarked/{}.json", user_id.replace('/', ":")),
        }
    }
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
    user_id: String,
}

/// Fails with `cause` for everyone but root, who must get in to mend a disk that cannot be written, even if uses and
/// failures go unrecorded meanwhile.
pub(crate) fn spare_root(user_id: &str, cause: Error) -> Result<()> {
    if user_id == names::ROOT && cause.kind() == ErrorKind::Io { Ok(()) } else { Err(cause) }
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
        check_size_limit(padded.len()).map_err(failed)?;
        let written = file.write_all_at(&padded, 0).and_then(|()| file.set_len(json.len() as u64));
        written.or_else(|cause| spare_root(&self.user_id, failed(cause)))
    }
}

fn open_private(path: &Path) -> Result<fs::File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file =
        OpenOptions::new().read(true).write(true).create(true).mode(0o600).custom_flags(flags).open(path);
    let file = file.map_err(|cause| Error::io("open", path, cause))?;
    let metadata = file.metadata().map_err(|cause| Error::io("open", path, cause))?;
    check_is_trusted_file(path, &metadata)?;
    // The caller of su chooses the umask.
    if metadata.mode() & 0o600 != 0o600 {
        let _ = file.set_permissions(fs::Permissions::from_mode(0o600));
    }
    Ok(file)
}

#[doc(hidden)]
impl Store {
    pub fn state_path(&self, file: StateFile<'_>) -> PathBuf {
        self.state_dir.join(file.name())
    }

    pub(super) fn private_dir(&self) -> PathBuf {
        self.state_dir.join(PRIVATE)
    }

    fn ensure_private_dir(&self) -> Result<PathBuf> {
        ensure_directory(&self.state_dir, 0o755)?;
        ensure_directory(&self.private_dir(), 0o700)?;
        Ok(self.private_dir())
    }

    /// `None` for a missing file.
    pub fn read_state(&self, file: StateFile<'_>) -> Result<Option<Content>> {
        OpenFile::open(&self.state_dir, &self.state_path(file))?.map(|file| file.read_all()).transpose()
    }

    /// The caller holds the [`StateLock`] for a public file, the user's [`FailureFile`] for the others.
    pub fn write_state(&self, file: StateFile<'_>, bytes: &[u8]) -> Result<()> {
        self.ensure_private_dir()?;
        let (name, is_public) = (file.name(), matches!(file, StateFile::Public(_)));
        let failed = |action, cause| Error::io(action, &self.state_path(file), cause);
        let tree = Tree::open(&self.state_dir).map_err(|cause| failed("write", cause))?;
        // The private directory has files for every user, and listing it would slow each login.
        if is_public {
            tree.remove_leftovers(&name);
        }
        let replace = || {
            let mode = if is_public { 0o644 } else { 0o600 };
            tree.stage_durably(&name, bytes, mode).map_err(|cause| failed("write", cause))?;
            tree.commit_durably(&name).map_err(|cause| failed("replace", cause))
        };
        replace().inspect_err(|_| _ = tree.discard(&name))
    }

    /// The lock is on a private file, since anyone who can open a file can lock it.
    pub fn lock_state(&self) -> Result<StateLock> {
        let path = self.ensure_private_dir()?.join("lock");
        Ok(StateLock { _held: Flock::take(&path, &open_private(&path)?)? })
    }

    /// Opens and locks a private file that is changed in place, as the counters are.
    pub(crate) fn lock_in_place(&self, file: StateFile<'_>) -> Result<FailureFile> {
        let (path, private_dir) = (self.state_path(file), self.ensure_private_dir()?);
        ensure_directory(path.parent().unwrap_or(&private_dir), 0o700)?;
        Ok(FailureFile { lock: Flock::take(&path, &open_private(&path)?)?, path, user_id: String::new() })
    }

    /// Root shares the counters with Proxmox. Anyone else cannot, and keeps them with the rest of the state.
    pub(super) fn failure_dir(&self) -> PathBuf {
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
        let lock = Flock::take(&path, &open_private(&path)?)?;
        let file = FailureFile { path, lock, user_id: user_id.into() };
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
    /// With the tag of the file that it was found in.
    static KNOWN: Kept<(Option<u64>, Option<Release>)> = Kept::new((None, None));
    let Some(mut known) = KNOWN.lock() else { return read_release() };
    let tag = fs::metadata(PACKAGE_STATUS).ok().as_ref().map(tag_of);
    if known.0 != tag {
        *known = (tag, read_release());
    }
    known.1
}

fn read_release() -> Option<Release> {
    let status = OpenFile::open(Path::new(PACKAGE_STATUS), Path::new(PACKAGE_STATUS)).ok()??;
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

//! The calls on the mount. Any of them can block for good.

use std::io;
use std::path::Path;

use rustix::fs::{AtFlags, Timespec, Timestamps, utimensat};
use rustix::io::Errno;

use super::holdings::HeldLock;
use super::no_quorum;
use crate::clock::unix_now;
use crate::secret::Content;
use crate::store::is_private;
use crate::store::location::{Location, stopped};
use crate::store::messages::{Operation, Outcome, Reply, Traces, attached, bare, yes_or_no};
use crate::store::missing_or_partial::Attempts;
use crate::store::open_file::OpenFile;
use crate::store::tree::{STAGED, Tree, current_status, split, target_of};
use crate::{Error, ErrorKind, Result, limits};

/// Times have steps of a second, and come from another node's clock.
const NEW_FILE_SECONDS: u64 = 2;
/// An older hidden file is a leftover, or is merely being kept open.
const NEW_HIDDEN_FILE_SECONDS: u64 = 60;
/// Those in which a staged file can hold a secret, or be large.
const SWEPT_DIRECTORIES: [&str; 4] = [".", "priv", "priv/realm", crate::store::nodes::DIRECTORY];

/// The mount as it was opened. After an unmount, nothing reaches the bare directory beneath it.
pub(super) struct Mount<'a> {
    directory: &'a Path,
    tree: Tree,
    location: Location,
}

impl<'a> Mount<'a> {
    pub(super) fn open(directory: &'a Path) -> Result<Self> {
        let tree = Tree::open(directory).map_err(|cause| Error::io("open", directory, cause))?;
        let location = Location::below(&tree.root, Path::new("")).ok_or_else(|| stopped(directory))?;
        let mount = Self { directory, tree, location };
        mount.check_is_mounted().map(|()| mount)
    }

    pub(super) fn perform(&self, operation: &Operation, attachment: &[u8]) -> Result<Reply> {
        let content = match operation {
            Operation::Counters => self.status_file(".version")?,
            Operation::Members => self.status_file(".members")?,
            Operation::Read(name) => self.file(name)?,
            _ => {
                return self
                    .make_calls(operation, attachment)
                    .map_err(|cause| self.failure(operation, cause));
            }
        };
        Ok(attached(content, self.location.mount))
    }

    fn make_calls(&self, operation: &Operation, attachment: &[u8]) -> io::Result<Reply> {
        Ok(match operation {
            Operation::Traces(name) | Operation::Glance(name) => bare(Outcome::Traces(self.traces(name)?)),
            Operation::IsNew(name) => yes_or_no(self.age(name)?.is_none_or(|age| age <= NEW_FILE_SECONDS)),
            Operation::IsWritable(name) => yes_or_no(self.is_writable(name)?),
            Operation::Lock(name) => bare(self.try_lock(name)?),
            Operation::Stage(name) => {
                self.tree.stage(name, attachment, if is_private(name) { 0o600 } else { 0o640 })?;
                yes_or_no(true)
            }
            Operation::Sweep(removes) => yes_or_no(self.sweep(*removes)?),
            _ => self.tree.perform(operation)?,
        })
    }

    /// Removes the lock, unless it has become somebody else's.
    pub(super) fn release(&self, name: &str, lock: &mut HeldLock) -> Result<()> {
        let mut release = || {
            if lock.is_in_doubt() && !self.is_still_ours(name, lock)? {
                return Ok(());
            }
            self.tree.remove(name, AtFlags::REMOVEDIR).inspect_err(|cause| {
                // With this error the kernel has not passed the call on.
                lock.may_be_released |= cause.kind() != io::ErrorKind::NotConnected;
            })
        };
        release().map_err(|cause| self.failure(&Operation::Unlock(name.into()), cause))
    }

    /// Only the node that made a lock may set its time, and not back. That also keeps it from expiring meanwhile.
    fn is_still_ours(&self, name: &str, lock: &HeldLock) -> io::Result<bool> {
        // Without quorum nobody here can take the lock, so the answer can wait.
        self.check_is_writable(name)?;
        let Some(made) = self.tree.written_at(name)?.filter(|&made| lock.fits(made)) else {
            return Ok(false);
        };
        match self.set_time(name, made) {
            Ok(()) => Ok(true),
            Err(Errno::ACCESS | Errno::NOENT) => self.check_is_writable(name).map(|()| false),
            Err(cause) => Err(cause.into()),
        }
    }

    /// Whether a rename has stopped between its two steps. The staged file is then needed to mend that.
    pub(super) fn is_cut_off(&self, name: &str) -> io::Result<bool> {
        self.traces(name).map(|traces| !traces.is_listed && traces.has_hidden)
    }

    /// No writer goes on once its lock could have expired.
    fn sweep(&self, removes: bool) -> io::Result<bool> {
        let mut has_found = false;
        for directory in SWEPT_DIRECTORIES {
            for entry in self.tree.list(directory)? {
                let staged = format!("{directory}/{entry}");
                if let Some(target) = target_of(&staged)
                    && self.age(&staged)? > Some(limits::LOCK_EXPIRY.as_secs())
                    && !self.is_cut_off(target)?
                {
                    has_found = true;
                    if removes {
                        // One that cannot be removed must not save the others.
                        let _ = self.tree.remove(&staged, AtFlags::empty());
                    }
                }
            }
        }
        Ok(has_found)
    }

    fn check_is_mounted(&self) -> Result<()> {
        let now = Location::of_mount(self.directory).filter(|now| now.device == self.location.device);
        now.map(drop).ok_or_else(|| stopped(self.directory))
    }

    /// Root is refused a write only for lack of quorum.
    pub(super) fn failure(&self, operation: &Operation, cause: io::Error) -> Error {
        let is_refused = operation.is_write() && cause.kind() == io::ErrorKind::PermissionDenied;
        if is_refused && nix::unistd::geteuid().is_root() {
            return no_quorum(self.directory);
        }
        if operation.is_write() && cause.raw_os_error() == Some(libc::EIO) {
            return Error::unreachable(format_args!(
                "the cluster file system could not store a change, as on a full disk, so {} takes no more; make \
                 room in /var/lib/pve-cluster, and restart pve-cluster",
                self.directory.display()
            ));
        }
        self.explain(operation.failure(self.directory, cause))
    }

    /// Names the state of the file system, if that is what `error` came from.
    fn explain(&self, error: Error) -> Error {
        let status = current_status(&self.tree.root, "");
        match (self.check_is_mounted(), status) {
            (Err(stopped), _) => stopped,
            (_, Err(Errno::NOTCONN | Errno::CONNABORTED)) => Error::unreachable(format_args!(
                "the cluster file system has died: {} is not connected; restart pve-cluster",
                self.directory.display()
            )),
            _ => error,
        }
    }

    /// One of the files that the daemon makes up. Other FUSE file systems have none.
    fn status_file(&self, name: &str) -> Result<Option<Content>> {
        match self.read_once(name) {
            Err(cause) if cause.kind() != ErrorKind::Unreachable => Ok(None),
            content => content,
        }
    }

    /// Reads go by path, so one can span two versions. Two reads that agree do not.
    fn file(&self, name: &str) -> Result<Option<Content>> {
        let (mut attempts, mut last) = (Attempts::begin(), self.read_once(name)?);
        while last.is_some() {
            let next = self.read_once(name)?;
            if next.as_deref() == last.as_deref() {
                break;
            }
            last = next;
            attempts.check(self.directory)?;
        }
        Ok(last)
    }

    fn read_once(&self, name: &str) -> Result<Option<Content>> {
        let content = OpenFile::read_unless_gone(self.directory, &self.directory.join(name));
        let content = content.map_err(|cause| self.explain(cause))?;
        self.check_is_mounted().map(|()| content)
    }

    fn traces(&self, name: &str) -> io::Result<Traces> {
        let (parent, name) = split(name);
        let (mut traces, staged) = (Traces::default(), format!("{name}{STAGED}"));
        for entry in self.tree.list(parent)? {
            traces.is_listed |= entry == name;
            traces.has_temporary |= entry.starts_with(&staged);
            if entry.starts_with(".fuse_hidden") && !traces.has_new_hidden {
                let age = self.age(&format!("{parent}/{entry}"))?;
                traces.has_hidden = true;
                traces.has_new_hidden = age.is_none_or(|age| age <= NEW_HIDDEN_FILE_SECONDS);
            }
        }
        Ok(traces)
    }

    fn try_lock(&self, name: &str) -> io::Result<Outcome> {
        if self.tree.make_directory(name)? {
            return Ok(Outcome::Yes);
        }
        // This asks for an old lock to be dropped, and fails even when it is.
        let _ = self.set_time(name, 0);
        // The kernel refuses a name that exists without asking, and so hides a lack of quorum.
        self.check_is_writable(name)?;
        Ok(Outcome::Locked { age: self.age(name)?.unwrap_or(0) })
    }

    fn set_time(&self, name: &str, tv_sec: i64) -> rustix::io::Result<()> {
        let time = Timespec { tv_sec, tv_nsec: 0 };
        let times = Timestamps { last_access: time, last_modification: time };
        utimensat(&self.tree.root, name, &times, AtFlags::empty())
    }

    fn check_is_writable(&self, name: &str) -> io::Result<()> {
        if self.is_writable(name)? { Ok(()) } else { Err(Errno::ACCESS.into()) }
    }

    /// Without quorum, every mode but the root's loses its write bits.
    fn is_writable(&self, name: &str) -> io::Result<bool> {
        Ok(self.tree.status(name)?.is_none_or(|found| found.stx_mode & 0o200 != 0))
    }

    /// The seconds since its last change; `None` if it is missing. Another node's clock may be ahead.
    fn age(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(self.tree.written_at(name)?.map(|time| unix_now().saturating_sub(time).try_into().unwrap_or(0)))
    }
}

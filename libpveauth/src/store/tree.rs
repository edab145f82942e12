//! The calls below an open directory, which are the same for every volume and for the state directory.
//!
//! They are as few as can be, since on the cluster file system each is dear. A file is replaced by
//! [`Tree::stage`] and [`Tree::commit`], so that a reader sees the old content or the new, never a part.

use std::fs;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{AtFlags, Dir, Mode, OFlags, Statx, StatxFlags, mkdirat, openat, renameat, statx, unlinkat};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::messages::{Operation, Outcome, Reply, attached, bare, yes_or_no};
use crate::secret::Content;

/// What stands between a file's name and the writer's pid in the name of a staged file, as with Proxmox.
pub(super) const STAGED: &str = ".tmp.";

pub(super) struct Tree {
    pub(super) root: OwnedFd,
}

/// No pid begins with a zero, so that tells our staged files from Proxmox's.
fn staged_name(name: &str) -> String {
    format!("{name}{STAGED}0{}", std::process::id())
}

/// The file that `entry` was to replace, if some process of ours has staged it.
pub(super) fn target_of(entry: &str) -> Option<&str> {
    let (name, pid) = entry.rsplit_once(STAGED)?;
    (pid.starts_with('0') && crate::names::is_number(pid)).then_some(name)
}

/// The directory of a file, and its name there.
pub(super) fn split(name: &str) -> (&str, &str) {
    name.rsplit_once('/').unwrap_or((".", name))
}

/// What the file system says now. The kernel's own answer can be a second old.
pub(super) fn current_status(directory: impl AsFd, name: &str) -> rustix::io::Result<Statx> {
    statx(directory, name, AtFlags::STATX_FORCE_SYNC | AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS)
}

/// The caller of su chooses this limit, and a write past it would end the program with `SIGXFSZ`.
pub(crate) fn check_size_limit(len: usize) -> io::Result<()> {
    match getrlimit(Resource::Fsize).current {
        Some(allowed) if len as u64 > allowed => Err(Errno::FBIG.into()),
        _ => Ok(()),
    }
}

impl Tree {
    pub(super) fn open(directory: &Path) -> io::Result<Self> {
        Ok(Self { root: rustix::fs::open(directory, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())? })
    }

    /// The operations to which no volume adds anything.
    pub(super) fn perform(&self, operation: &Operation) -> io::Result<Reply> {
        let done = |()| yes_or_no(true);
        match operation {
            Operation::List(name) => {
                let lines = self.list(name)?.join("\n");
                Ok(attached(Some(Content::copy_of(lines.as_bytes())), 0))
            }
            Operation::WrittenAt(name) => Ok(bare(self.written_at(name)?.map_or(Outcome::No, Outcome::Time))),
            Operation::UseOnce(code) => self.use_once(code).map(yes_or_no),
            Operation::Commit(name) => self.commit(name).map(done),
            Operation::Discard(name) => self.discard(name).map(done),
            Operation::Remove(name) => self.remove(name, AtFlags::empty()).map(done),
            Operation::Unlock(name) => self.remove(name, AtFlags::REMOVEDIR).map(done),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Writes the new content beside the file. The caller holds the lock that guards the file.
    pub(super) fn stage(&self, name: &str, bytes: &[u8], mode: u32) -> io::Result<fs::File> {
        check_size_limit(bytes.len())?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let create = || openat(&self.root, staged_name(name), flags, Mode::from_raw_mode(mode));
        let mut file = fs::File::from(match self.with_parents(name, create) {
            // An earlier process with this pid has left it.
            Err(Errno::EXIST) => self.discard(name).and_then(|()| Ok(create()?))?,
            created => created?,
        });
        file.write_all(bytes)?;
        // The kernel's own idea of the size is what it sent, not what was stored.
        if current_status(&file, "")?.stx_size != bytes.len() as u64 {
            return Err(io::Error::other("the file system cut the write short"));
        }
        Ok(file)
    }

    pub(super) fn commit(&self, name: &str) -> io::Result<()> {
        Ok(renameat(&self.root, staged_name(name), &self.root, name)?)
    }

    pub(super) fn discard(&self, name: &str) -> io::Result<()> {
        self.remove(&staged_name(name), AtFlags::empty())
    }

    /// What is already missing is no error.
    pub(super) fn remove(&self, name: &str, kind: AtFlags) -> io::Result<()> {
        match unlinkat(&self.root, name, kind) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(cause) => Err(cause.into()),
        }
    }

    /// Whether the directory was made; `false` if it was there.
    pub(super) fn make_directory(&self, name: &str) -> rustix::io::Result<bool> {
        match self.with_parents(name, || mkdirat(&self.root, name, Mode::RWXU)) {
            Err(Errno::EXIST) => Ok(false),
            made => made.map(|()| true),
        }
    }

    /// Runs `create`, and once more if the directories above `name` had to be made first.
    fn with_parents<T>(
        &self,
        name: &str,
        create: impl Fn() -> rustix::io::Result<T>,
    ) -> rustix::io::Result<T> {
        match (create(), name.rsplit_once('/')) {
            (Err(Errno::NOENT), Some((parent, _))) => self.make_directory(parent).and_then(|_| create()),
            (outcome, _) => outcome,
        }
    }

    pub(super) fn open_directory(&self, name: &str) -> rustix::io::Result<OwnedFd> {
        openat(&self.root, name, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
    }

    /// Empty for a directory that is missing. The cluster file system makes a listing in one step.
    pub(super) fn list(&self, name: &str) -> io::Result<Vec<String>> {
        let entries = match self.open_directory(name) {
            Err(Errno::NOENT) => return Ok(Vec::new()),
            directory => Dir::new(directory?)?,
        };
        let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        names.filter(|name| !matches!(name.as_deref(), Ok("." | ".."))).collect()
    }

    /// `None` for a missing file.
    pub(super) fn status(&self, name: &str) -> io::Result<Option<Statx>> {
        match current_status(&self.root, name) {
            Err(Errno::NOENT | Errno::STALE) => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    pub(super) fn written_at(&self, name: &str) -> io::Result<Option<i64>> {
        Ok(self.status(name)?.map(|found| found.stx_mtime.tv_sec))
    }
}

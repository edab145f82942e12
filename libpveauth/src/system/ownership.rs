//! Changes ids in a tree that a user controls, and may be changing meanwhile.
//!
//! Each file is opened without following a link or entering a mount, and is then examined and changed through that
//! descriptor. So nothing can be put in its place between the two.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Dir, FileType, Gid, OFlags, ResolveFlags, Uid};
use rustix::io::Errno;

use crate::{Error, Result, limits};

/// For each old uid or gid, the new one.
pub(crate) type NewIds = BTreeMap<u32, u32>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Count,
    Change,
}

#[derive(Default)]
pub(crate) struct Tally {
    /// How many files had each of the old ids.
    pub files: BTreeMap<u32, usize>,
    /// The mounts that were not entered.
    pub mounts: Vec<PathBuf>,
}

struct Walk<'a> {
    new_uids: &'a NewIds,
    new_gids: &'a NewIds,
    is_left_out: &'a dyn Fn(&Path) -> bool,
    mode: Mode,
    tally: Tally,
}

/// `top` may be a mount, but no step of its path a link. The kernel takes set-uid bits from the files that change.
pub(crate) fn change(
    top: &Path,
    new_ids: &NewIds,
    is_left_out: &dyn Fn(&Path) -> bool,
    mode: Mode,
) -> Result<Tally> {
    change_apart(top, (new_ids, new_ids), is_left_out, mode)
}

/// As [`change`], for local accounts, whose uid may be the gid of somebody else.
pub(crate) fn change_apart(
    top: &Path,
    (new_uids, new_gids): (&NewIds, &NewIds),
    is_left_out: &dyn Fn(&Path) -> bool,
    mode: Mode,
) -> Result<Tally> {
    let mut walk = Walk { new_uids, new_gids, is_left_out, mode, tally: Tally::default() };
    walk.visit(open(fs::CWD, top, ResolveFlags::empty()), top, 0)?;
    Ok(walk.tally)
}

/// A handle on `path` in such a tree, which reads nothing yet. `None` if it is missing. It may be that of a link.
pub(crate) fn open_below(top: &Path, path: &Path) -> Result<Option<std::fs::File>> {
    match open(fs::CWD, top, ResolveFlags::empty()).and_then(|top| open(top, path, ResolveFlags::NO_XDEV)) {
        Ok(file) => Ok(Some(file.into())),
        Err(Errno::NOENT) => Ok(None),
        Err(Errno::LOOP | Errno::XDEV) => Err(Error::invalid("a link or a mount is on the way to it")),
        Err(cause) => Err(Error::io("open", &top.join(path), cause)),
    }
}

fn open(directory: impl std::os::fd::AsFd, name: &Path, limits: ResolveFlags) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat2(directory, name, flags, fs::Mode::empty(), ResolveFlags::NO_SYMLINKS | limits)
}

fn names_in(directory: &OwnedFd) -> rustix::io::Result<Vec<PathBuf>> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let mut names = Vec::new();
    for entry in Dir::new(fs::openat(directory, ".", flags, fs::Mode::empty())?)? {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push(OsStr::from_bytes(name).into());
        }
    }
    Ok(names)
}

impl Walk<'_> {
    fn visit(&mut self, opened: rustix::io::Result<OwnedFd>, path: &Path, depth: usize) -> Result<()> {
        let file = match opened {
            Err(Errno::NOENT) => return Ok(()),
            Err(Errno::XDEV) => {
                self.tally.mounts.push(path.to_owned());
                return Ok(());
            }
            file => file.map_err(|cause| Error::io("open", path, cause))?,
        };
        let stat = fs::fstat(&file).map_err(|cause| Error::io("examine", path, cause))?;
        if FileType::from_raw_mode(stat.st_mode) == FileType::Directory {
            self.visit_below(&file, path, depth)?;
        }
        // A directory comes last, so that a home still shows its old id if the walk is cut off.
        let (uid, gid) = (self.new_uids.get(&stat.st_uid), self.new_gids.get(&stat.st_gid));
        let old_uid = uid.map(|_| stat.st_uid);
        let old_gid = gid.map(|_| stat.st_gid).filter(|&gid| Some(gid) != old_uid);
        for old in old_uid.into_iter().chain(old_gid) {
            *self.tally.files.entry(old).or_default() += 1;
        }
        if self.mode == Mode::Change && (uid.is_some() || gid.is_some()) {
            let (uid, gid) = (uid.copied().map(Uid::from_raw), gid.copied().map(Gid::from_raw));
            fs::chownat(&file, "", uid, gid, AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW)
                .map_err(|cause| Error::io("change the owner of", path, cause))?;
        }
        Ok(())
    }

    fn visit_below(&mut self, directory: &OwnedFd, path: &Path, depth: usize) -> Result<()> {
        if depth > limits::TREE_DEPTH {
            let start = path.ancestors().nth(depth.saturating_sub(2)).unwrap_or(path).display();
            let most = limits::TREE_DEPTH;
            return Err(Error::limit(format_args!(
                "{start} has over {most} levels of directories; move it away"
            )));
        }
        let names = match names_in(directory) {
            Err(Errno::NOENT) => Vec::new(),
            names => names.map_err(|cause| Error::io("list", path, cause))?,
        };
        for name in names {
            let below = path.join(&name);
            if !(self.is_left_out)(&below) {
                self.visit(open(directory, &name, ResolveFlags::NO_XDEV), &below, depth + 1)?;
            }
        }
        Ok(())
    }
}

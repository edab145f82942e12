//! Directories below an open one, with as few calls as can be: on the cluster file system each is dear.

use std::os::fd::AsFd;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::stat::{Mode, mkdirat};

/// Whether the directory was made; `false` if it was there.
pub(super) fn make_directory(root: &impl AsFd, name: &str) -> nix::Result<bool> {
    match with_parents(root, name, || mkdirat(root, name, Mode::S_IRWXU)) {
        Err(Errno::EEXIST) => Ok(false),
        made => made.map(|()| true),
    }
}

/// Runs `create`, and once more if the directories above `name` had to be made first.
pub(super) fn with_parents<T>(
    root: &impl AsFd,
    name: &str,
    create: impl Fn() -> nix::Result<T>,
) -> nix::Result<T> {
    match (create(), name.rsplit_once('/')) {
        (Err(Errno::ENOENT), Some((parent, _))) => make_directory(root, parent).and_then(|_| create()),
        (outcome, _) => outcome,
    }
}

/// Empty for a directory that is missing. The cluster file system makes a listing in one step.
pub(super) fn list(root: &impl AsFd, name: &str) -> nix::Result<Vec<String>> {
    let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    let names = Dir::openat(root, name, flags, Mode::empty()).and_then(|directory| {
        let names = directory.into_iter().map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        names.filter(|name| !matches!(name.as_deref(), Ok("." | ".."))).collect()
    });
    if names == Err(Errno::ENOENT) { Ok(Vec::new()) } else { names }
}

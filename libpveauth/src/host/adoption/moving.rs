//! Renaming and linking that replace nothing, follow no link in their last step, and can be repeated.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::system::files;
use crate::{Error, Result};

pub(super) fn exists(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok()
}

/// `PATH.WORD`, with a number if that is taken.
pub(super) fn free_name(path: &Path, word: &str) -> PathBuf {
    let (mut name, mut number) = (path.with_added_extension(word), 1);
    while exists(&name) {
        number += 1;
        name = path.with_added_extension(format!("{word}-{number}"));
    }
    name
}

/// Nothing happens if `from` is gone.
pub(super) fn rename(from: &Path, to: &Path) -> Result<()> {
    if exists(from) {
        make_room(to)?;
        rename_to_free_name(from, to)?;
    }
    Ok(())
}

/// Moves what it can of these entries. One that is gone, taken or a mount stays where it is.
pub(super) fn rename_entries(from: &Path, to: &Path, names: &[String]) -> Result<()> {
    for name in names {
        let entry = from.join(name);
        match rename_exclusively(&entry, &to.join(name)) {
            Ok(()) | Err(Errno::NOENT | Errno::EXIST | Errno::BUSY | Errno::XDEV) => {}
            Err(cause) => return Err(Error::io("move", &entry, cause)),
        }
    }
    Ok(())
}

pub(super) fn link(at: &Path, to: &Path) -> Result<()> {
    if !is_link(at, to) {
        make_room(at)?;
        symlink(to, at).map_err(|cause| Error::io("make the link", at, cause))?;
    }
    Ok(())
}

pub(super) fn unlink(at: &Path, to: &Path) -> Result<()> {
    if is_link(at, to) {
        files::remove(at)?;
    }
    Ok(())
}

fn is_link(at: &Path, to: &Path) -> bool {
    fs::read_link(at).is_ok_and(|target| target == to)
}

/// Something can have come there since the plan was made, such as a mailbox for mail to the old name.
fn make_room(path: &Path) -> Result<()> {
    if exists(path) {
        return rename_to_free_name(path, &free_name(path, "displaced"));
    }
    let parent = path.parent().unwrap_or(path);
    files::create_directory(parent).map_err(|cause| Error::io("make", parent, cause))
}

fn rename_to_free_name(from: &Path, to: &Path) -> Result<()> {
    rename_exclusively(from, to).map_err(|cause| Error::io(&format!("move {} to", from.display()), to, cause))
}

/// NFS, and ZFS before 2.2, do not take the flag that would make this one call. Neither account can act in between.
fn rename_exclusively(from: &Path, to: &Path) -> rustix::io::Result<()> {
    if exists(to) { Err(Errno::EXIST) } else { rustix::fs::rename(from, to) }
}

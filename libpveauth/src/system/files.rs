//! The host's configuration files.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::{Error, Result};

/// A configuration file's content, one `char` a byte, so that any encoding survives an edit.
pub fn read(path: impl AsRef<Path>) -> Result<Option<String>> {
    Ok(read_bytes(path.as_ref())?.map(|bytes| bytes.into_iter().map(char::from).collect()))
}

/// A file's content as UTF-8, for a caller that does not write it back. A missing file is an empty one.
pub fn read_text(path: impl AsRef<Path>) -> Result<String> {
    Ok(String::from_utf8_lossy(&read_bytes(path.as_ref())?.unwrap_or_default()).into_owned())
}

fn read_bytes(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Ok(bytes) => Ok(Some(bytes)),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(Error::io("read", path, cause)),
    }
}

/// The reverse of [`read`], atomically. Says whether the file changed.
pub fn write(path: impl AsRef<Path>, text: &str) -> Result<bool> {
    write_bytes(path.as_ref(), &text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect::<Vec<_>>())
}

pub fn write_bytes(path: impl AsRef<Path>, bytes: &[u8]) -> Result<bool> {
    let path = path.as_ref();
    if read_bytes(path)?.as_deref() == Some(bytes) {
        return Ok(false);
    }
    let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    replace(&target, bytes).map_err(|cause| Error::io("write", path, cause))?;
    Ok(true)
}

/// What a [`write`] that is killed leaves. Neither sshd nor pam-auth-update reads a name that ends in a tilde.
pub(crate) fn temporary_for(path: &Path) -> PathBuf {
    path.with_added_extension("pveauth~")
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    create_directory(path.parent().unwrap_or(path))?;
    let permissions = fs::metadata(path).map_or(Permissions::from_mode(0o644), |old| old.permissions());
    let temporary = temporary_for(path);
    let result = (|| {
        let mut file = create_private(&temporary)?;
        file.write_all(bytes)?;
        file.set_permissions(permissions)?;
        file.sync_all()?;
        match fs::rename(&temporary, path) {
            // In a container the file may be a mount point.
            Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => fs::write(path, bytes),
            renamed => renamed,
        }
    })();
    let _ = fs::remove_file(&temporary);
    result
}

pub fn create_private(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}

pub fn create_directory(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o755).create(path)
}

/// Says whether there was such a file.
pub fn remove(path: impl AsRef<Path>) -> Result<bool> {
    match fs::remove_file(&path) {
        Ok(()) => Ok(true),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(cause) => Err(Error::io("remove", path.as_ref(), cause)),
    }
}

/// What a directory holds, sorted; nothing if it cannot be read.
pub fn list(directory: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(directory).into_iter().flatten().flatten().map(|e| e.path()).collect();
    paths.sort();
    paths
}

/// `path` as one word of a PAM line or a unit file, which have no quoting in common.
pub fn as_word(path: &Path) -> Result<&str> {
    let plain = |word: &&str| word.bytes().all(|b| b.is_ascii_alphanumeric() || b"/._-+@:,~=".contains(&b));
    path.to_str().filter(plain).ok_or_else(|| {
        Error::invalid(format_args!(
            "'{}' cannot be named in a PAM stack: use a path without spaces or special characters",
            path.display()
        ))
    })
}

pub fn same_file(one: &Path, other: &Path) -> bool {
    one == other || one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}

//! `/etc/shells`, and what can be told of a shell.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::files;
use crate::Result;
use crate::format::uncommented;
use crate::format::user_shells::is_shell_path;

pub(crate) const FILE: &str = "/etc/shells";

/// Those from which a user can start any other shell.
const ORDINARY: [&str; 18] = [
    "ash", "bash", "bsd-csh", "csh", "dash", "elvish", "fish", "ksh", "ksh93", "mksh", "nu", "screen", "sh",
    "tcsh", "tmux", "xonsh", "yash", "zsh",
];

/// The listed shells that this node has.
pub(crate) fn installed() -> Result<Vec<String>> {
    let mut shells = Vec::new();
    for path in files::read_text(FILE)?.lines().map(|line| uncommented(line).trim().to_owned()) {
        if is_shell_path(&path) && is_program(&path) && !shells.contains(&path) {
            shells.push(path);
        }
    }
    Ok(shells)
}

pub(crate) fn is_program(path: &str) -> bool {
    fs::metadata(path).is_ok_and(|file| file.is_file() && file.mode() & 0o001 != 0)
}

pub(crate) fn name_of(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}

/// Debian lists rbash in `/etc/shells`, and a site can have a menu or a recorder of any name. So whatever is not
/// known as an ordinary shell counts.
pub(crate) fn is_restricted(path: &str) -> bool {
    !ORDINARY.contains(&name_of(path))
}

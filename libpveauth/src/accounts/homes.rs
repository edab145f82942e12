//! The homes that are on this node's disk. They outlast an installation, and each shows whose an id was.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::names::{self, Name};
use crate::system::{files, trust};

/// What stands for the user id in the setting `home`.
pub(crate) const USER: &str = "{user}";

pub(super) struct Home {
    /// `None` if the name is no user id, or others than root could have chosen it.
    pub user: Option<Name>,
    /// The first step of the home's path that is not root's. It holds no link but its last step.
    pub top: PathBuf,
    pub uid: u32,
    pub gid: u32,
}

impl Home {
    /// Whether it is that user's, or a copy such as `joe@pve.old`.
    pub(super) fn is_named_for(&self, user_id: &str) -> bool {
        let rest = self.user.as_ref().and_then(|own| own.strip_prefix(user_id));
        rest.is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
    }
}

/// Those that fit a `home` setting and are not root's, sorted by name.
pub(super) fn list(setting: &str) -> Vec<Home> {
    let Some((start, end)) = setting.split_once(USER) else { return Vec::new() };
    let (parent, prefix) = start.split_at(start.rfind('/').map_or(0, |slash| slash + 1));
    let (suffix, below) = end.split_once('/').unwrap_or((end, ""));
    let Ok(parent) = fs::canonicalize(parent) else { return Vec::new() };
    let is_trusted = trust::check_path(&parent).is_ok();
    let home = |entry: PathBuf| {
        let name = Name::from(entry.file_name()?.to_str()?.strip_prefix(prefix)?.strip_suffix(suffix)?);
        let (top, owner) = first_not_roots(entry, Path::new(&below.replace(USER, &name)))?;
        let user = (is_trusted && names::is_user_id(&name)).then_some(name);
        Some(Home { user, top, uid: owner.uid(), gid: owner.gid() })
    };
    files::list(parent).into_iter().filter_map(home).collect()
}

/// It follows only root's links.
fn first_not_roots(mut path: PathBuf, below: &Path) -> Option<(PathBuf, fs::Metadata)> {
    let mut steps = below.components();
    loop {
        let mut found = fs::symlink_metadata(&path).ok()?;
        if found.is_symlink() && found.uid() == 0 {
            path = fs::canonicalize(path).ok()?;
            found = fs::symlink_metadata(&path).ok()?;
        }
        if found.uid() != 0 {
            return Some((path, found));
        }
        path.push(steps.next()?);
    }
}

//! The steps for the home. It is renamed and never copied, so no file can be lost on the way.
//!
//! Only root can change the directories above either home. Paths are therefore safe as far as the homes' own entries.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use super::record::Record;
use super::step::Step;
use super::{local_account, moving};
use crate::accounts::HOME_OF_USER;
use crate::system::{files, trust};
use crate::{Error, Result, limits};

/// `setting` is the value of `home`.
pub(super) fn steps(record: &Record, setting: &str) -> Result<Vec<Step>> {
    let Some((old, owner)) = old_home(record)? else { return Ok(Vec::new()) };
    if !setting.contains(HOME_OF_USER) {
        return Err(Error::invalid(format_args!(
            "the setting 'home' gives every user {setting}, so {} has nowhere to go",
            old.display()
        )));
    }
    let new = without_links(Path::new(&setting.replace(HOME_OF_USER, &record.user)))?;
    // Another node that shares the homes has moved it already.
    if owner == record.uid && files::same_file(&old, &new) {
        return Ok(Vec::new());
    }
    check_is_own(record, (&old, owner), &new)?;

    let mount_of_new = mount_of(nearest_above(&new))?;
    let (mut steps, mut gathering) = (Vec::new(), None);
    if let Ok(found) = fs::symlink_metadata(&new) {
        if mount_of(&new)? != mount_of_new {
            return Err(Error::invalid(format_args!("{} is a mount; unmount it first", new.display())));
        }
        let aside = moving::free_name(&new, "before-adopt");
        if found.is_dir() && found.uid() == record.uid {
            gathering =
                Some(Step::Gather { from: aside.clone(), to: new.clone(), names: only_in(&new, &old) });
        }
        steps.push(Step::Move { from: new.clone(), to: aside });
    }

    if mount_of(&old)? == mount_of_new {
        steps.push(Step::Move { from: old.clone(), to: new.clone() });
        steps.push(Step::Reown { top: new.clone() });
        // Scripts and cron jobs name the old path.
        steps.push(Step::Link { at: old, to: new });
        steps.extend(gathering);
    } else {
        steps.push(Step::Reown { top: old.clone() });
        steps.push(Step::Link { at: new, to: old });
    }
    Ok(steps)
}

/// Where the local account's home really is, and its owner. `None` if there is none.
pub(super) fn old_home(record: &Record) -> Result<Option<(PathBuf, u32)>> {
    let home = &record.local.home;
    if !home.is_absolute() {
        return Ok(None);
    }
    let found = match fs::metadata(home) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        found => found.map_err(|cause| Error::io("examine", home, cause))?,
    };
    let real = fs::canonicalize(home).map_err(|cause| Error::io("examine", home, cause))?;
    check_is_below_roots(home).and_then(|()| check_is_below_roots(&real))?;
    Ok(Some((real, found.uid())))
}

fn check_is_own(record: &Record, (old, owner): (&Path, u32), new: &Path) -> Result<()> {
    let local = &record.local.name;
    let is_inside = |home: &Path| fs::canonicalize(home).is_ok_and(|home| home.starts_with(old));
    let fault = if owner != record.local.uid {
        format!("belongs to uid {owner}")
    } else if let Some(other) =
        local_account::others_than(&record.local)?.find(|other| is_inside(&other.home))
    {
        format!("holds the home of {}", other.name)
    } else if new.starts_with(old) || old.starts_with(new) {
        format!("overlaps {}", new.display())
    } else {
        return Ok(());
    };
    Err(Error::invalid(format_args!(
        "{}, the home of {local}, {fault}; to leave it where it is, first run `usermod --home {} {local}`",
        old.display(),
        local_account::NO_HOME
    )))
}

fn check_is_below_roots(home: &Path) -> Result<()> {
    let checked = nearest_above(home).ancestors().try_for_each(trust::check_path);
    checked
        .map_err(|cause| cause.context(format_args!("only root may be able to replace {}", home.display())))
}

/// The nearest directory above `path` that exists.
fn nearest_above(path: &Path) -> &Path {
    path.ancestors().skip(1).find(|above| above.exists()).unwrap_or(Path::new("/"))
}

/// `home` with the links above it resolved.
fn without_links(home: &Path) -> Result<PathBuf> {
    let above = nearest_above(home);
    let real = fs::canonicalize(above).map_err(|cause| Error::io("examine", above, cause))?;
    let real = real.join(home.strip_prefix(above).map_err(Error::invalid)?);
    check_is_below_roots(home).and_then(|()| check_is_below_roots(&real))?;
    Ok(real)
}

fn mount_of(path: &Path) -> Result<u64> {
    let found = statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::MNT_ID);
    Ok(found.map_err(|cause| Error::io("examine", path, cause))?.stx_mnt_id)
}

/// The names in `home` that `other` lacks.
fn only_in(home: &Path, other: &Path) -> Vec<String> {
    let names =
        files::list(home).into_iter().filter_map(|entry| Some(entry.file_name()?.to_str()?.to_owned()));
    names.filter(|name| !moving::exists(&other.join(name))).take(limits::GATHERED_ENTRIES).collect()
}

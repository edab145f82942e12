//! Proxmox VE's own part of this node: its release, and the backups that a shell puts within reach.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pveauth_snapshot::Snapshot;

use crate::accounts::GROUP_OF_ALL;
use crate::format::inventory;
use crate::host::finding::{Check, Finding};
use crate::host::programs;
use crate::store::Store;
use crate::system::files;

const PACKAGE: &str = "libpve-access-control";
/// That of the storage `local`. Others may be network mounts, which can hang.
const BACKUPS: &str = "/var/lib/vz/dump";
const READ: u32 = 0o4;
const SEARCH: u32 = 0o1;

pub fn check(store: &Store) -> Vec<Finding> {
    let mut check = Check::new("proxmox");
    check_release(&mut check, store);
    check_backups(&mut check, store);
    check.into_findings()
}

fn check_release(check: &mut Check, store: &Store) {
    let paragraph = programs::run("dpkg-query", &["--status", PACKAGE]).unwrap_or_default();
    let Some(major) = inventory::major_of_package(&paragraph) else { return };
    let is_stated = store.settings().is_ok_and(|settings| settings.release.is_some());
    if let Some(known) = inventory::nearest_release(major).map(|release| release.major())
        && major > known
        && !is_stated
    {
        check.warning(
            format_args!(
                "this node runs Proxmox VE {major}, but pveauth knows only the roles, privileges and files of {known}"
            ),
            format_args!("upgrade pveauth; to go on by the rules of {known}, run `pveauth config set release {known}`"),
        );
    }
}

fn check_backups(check: &mut Check, store: &Store) {
    let snapshot = Snapshot::open(store.state_dir());
    let Ok(Some(ours)) = snapshot.and_then(|snapshot| snapshot.group_by_name(GROUP_OF_ALL)) else { return };
    let allows = |path: &Path, access: u32| {
        fs::metadata(path)
            .is_ok_and(|found| found.mode() & if found.gid() == ours.gid { access << 3 } else { access } != 0)
    };
    if !Path::new(BACKUPS).ancestors().all(|directory| allows(directory, SEARCH)) {
        return;
    }
    if let Some(archive) =
        files::list(BACKUPS).into_iter().find(|file| is_archive(file) && allows(file, READ))
    {
        check.warning(
            format_args!("every user with a shell can read backups of guests, such as {}", archive.display()),
            format_args!("run `chgrp {GROUP_OF_ALL} {BACKUPS}` and `chmod g= {BACKUPS}`"),
        );
    }
}

fn is_archive(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with("vzdump-")
        && ![".log", ".notes", ".protected", ".tmp"].iter().any(|end| name.ends_with(end))
}

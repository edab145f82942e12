//! Local accounts that let a person in, whatever becomes of their Proxmox user.

use super::files;
use crate::Store;
use crate::accounts::twins::{self, Twin};
use crate::host::finding::{Check, Finding};

pub fn check(store: &Store, now: i64) -> Vec<Finding> {
    let mut check = Check::new("twins");
    let found = twins::find(store, now).unwrap_or_else(|cause| {
        check.fault(&cause, files::remedy(&cause));
        Vec::new()
    });
    for Twin { local, user, gone } in found {
        let (local, user) = (local.escape_debug(), user.escape_debug());
        match gone {
            Some(why) => check.fault(
                format_args!(
                    "the local account {local} is still open, and has outlived its twin {user}: {why}"
                ),
                format_args!("if they are one person, shut it with `usermod --lock --expiredate 1 {local}`"),
            ),
            None => check.warning(
                format_args!(
                    "the local account {local} is a twin of {user}, and stays open when that user leaves"
                ),
                format_args!("if they are one person, move it over with `pveauth adopt {local} {user}`"),
            ),
        }
    }
    check.finish("no open local account has the name of a Proxmox user")
}

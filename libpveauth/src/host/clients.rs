//! The local group whose members may ask the node service about every user.

use super::finding::{Check, Finding, RUN_SETUP};
use super::system;
use crate::Result;
use crate::accounts::local::gid_in_group_file;
use crate::service::CLIENTS_GROUP;

pub fn wire() -> Result<()> {
    if gid_in_group_file(CLIENTS_GROUP)?.is_none() {
        system::run("groupadd", &["--system", CLIENTS_GROUP])?;
    }
    Ok(())
}

/// A group with members stays, for the next `setup`. groupdel itself keeps one that is an account's primary.
pub fn unwire() {
    if members().is_some_and(|members| members.is_empty()) {
        let _ = system::run("groupdel", &[CLIENTS_GROUP]);
    }
}

fn members() -> Option<String> {
    let groups = system::read("/etc/group").ok()??;
    let fields = groups.lines().find_map(|line| line.strip_prefix(CLIENTS_GROUP)?.strip_prefix(':'))?;
    Some(fields.split(':').nth(2).unwrap_or_default().replace(',', ", "))
}

pub fn check() -> Vec<Finding> {
    let mut check = Check::new("clients");
    match members() {
        None => check.warning(
            format_args!(
                "/etc/group lacks {CLIENTS_GROUP}, so only root's programs can ask about other users"
            ),
            RUN_SETUP,
        ),
        Some(members) if members.is_empty() => {}
        Some(members) => check.ok(format_args!("these accounts may ask about every user: {members}")),
    }
    check.into_findings()
}

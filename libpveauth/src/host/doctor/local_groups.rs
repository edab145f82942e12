//! The groups of `local-groups` that this node has. Those that it lacks are among the settings' mistakes.

use crate::accounts::LocalGroup;
use crate::accounts::root_access::UNGUARDED_GROUPS;
use crate::host::finding::{Check, Finding};
use crate::host::sudo;

pub fn check(groups: &[LocalGroup]) -> Vec<Finding> {
    let mut check = Check::new("groups");
    if groups.is_empty() {
        return Vec::new();
    }
    for LocalGroup { name, .. } in
        groups.iter().filter(|group| UNGUARDED_GROUPS.contains(&group.name.as_str()))
    {
        check.warning(
            format_args!(
                "local-groups gives {name}, which is nearly as good as root, and which a member can keep after losing the privilege"
            ),
            "give the group sudo instead, which ends with the privilege: see `pveauth config get local-groups`, \
             and give the whole new list to `pveauth config set local-groups LIST`",
        );
    }
    if groups.iter().any(|group| group.name == "sudo") && !sudo::is_installed() {
        check.warning(
            "local-groups gives the group sudo, but sudo is not installed",
            "run `apt install sudo`",
        );
    }
    if let Some(flag) = sudo::way_past_the_account_hook() {
        check.fault(
            format_args!(
                "sudoers sets {flag}, so an open session keeps sudo after its user has lost the group"
            ),
            format_args!("take {flag} out of sudoers"),
        );
    }
    let counts: Vec<_> =
        groups.iter().map(|group| format!("{} to {}", group.name, group.members.len())).collect();
    check.finish(format_args!("local-groups gives {} of the users", counts.join(", ")))
}

//! The command table: a file for each family of commands.

mod access;
mod accounts;
mod acl;
mod adopt;
mod config;
pub mod doctor;
mod factors;
mod groups;
mod guidance;
mod host;
mod invitations;
mod login;
mod pools;
mod realms;
mod report;
mod roles;
mod shell;
mod ssh_keys;
mod sync;
mod terminal_client;
#[cfg(test)]
mod tests;
mod tokens;
mod users;

use crate::syntax::Command;

/// In the order of the manual page.
const FAMILIES: &[&[Command]] = &[
    users::COMMANDS,
    shell::COMMANDS,
    invitations::COMMANDS,
    tokens::COMMANDS,
    factors::COMMANDS,
    ssh_keys::COMMANDS,
    groups::COMMANDS,
    roles::COMMANDS,
    acl::COMMANDS,
    pools::COMMANDS,
    realms::COMMANDS,
    sync::COMMANDS,
    terminal_client::COMMANDS,
    access::COMMANDS,
    report::COMMANDS,
    login::COMMANDS,
    host::COMMANDS,
    config::COMMANDS,
    accounts::COMMANDS,
    adopt::COMMANDS,
    guidance::COMMANDS,
];

/// Older spellings, and the commands that they stand for.
pub const OTHER_NAMES: &[(&str, &str)] = &[
    ("useradd", "user add"),
    ("usermod", "user modify"),
    ("userdel", "user delete"),
    ("groupadd", "group add"),
    ("groupmod", "group modify"),
    ("groupdel", "group delete"),
    ("roleadd", "role add"),
    ("rolemod", "role modify"),
    ("roledel", "role delete"),
    ("aclmod", "acl modify"),
    ("acldel", "acl delete"),
    ("user token remove", "user token delete"),
];

pub fn all() -> impl Iterator<Item = &'static Command> {
    FAMILIES.iter().copied().flatten()
}

pub fn find(name: &str) -> Option<&'static Command> {
    all().find(|command| command.name == name)
}

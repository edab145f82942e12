//! What the table says that each command needs, held against what the library then demands.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;

use libpveauth::Store;
use libpveauth::admin::Admin;
use libpveauth::store::File;

use crate::Entry;
use crate::syntax::{self, Needs, Request};

const USERS: &str = "\
user:boss@pve:1:0::::::
user:joe@pve:1:0::::::
user:kim@pam:1:0::::::
user:lea@corp:1:0:::::x:
user:max@corp:1:0::::::
acl:1:/:boss@pve:Administrator:
";

/// These are confirmed even where root vouches for the caller with `--as`.
const ALWAYS: &[&str] = &[
    "passwd joe@pve",
    "user modify joe@pve --keys x",
    "user tfa add joe@pve --type totp",
    "user tfa add joe@pve --type recovery",
    "user tfa add joe@pve --type webauthn",
    "user tfa delete joe@pve",
    "user invite joe@pve",
    "user tfa unlock boss@pve",
    "user key add joe@pve",
    "user key delete joe@pve SHA256:x",
];

const AT_A_SHELL: &[&str] = &[
    "user add new@pve --password",
    "user add new@pve --keys x",
    "user delete kim@pam",
    "user delete lea@corp",
    "user tfa unlock joe@pve",
    "user token add joe@pve ci",
    "user token modify joe@pve ci",
    "user token delete joe@pve ci",
    "realm add new --type ad",
    "realm modify corp --password",
    "realm modify corp --comment a --server1 b",
    "realm modify corp --delete tfa",
    "realm delete corp",
    "realm terminal-client set corp --client-id a",
    "realm terminal-client delete corp",
];

const NEVER: &[&str] = &[
    "user add new@pve",
    "user modify joe@pve --enable 0",
    "user delete joe@pve",
    "user delete max@corp",
    "realm modify corp --comment a --delete default",
];

fn names_of(is_wanted: fn(Needs) -> bool) -> BTreeSet<&'static str> {
    super::all().filter(|command| is_wanted(command.needs)).map(|command| command.name).collect()
}

#[test]
fn every_change_of_a_credential_needs_confirmation() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o700)).unwrap();
    std::fs::write(directory.path().join("user.cfg"), USERS).unwrap();
    let store = Store::new(&directory, directory.path().join("state"));
    std::fs::set_permissions(store.path(File::Users), PermissionsExt::from_mode(0o600)).unwrap();
    let boss = || Admin::new(store.clone(), "boss@pve", || 1, |_| {});

    let mut tried = BTreeSet::new();
    for (lines, expected) in [(ALWAYS, (true, true)), (AT_A_SHELL, (true, false)), (NEVER, (false, false))] {
        for line in lines {
            let words: Vec<_> = line.split(' ').map(String::from).collect();
            let Ok(Request::Run(command, args)) = syntax::parse(Entry::Service, &words) else {
                panic!("{line}")
            };
            let Needs::Confirmation(operation) = command.needs else { panic!("{line} never asks") };
            let asks = |admin: Admin| admin.must_confirm(&operation(&args).unwrap()).unwrap();
            assert_eq!((asks(boss().with_unproven_caller()), asks(boss())), expected, "{line}");
            tried.insert(command.name);
        }
    }
    assert_eq!(tried, names_of(|needs| matches!(needs, Needs::Confirmation(_))));
}

#[test]
fn the_other_changes_are_to_groups_roles_entries_pools_and_shells() {
    for name in names_of(|needs| matches!(needs, Needs::Permission)) {
        assert!(
            ["group ", "role ", "acl ", "pool ", "realm sync", "user shell"]
                .iter()
                .any(|start| name.starts_with(start)),
            "{name}"
        );
    }
}

#[test]
fn a_command_that_needs_nothing_only_asks() {
    let asking = [
        "list",
        "get",
        "show",
        "permissions",
        "check",
        "explain",
        "who-can",
        "report",
        "ticket",
        "help",
        "oathkeygen",
    ];
    for name in names_of(|needs| matches!(needs, Needs::Nothing)) {
        assert!(asking.iter().any(|verb| name.ends_with(verb)), "{name}");
    }
}

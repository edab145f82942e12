//! SSH keys that are stored or lie in a home, and still open nothing.

use crate::format::domains::{Domains, Realm, RealmKind};
use crate::format::key_file::KeyFile;
use crate::host::finding::{Check, Finding};
use crate::host::{ignored_keys, sshd};
use crate::names::{self, Name};
use crate::{Result, Store};

/// The users who have a key file, with what it holds.
pub type KeyFiles<'a> = [(&'a Name, Result<KeyFile>)];

/// Nothing if a file cannot be read: the check of the files reports that.
pub fn check(
    store: &Store,
    domains: &Domains,
    with_shell: &[Name],
    files: &KeyFiles<'_>,
    now: i64,
) -> Vec<Finding> {
    check_each(store, domains, with_shell, files, now).unwrap_or_default()
}

fn check_each(
    store: &Store,
    domains: &Domains,
    with_shell: &[Name],
    files: &KeyFiles<'_>,
    now: i64,
) -> Result<Vec<Finding>> {
    let (mut check, settings) = (Check::new("keys"), store.settings()?);
    let realm_of = |id: &str| domains.get(names::split_user_id(id)?.1);
    let mut with_key = Vec::new();
    for &(id, ref file) in files {
        match file {
            Err(cause) => {
                check.warning(cause, format_args!("restore it, or remove it and add the keys of {id} again"))
            }
            Ok(file) if file.keys.iter().any(|key| !key.has_expired(now)) => with_key.push(id),
            Ok(file) if file.keys.is_empty() => {}
            Ok(_) => check.warning(
                format_args!("every SSH key of {id} has expired"),
                format_args!("run `pveauth user key add {id}`"),
            ),
        }
    }

    // Keys in one user's home are no reason to leave the other checks out.
    for ignored in ignored_keys::find(store, with_shell).unwrap_or_default() {
        check.warning(
            &ignored,
            format_args!("ask the user whether those keys are theirs, since they would open every node; if so, run `{}`, and \
                 if not, remove the file", ignored.command()),
        );
    }

    let has_own_rule = sshd::has_own_rule_for_all() == Ok(true);
    let has_keys_elsewhere =
        |realm: &Realm| has_own_rule || (settings.directory_keys.is_some() && realm.is_directory());
    for realm in domains.realms.iter().filter(|realm| realm.kind() == Some(RealmKind::Ad)) {
        let uses_keys = has_keys_elsewhere(realm) || with_key.iter().any(|id| realm_of(id) == Some(realm));
        if uses_keys && realm.get("bind_dn").or(realm.get("cert")).is_none() {
            check.fault(
                format_args!(
                    "no SSH key works in realm '{}': without a bind_dn, nobody can ask who is disabled",
                    realm.name
                ),
                format_args!("run `pveauth realm modify {} --bind_dn DN --password`", realm.name),
            );
        }
    }
    if sshd::is_keys_only()? {
        let lacks_key =
            |id: &&Name| with_key.binary_search(id).is_err() && !realm_of(id).is_some_and(has_keys_elsewhere);
        for id in with_shell.iter().filter(lacks_key) {
            check.warning(
                format_args!("{id} has no SSH key, and sshd takes no password here"),
                format_args!("run `pveauth user key add {id}`"),
            );
        }
    }
    Ok(check.finish(format_args!("{} of those who may log in here have an SSH key", with_key.len())))
}

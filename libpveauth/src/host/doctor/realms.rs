//! Whether each realm answers.

use std::thread;

use crate::format::domains::{Domains, Realm, RealmKind};
use crate::host::finding::{Check, Finding};
use crate::realms::{directory, openid};
use crate::store::Store;
use crate::{ErrorKind, Result};

/// The servers are asked side by side, since each may use up its whole deadline.
pub fn check(store: &Store, domains: &Domains) -> Vec<Finding> {
    thread::scope(|scope| {
        let probes: Vec<_> =
            domains.realms.iter().map(|realm| scope.spawn(|| check_realm(store, realm))).collect();
        probes.into_iter().flat_map(|probe| probe.join().unwrap_or_default()).collect()
    })
}

fn check_realm(store: &Store, realm: &Realm) -> Vec<Finding> {
    let mut check = Check::new("realms");
    let name = &realm.name;
    let all_well = probe(store, realm, &mut check).unwrap_or_else(|error| {
        let mend = format!("mend its settings with `pveauth realm modify {name}`");
        let remedy = match error.kind() {
            ErrorKind::Unreachable => format!("check the server and the way to it, or {mend}"),
            _ => mend,
        };
        check.fault(format_args!("nobody can log in to realm '{name}': {error}"), remedy);
        ""
    });
    check.finish(format_args!("realm '{name}' {all_well}"))
}

fn probe(store: &Store, realm: &Realm, check: &mut Check) -> Result<&'static str> {
    match realm.check_open()? {
        RealmKind::Pam | RealmKind::Pve => return Ok("needs no server"),
        RealmKind::OpenId => {
            if !openid::probe(store, realm)?.device_flow {
                check.warning(
                    format_args!(
                        "realm '{}' cannot be used at a terminal: it has no device flow",
                        realm.name
                    ),
                    "turn on the device authorization grant at the provider",
                );
            }
        }
        _ => directory::check_connection(realm, store.bind_password(&realm.name)?.as_ref())?,
    }
    Ok("answers")
}

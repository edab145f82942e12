//! Whether each server of an `ldap` or `ad` realm would do for a login.

use crate::format::domains::Realm;
use crate::host::finding::Check;
use crate::names::{self, Name};
use crate::realms::directory::rehearsal::{Lookup, rehearse};
use crate::realms::directory::settings;
use crate::{Error, ErrorKind, Result, Store, limits};

/// Gives each server that has a certificate, in words, and when that expires.
///
/// An error means that nobody can log in. Other files' faults are reported by their own checks.
pub fn check(store: &Store, realm: &Realm, check: &mut Check) -> Result<Vec<(String, i64)>> {
    let servers = settings::servers(realm, settings::timeouts(store).unwrap_or_default())?;
    let users = store.user_cfg().map(|cfg| cfg.users).unwrap_or_default();
    let enabled: Vec<&Name> = users.iter().filter(|(_, user)| user.enable).map(|(id, _)| id).collect();
    let of_realm = enabled.iter().filter_map(|id| names::split_user_id(id));
    let all: Vec<&str> = of_realm.filter(|(_, own)| *own == realm.name).map(|(name, _)| name).collect();
    let step = all.len().div_ceil(limits::DOCTOR_DIRECTORY_USERS).max(1);
    let sample: Vec<&str> = all.iter().copied().step_by(step).collect();

    let (mut faults, mut certificates, mut has_answered) = (Vec::new(), Vec::new(), false);
    for server in &servers {
        match rehearse(store, realm, server, &sample) {
            Ok((lookups, certificate_expiry)) => {
                let place = format!("realm '{}' at {server}", realm.name);
                report(&place, realm, &sample, &lookups, has_answered, check);
                certificates.extend(certificate_expiry.map(|expire| (place, expire)));
                has_answered = true;
            }
            Err(error) if has_answered || error.kind() == ErrorKind::Unreachable => {
                faults.push(format!("{server}: {error}"));
            }
            // A login would not go on to the next server either.
            Err(error) => return Err(error.context(server)),
        }
    }
    if !has_answered {
        return Err(Error::unreachable(faults.join("; ")));
    }
    for fault in faults {
        let message = format!("realm '{}' has only one server that works: {fault}", realm.name);
        check.warning(message, "check the server and the way to it");
    }
    Ok(certificates)
}

fn report(place: &str, realm: &Realm, names: &[&str], lookups: &[Lookup], is_spare: bool, check: &mut Check) {
    let name = &realm.name;
    if !lookups.is_empty() && lookups.iter().all(|lookup| *lookup == Lookup::Missing) {
        let message = format!("{place} finds none of the users who were tried: {}", names.join(", "));
        let remedy = format!("check base_dn, user_attr and bind_dn with `pveauth realm modify {name}`");
        return if is_spare { check.warning(message, remedy) } else { check.fault(message, remedy) };
    }
    for (user, lookup) in names.iter().zip(lookups) {
        if let Lookup::Refused(why) = lookup {
            check.warning(
                format_args!("{user} cannot log in to {place}: {why}"),
                format_args!("narrow base_dn, user_classes or filter with `pveauth realm modify {name}`"),
            );
        }
    }
}

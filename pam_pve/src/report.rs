//! Logs each decision once: here, unless the node service has done so.

use libpveauth::Store;
use libpveauth::audit::Kind;
use libpveauth::login::{Refusal, RefusalKind};

use crate::log::write;
use crate::person::Person;

pub fn login(person: &Person<'_>, store: &Store, event: &str, user: &str, text: &str) {
    if !person.is_logged {
        write(person.pamh, Some((store, Kind::Login)), libc::LOG_INFO, event, user, text);
    }
}

pub fn change(person: &Person<'_>, store: &Store, event: &str, user: &str, text: &str) {
    if !person.is_logged {
        write(person.pamh, Some((store, Kind::Change)), libc::LOG_NOTICE, event, user, text);
    }
}

pub fn refusal(person: &Person<'_>, store: &Store, event: &str, refusal: &Refusal) {
    let is_fault = matches!(refusal.kind, RefusalKind::Unavailable | RefusalKind::Unprivileged);
    if person.is_logged {
        if is_fault {
            person.complain("pveauth: this login cannot be checked now; the system's log says why.");
        }
        return;
    }
    let priority = if is_fault { libc::LOG_ERR } else { libc::LOG_NOTICE };
    write(
        person.pamh,
        Some((store, Kind::Refusal)),
        priority,
        event,
        &person.name,
        &format!("reason={refusal}"),
    );
    // Whoever is behind a screen locker cannot read the log, and the reason says what to do.
    if is_fault && !nix::unistd::geteuid().is_root() {
        person.complain(&format!("pveauth: {refusal}"));
    }
}

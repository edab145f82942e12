//! The log line: one for each decision, in a form that nothing typed can forge.

use std::ffi::c_int;

use libpveauth::Store;
use libpveauth::audit::{self, Kind, Line};
use libpveauth::login::{Refusal, RefusalKind};
use pam::items::{RHost, Service};
use pam::module::PamHandle;

use crate::call::Person;
use crate::libpam;

const TEXT_CHARACTERS: usize = 600;

pub fn service(pamh: &PamHandle) -> String {
    let service = pamh.get_item::<Service<'_>>().ok().flatten();
    service.map(|name| name.0.to_string_lossy().into_owned()).unwrap_or_default()
}

pub fn remote_host(pamh: &PamHandle) -> String {
    let host = pamh.get_item::<RHost<'_>>().ok().flatten();
    host.map(|host| host.0.to_string_lossy().into_owned()).unwrap_or_default()
}

/// For syslog alone.
pub fn line(pamh: &PamHandle, priority: c_int, event: &str, user: &str, text: &str) {
    write(pamh, None, priority, event, user, text);
}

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

fn write(
    pamh: &PamHandle,
    cluster: Option<(&Store, Kind)>,
    priority: c_int,
    event: &str,
    user: &str,
    text: &str,
) {
    let is_admitted = matches!(cluster, Some((_, Kind::Login | Kind::Change)));
    let (user, text) = if is_admitted { (user, text) } else { audit::without_secret_name(user, text) };
    let line = Line { event, service: &service(pamh), host: &remote_host(pamh), user, text };
    libpam::syslog(pamh, priority, &line.format(TEXT_CHARACTERS));
    if let Some((store, kind)) = cluster {
        audit::to_cluster_log(store, kind, &line);
    }
}

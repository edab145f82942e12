//! The syslog line: one for each decision, in a form that nothing typed can forge.

use std::ffi::c_int;

use libpveauth::login::{Refusal, RefusalKind};
use pam::items::{RHost, Service};
use pam::module::PamHandle;

use crate::libpam;

const FIELD_CHARACTERS: usize = 128;
const TEXT_CHARACTERS: usize = 600;

pub fn service(pamh: &PamHandle) -> String {
    let service = pamh.get_item::<Service<'_>>().ok().flatten();
    service.map(|name| name.0.to_string_lossy().into_owned()).unwrap_or_default()
}

/// `EVENT; service=… rhost=… user=…`, then the text. The host comes before anything that a client chooses.
pub fn line(pamh: &PamHandle, priority: c_int, event: &str, user: &str, text: &str) {
    let host = pamh.get_item::<RHost<'_>>().ok().flatten();
    let host = host.map(|host| host.0.to_string_lossy()).unwrap_or_default();
    let [service, host, user] = [&service(pamh), &*host, user].map(field);
    let text = printable(text, TEXT_CHARACTERS);
    libpam::syslog(
        pamh,
        priority,
        format!("{event}; service={service} rhost={host} user={user} {text}").trim_end(),
    );
}

pub fn refusal(pamh: &PamHandle, event: &str, user: &str, refusal: &Refusal) {
    let priority = if refusal.kind == RefusalKind::Unavailable { libc::LOG_ERR } else { libc::LOG_NOTICE };
    line(pamh, priority, event, user, &format!("reason={refusal}"));
}

fn field(text: &str) -> String {
    if text.is_empty() { "-".to_owned() } else { printable(text, FIELD_CHARACTERS).replace([' ', '='], "?") }
}

fn printable(text: &str, most: usize) -> String {
    let is_plain = |c: &char| !c.is_control() && (*c == ' ' || !c.is_whitespace());
    text.chars().take(most).map(|c| if is_plain(&c) { c } else { '?' }).collect()
}

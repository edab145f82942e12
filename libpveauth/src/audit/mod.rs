//! The log of changes and logins: a line in syslog and, on a Proxmox node, one in the cluster log.
//!
//! Nothing here fails, or waits for the cluster. The cluster log's line is handed to `pveauthd`.

pub(crate) mod changes;
mod delivery;
pub(crate) mod logins;
mod messages;
mod origin;
pub(crate) mod reporter;

use std::os::unix::net::UnixDatagram;

pub(crate) use delivery::{deliver, deliver_later};
pub use logins::{AccountLogins, LoginRecord};
pub(crate) use messages::LogEntry;
pub use messages::LogKind as Kind;
use nix::unistd::geteuid;
pub(crate) use origin::work_for;
pub use origin::{program_name, remote_host};
pub(crate) use reporter::{Event, Reporter};
pub use reporter::{FAILED, SUCCEEDED};

use crate::conversation::Origin;
use crate::refusal::Refusal;
use crate::store::Role;
use crate::wire::peer;
use crate::{Store, limits};

/// `EVENT; service=… rhost=… user=…`, then the text. The host comes before anything that a client chooses.
#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    pub event: &'a str,
    pub service: &'a str,
    /// Empty if it is not known.
    pub host: &'a str,
    pub user: &'a str,
    pub text: &'a str,
}

impl<'a> Line<'a> {
    pub fn new(event: &'a str, service: &'a str, user: &'a str, text: &'a str) -> Self {
        Self { event, service, host: "", user, text }
    }

    /// In a form that nothing typed can forge, with up to `most` bytes of the text.
    pub fn format(&self, most: usize) -> String {
        let [service, host, user] = [self.service, self.host, self.user].map(field);
        let line = format!(
            "{}; service={service} rhost={host} user={user} {}",
            self.event,
            printable(self.text, self.text.floor_char_boundary(most))
        );
        line.trim_end().to_owned()
    }
}

/// A value that stays one word.
pub fn field(text: &str) -> String {
    if text.is_empty() { "-".to_owned() } else { printable_field(text).replace([' ', '='], "?") }
}

fn printable_field(text: &str) -> String {
    printable(text, text.char_indices().nth(limits::LOG_FIELD_CHARACTERS).map_or(text.len(), |(end, _)| end))
}

/// `text` up to the byte `end`, without what would break the line, or reorder or hide a part of it.
fn printable(text: &str, end: usize) -> String {
    let is_plain = |c: &char| {
        !c.is_control()
            && (*c == ' ' || !c.is_whitespace())
            && !matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
    };
    let mut shown: String = text[..end].chars().map(|c| if is_plain(&c) { c } else { '?' }).collect();
    if end < text.len() {
        shown.push_str("...");
    }
    shown
}

impl Kind {
    fn severity(self) -> i32 {
        if self == Self::Login { libc::LOG_INFO } else { libc::LOG_NOTICE }
    }
}

/// Writes to both logs.
pub fn record(store: &Store, kind: Kind, line: &Line<'_>) {
    to_syslog(kind, line);
    to_cluster_log(store, kind, line);
}

pub(crate) fn to_syslog(kind: Kind, line: &Line<'_>) {
    // No caller gets a line of root's under a name that it has chosen.
    let tag = if Role::Service.is_reached() { peer::PROGRAM } else { line.service };
    send_to_syslog(kind.severity(), tag, std::process::id(), &line.format(limits::SYSLOG_TEXT_BYTES));
}

/// The C library's call would change the settings of a host program, and wait for a hung daemon.
fn send_to_syslog(severity: i32, tag: &str, pid: u32, message: &str) {
    let text = format!("<{}>{}[{pid}]: {message}", libc::LOG_AUTHPRIV | severity, field(tag));
    let _ = UnixDatagram::unbound().and_then(|socket| {
        socket.set_write_timeout(Some(limits::SYSLOG_WAIT))?;
        socket.send_to(text.as_bytes(), "/dev/log")
    });
}

/// Records how a login ended that ran in this process.
pub fn record_login(store: &Store, service: &str, typed: &str, outcome: Result<&str, &Refusal>) {
    Reporter::new(store, Origin { service: service.into(), host: String::new() }).login(typed, outcome, None);
}

/// A typed name and a text that may quote it, unless it is like `joe@pve:PASSWORD` or `joe@pve!ci=SECRET`.
pub fn without_secret_name<'a>(typed: &'a str, text: &'a str) -> (&'a str, &'a str) {
    if typed.contains(':') || typed.split_once('!').is_some_and(|(_, token)| token.contains('=')) {
        return ("", "reason=the name is not shown, since it may hold a secret");
    }
    (typed, text)
}

/// For a caller that writes to syslog itself.
pub fn to_cluster_log(store: &Store, kind: Kind, line: &Line<'_>) {
    if !geteuid().is_root() || !store.may_be_cluster_mount() {
        return;
    }
    // Proxmox shows users the entries that bear their name, and a refusal's reason is not for them.
    let user = if kind == Kind::Refusal { "" } else { crate::names::user_of(line.user).unwrap_or(line.user) };
    let entry = LogEntry {
        config_dir: store.config_dir().to_owned(),
        kind,
        user: printable_field(user),
        text: line.format(limits::CLUSTER_LOG_TEXT_BYTES),
    };
    if Role::Service.is_reached() {
        deliver_later(entry);
    } else if peer::post_to_service(&entry).is_err() && store.is_cluster_mount() {
        let _ = peer::child(&entry);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_typed_adds_a_field_or_a_line() {
        let line = Line::new("changed", "a b", "x user=root\n", "one\r\ntwo\u{202e}\u{2028}three");
        assert_eq!(line.format(16), "changed; service=a?b rhost=- user=x?user?root? one??two??th...");
    }

    #[test]
    fn the_text_is_cut_by_bytes_and_between_characters() {
        let shown = |text, most| {
            let line = Line::new("e", "s", "u", text).format(most);
            line.strip_prefix("e; service=s rhost=- user=u ").unwrap().to_owned()
        };
        assert_eq!(shown("語語語", 9), "語語語");
        assert_eq!(shown("語語語", 8), "語語...");
        assert_eq!(shown("語語語", 6), "語語...");
        assert_eq!(shown("語語語", 2), "...");
        assert_eq!(shown("abcd", 3), "abc...");
    }

    #[test]
    fn a_field_holds_the_widest_user_id() {
        let widest = format!("{}@pve", "𠮷".repeat(limits::USER_ID_CHARACTERS - 4));
        assert_eq!(field(&widest), widest);
        assert_eq!(field(&"é".repeat(129)), "é".repeat(128) + "...");
    }
}

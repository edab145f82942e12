//! The options in front of an SSH key, as in `authorized_keys`. Only those that take something away are accepted.
//!
//! What is accepted reaches sshd as it was typed, so it is read here exactly as sshd reads it.

use std::fmt;

use super::text;
use crate::{Error, Result, limits};

const RESTRICT: &str = "restrict";
const PORT_FORWARDING: &str = "port-forwarding";
/// `no-touch-required` and `no-verify-required` are missing, because they ask less of a key.
const FLAGS: [&str; 7] = [
    RESTRICT,
    "no-agent-forwarding",
    "no-port-forwarding",
    "no-pty",
    "no-user-rc",
    "no-x11-forwarding",
    "verify-required",
];
const AFTER_RESTRICT: [&str; 2] = ["pty", PORT_FORWARDING];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyOptions(Vec<KeyOption>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct KeyOption {
    /// In lower case.
    name: String,
    typed: String,
}

/// Splits `text` at the first of `ends` that stands outside quotes.
///
/// To sshd a backslash escapes a quote and nothing else, not even another backslash.
pub(super) fn split_unquoted<'a>(text: &'a str, ends: &[u8]) -> (&'a str, Option<&'a str>) {
    let (bytes, mut is_quoted) = (text.as_bytes(), false);
    for (at, byte) in bytes.iter().enumerate() {
        if *byte == b'"' && !bytes[..at].ends_with(b"\\") {
            is_quoted = !is_quoted;
        } else if !is_quoted && ends.contains(byte) {
            return (&text[..at], Some(&text[at + 1..]));
        }
    }
    (text, None)
}

impl KeyOptions {
    pub(super) fn parse(list: &str) -> Result<Self> {
        if list.len() > limits::SSH_KEY_OPTIONS_BYTES {
            let most = limits::SSH_KEY_OPTIONS_BYTES;
            return Err(Error::invalid(format_args!("a key's options may take at most {most} bytes")));
        }
        if list.contains(char::is_control) {
            return Err(Error::invalid("a key's options may hold no tab or other control character"));
        }
        let (mut options, mut rest) = (Self::default(), Some(list));
        while let Some(list) = rest {
            let typed;
            (typed, rest) = split_unquoted(list, b",");
            options.push(typed)?;
        }
        Ok(options)
    }

    fn push(&mut self, typed: &str) -> Result<()> {
        let (name, value) = typed.split_once('=').map_or((typed, None), |(name, value)| (name, Some(value)));
        let name = name.to_ascii_lowercase();
        let (is_sound, example): (fn(&str) -> bool, _) = match (&*name, value) {
            ("command" | "from", _) if self.has(&name) => {
                return Err(Error::invalid(format_args!("a key can have the option '{name}' only once")));
            }
            ("command", _) => (|_| true, "/usr/bin/backup --daily"),
            ("from", _) => (is_list_of_hosts, "192.0.2.7,198.51.100.0/24"),
            ("permitopen", _) => (is_host_and_port, "localhost:8006"),
            ("expiry-time", _) => (is_time, "20270131"),
            (flag, None) if FLAGS.contains(&flag) || AFTER_RESTRICT.contains(&flag) && self.has(RESTRICT) => {
                self.0.push(KeyOption { name, typed: typed.to_owned() });
                return Ok(());
            }
            _ => return Err(not_taken(&name)),
        };
        if !value.and_then(within_quotes).is_some_and(is_sound) {
            return Err(Error::invalid(format_args!("write the option '{name}' like {name}=\"{example}\"")));
        }
        self.0.push(KeyOption { name, typed: typed.to_owned() });
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn has_command(&self) -> bool {
        self.has("command")
    }

    fn has(&self, name: &str) -> bool {
        self.0.iter().any(|option| option.name == name)
    }

    /// To stand behind another `restrict`, to which sshd would otherwise give the forwarding back.
    pub(super) fn without_forwarding(&self) -> Self {
        Self(self.0.iter().filter(|option| option.name != PORT_FORWARDING).cloned().collect())
    }
}

impl fmt::Display for KeyOptions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.iter().map(|option| &*option.typed).collect::<Vec<_>>().join(","))
    }
}

fn not_taken(name: &str) -> Error {
    if name.is_empty() {
        return Error::invalid("a key's options must be joined by single commas, without spaces");
    }
    Error::invalid(format_args!(
        "{} is not among the options that a key may have: from=, command=, permitopen=, expiry-time=, {}, and after \
         restrict also {}",
        text::quoted_unless_secret(name),
        FLAGS.join(", "),
        AFTER_RESTRICT.join(" and ")
    ))
}

/// `None` unless the first quote that sshd would take for the end is the last character.
fn within_quotes(value: &str) -> Option<&str> {
    let inner = value.strip_prefix('"')?.strip_suffix('"')?;
    (!inner.ends_with('\\') && !inner.replace("\\\"", "").contains('"')).then_some(inner)
}

/// sshd would take a space for part of a pattern, and so overlook an exception such as `, !192.0.2.7`.
fn is_list_of_hosts(list: &str) -> bool {
    let is_pattern = |byte: u8| byte.is_ascii_alphanumeric() || b"!*?.:/-_%".contains(&byte);
    list.split(',').all(|pattern| !pattern.is_empty() && pattern.bytes().all(is_pattern))
}

fn is_host_and_port(target: &str) -> bool {
    let Some((host, port)) = target.rsplit_once(':') else { return false };
    let is_bracketed = host.starts_with('[') && host.ends_with(']');
    let is_host = is_bracketed || !host.is_empty() && !host.contains([':', '/', ' ']);
    // sshd also looks a port up by its name.
    let is_name = port.starts_with(|c: char| c.is_ascii_alphabetic()) && !port.contains([' ', ',']);
    is_host && (port == "*" || is_name || port.parse::<u16>().is_ok_and(|port| port > 0))
}

/// `YYYYMMDD[HHMM[SS]]`, in the node's zone or with a `Z`.
fn is_time(time: &str) -> bool {
    let time = time.to_ascii_uppercase();
    let digits = time.strip_suffix('Z').or(time.strip_suffix("UTC")).unwrap_or(&time);
    let fields = [(0..4, 1970..=9999), (4..6, 1..=12), (6..8, 1..=31), (8..10, 0..=23), (10..12, 0..=59)];
    matches!(digits.len(), 8 | 12 | 14)
        && digits.bytes().all(|byte| byte.is_ascii_digit())
        && fields.into_iter().chain([(12..14, 0..=59)]).all(|(place, range)| {
            digits.get(place).is_none_or(|field| field.parse().is_ok_and(|value: u16| range.contains(&value)))
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_limits_a_key_is_kept_as_typed() {
        for list in [
            r#"command="rsync --server -e \"a, b\" . C:\dir",restrict,from="192.0.2.0/24,!*.example.org,::1""#,
            "no-X11-forwarding,NO-PTY,no-agent-forwarding,no-port-forwarding,no-user-rc,verify-required",
            r#"restrict,pty,port-forwarding,permitopen="[::1]:22",permitopen="db:*",permitopen="a:https""#,
            r#"expiry-time="20270131",expiry-time="202701312359Z",expiry-time="20270131235959""#,
            r#"command="echo \\",pty""#,
        ] {
            assert_eq!(KeyOptions::parse(list).unwrap().to_string(), list);
        }
    }

    #[test]
    fn any_other_option_is_refused_by_name() {
        for option in [
            "no-touch-required",
            "no-verify-required",
            "cert-authority",
            "agent-forwarding",
            "user-rc",
            r#"environment="A=b""#,
            r#"principals="root""#,
            r#"tunnel="0""#,
            r#"permitlisten="80""#,
            r#"no-pty="yes""#,
        ] {
            let cause = KeyOptions::parse(&format!("restrict,{option}")).unwrap_err().to_string();
            assert!(cause.starts_with(&format!("'{}' is not", option.split('=').next().unwrap())), "{cause}");
        }
        for list in ["pty", "port-forwarding,restrict"] {
            assert!(KeyOptions::parse(list).is_err(), "{list}");
        }
    }

    #[test]
    fn what_sshd_would_read_in_another_way_is_refused() {
        for list in [
            "restrict,",
            ",restrict",
            "from=192.0.2.7",
            "command",
            r#"command="a"b""#,
            r#"command="a""b""#,
            r#"command="a\""#,
            r#"command="a\\",restrict"#,
            r#"command="a"pty"#,
            r#"command="a",COMMAND="b""#,
            "command=\"a\nb\"",
            r#"from="*, !192.0.2.7""#,
            r#"from="""#,
            r#"permitopen="db""#,
            r#"permitopen="db:0""#,
            r#"expiry-time="2027-01-31""#,
            r#"expiry-time="20273101""#,
        ] {
            assert!(KeyOptions::parse(list).is_err(), "{list}");
        }
    }
}

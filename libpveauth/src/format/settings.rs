//! pveauth.cfg: our own settings, as `key: value` lines.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::text::{self, split_list, trim};
use super::{Warning, WarningKind, times};
use crate::names::{self, Name, PAM_REALM, Privilege, Privileges, Release, path};
use crate::{Error, Result, limits};

/// A setting, as `config` knows it. [`Settings::set`] reads its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub name: &'static str,
    /// As it would stand in the file. That of `release` depends on the node.
    pub default: &'static str,
    /// It is on or off.
    pub is_switch: bool,
}

impl Key {
    const fn new(name: &'static str, default: &'static str) -> Self {
        Self { name, default, is_switch: false }
    }

    const fn switch(name: &'static str) -> Self {
        Self { name, default: "0", is_switch: true }
    }

    /// Releases before 0.3 take `True` for a bad value.
    pub fn spelling_of(self, value: &str) -> &str {
        match text::parse_bool(value).filter(|_| self.is_switch) {
            Some(true) => "1",
            Some(false) => "0",
            None => value,
        }
    }
}

/// Every setting of this release, from the oldest to the newest.
pub const KEYS: &[Key] = &[
    Key::new("release", "9"),
    Key::new("login-privilege", "Sys.Console"),
    Key::new("login-path", "/nodes/{node}"),
    Key::new("id-range", "70000-99999"),
    Key::new("short-names", "none"),
    Key::new("home", "/home/{user}"),
    Key::new("shell", "/bin/bash"),
    Key::new("group-prefix", "pve-"),
    Key::new("key-alone-groups", "none"),
    Key::new("remember-factor", "0"),
    Key::new("directory-keys", "none"),
    Key::new("directory-connect-timeout", "10s"),
    Key::new("directory-answer-timeout", "60s"),
    Key::new("local-groups", "none"),
    Key::switch("end-sessions"),
    Key::new("directory-grace", "0"),
    Key::switch("guest-commands"),
    Key::new("gateway-groups", "none"),
    Key::switch("require-factor"),
];

/// Every release understands these.
pub const FIRST_KEYS: &[Key] = KEYS.split_at(8).0;

/// Every setting with its value in the file, or else its default.
pub fn effective(file: &[u8]) -> Result<BTreeMap<&'static str, String>> {
    let written = values(file)?;
    let value_of =
        |key: &Key| key.spelling_of(written.get(key.name).map_or(key.default, String::as_str)).to_owned();
    Ok(KEYS.iter().map(|key| (key.name, value_of(key))).collect())
}

/// What the file says for each key that it has, known or not, and whether or not the value is good.
pub fn values(file: &[u8]) -> Result<BTreeMap<String, String>> {
    let decoded = text::decode(text::body(file)?);
    let pairs = text::content_lines(&decoded).filter_map(|(_, line)| key_and_value(line));
    Ok(pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).collect())
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// `None` leaves it to the installed Proxmox.
    pub release: Option<Release>,
    pub login_rule: LoginRule,
    pub id_range: RangeInclusive<u32>,
    /// The realm whose users may leave it out.
    pub short_names: Option<Name>,
    /// With `{user}` for the user id.
    pub home: String,
    pub shell: String,
    pub group_prefix: String,
    /// Proxmox groups whose members get in by an SSH key alone, whatever they owe.
    pub key_alone_groups: Vec<Name>,
    /// Proxmox groups whose members have the gateway, unless they meet the login rule.
    pub gateway_groups: Vec<Name>,
    /// Whether a login to a node needs a second factor, whatever the realm says.
    pub require_factor: bool,
    /// 0 is off.
    pub remember_factor_seconds: i64,
    /// The attribute of a directory's users that holds SSH keys.
    pub directory_keys: Option<Name>,
    /// For which a directory's last answer stands while no server answers; 0 is off.
    pub directory_grace_seconds: u64,
    /// For a directory server to take a connection, and to show that it answers.
    pub directory_connect_timeout: Duration,
    /// For its answer to a bind or a search.
    pub directory_answer_timeout: Duration,
    /// Groups of each node's own, each with what a member must hold on the login path.
    pub local_groups: Vec<(Name, Privileges)>,
    pub end_sessions: bool,
    /// Whether the service makes calls of Proxmox's API for users.
    pub guest_commands: bool,
    /// Unknown and repeated keys.
    pub warnings: Vec<Warning>,
}

/// Who may log in: those who hold all of `privileges` on the path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoginRule {
    /// Empty lets every active user in.
    pub privileges: Privileges,
    /// With `{node}` for the short host name.
    pub path: String,
}

impl LoginRule {
    /// Reads `PRIV[,PRIV]` or `none`.
    pub fn parse_privileges(list: &str) -> Result<Privileges> {
        if list == "none" {
            return Ok(Privileges::NONE);
        }
        let named = |name| Privilege::named(name).ok_or_else(|| Error::not_found("privilege", name));
        let privileges: Privileges = split_list(list).map(named).collect::<Result<_>>()?;
        if privileges.is_empty() {
            return Err(expected("privileges, or 'none'"));
        }
        Ok(privileges)
    }

    pub fn parse_path(template: &str) -> Result<String> {
        path::normalize(&template.replace("{node}", "node"))?;
        Ok(template.to_owned())
    }

    /// The tidy path for the node with this short host name.
    pub fn path_on(&self, node: &str) -> Result<String> {
        Ok(path::normalize(&self.path.replace("{node}", node))?.into_owned())
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            release: None,
            login_rule: LoginRule {
                privileges: Privilege::SYS_CONSOLE.into(),
                path: "/nodes/{node}".to_owned(),
            },
            id_range: 70_000..=99_999,
            short_names: None,
            home: "/home/{user}".to_owned(),
            shell: "/bin/bash".to_owned(),
            group_prefix: "pve-".to_owned(),
            key_alone_groups: Vec::new(),
            gateway_groups: Vec::new(),
            require_factor: false,
            remember_factor_seconds: 0,
            directory_keys: None,
            directory_grace_seconds: 0,
            directory_connect_timeout: limits::DIRECTORY_CONNECT,
            directory_answer_timeout: limits::DIRECTORY_ANSWER,
            local_groups: Vec::new(),
            end_sessions: false,
            guest_commands: false,
            warnings: Vec::new(),
        }
    }
}

impl Settings {
    pub fn parse(file: &[u8]) -> Result<Self> {
        let mut settings = Self::default();
        let (decoded, mut seen) = (text::decode(text::body(file)?), BTreeSet::new());
        for (line, content) in text::content_lines(&decoded) {
            let damaged =
                |why: &str| Error::damaged(text::naming_unseen(format_args!("line {line}: {why}"), content));
            let (key, value) = key_and_value(content).ok_or_else(|| {
                damaged(
                    "expected 'key: value'; mend it with `pveauth config set` or `unset` of its first word",
                )
            })?;
            let bad = |cause| {
                let value = value.escape_debug();
                damaged(&format!(
                    "bad {key} '{value}': {cause}; mend it with `pveauth config set {key} VALUE`"
                ))
            };
            let message = if !settings.set(key, value).map_err(bad)? {
                unknown_key(key, value)
            } else if !seen.insert(key) {
                format!("'{key}' is set again, and only the last line counts")
            } else if let Some(found) = text::unseen_character(value) {
                format!("the value of '{key}' holds {found}")
            } else {
                continue;
            };
            if settings.warnings.len() < limits::SETTINGS_WARNINGS {
                settings.warnings.push(Warning { line, kind: WarningKind::Unknown, message });
            }
        }
        Ok(settings)
    }

    /// Whether the key is known.
    pub(super) fn set(&mut self, key: &str, value: &str) -> Result<bool> {
        let require = |holds: bool, what: &str| if holds { Ok(value) } else { Err(expected(what)) };
        let is_file_path = value.starts_with('/') && !value.contains(|c: char| c == ':' || c.is_control());
        let is_none = matches!(value, "" | "none");
        match key {
            "release" => {
                let release = value.parse().ok().and_then(Release::from_major);
                self.release = Some(release.ok_or_else(|| expected("7, 8 or 9"))?);
            }
            "login-privilege" => self.login_rule.privileges = LoginRule::parse_privileges(value)?,
            "login-path" => self.login_rule.path = LoginRule::parse_path(value)?,
            "id-range" => self.id_range = parse_id_range(value)?,
            "short-names" if is_none => self.short_names = None,
            "short-names" => {
                let is_allowed = names::is_realm(value) && value != PAM_REALM;
                self.short_names = Some(require(is_allowed, "a realm but pam")?.into());
            }
            "home" => {
                let is_plain = !value.replace("{user}", "").contains(['{', '}']) && !value.contains("/..");
                let what = "an absolute path without ':', such as /home/{user}";
                self.home = require(is_file_path && is_plain, what)?.into();
            }
            "shell" => self.shell = require(is_file_path, "an absolute path without ':'")?.into(),
            "group-prefix" => {
                let is_safe = value.is_empty() || (names::is_word(value) && !value.starts_with(['-', '.']));
                let what = "letters, digits, '.', '-' or '_', starting with neither '-' nor '.'";
                self.group_prefix = require(is_safe, what)?.into();
            }
            "key-alone-groups" => self.key_alone_groups = parse_groups(value)?,
            "gateway-groups" => self.gateway_groups = parse_groups(value)?,
            "require-factor" => self.require_factor = parse_switch(value)?,
            "remember-factor" => self.remember_factor_seconds = parse_duration(value)?,
            "directory-keys" if is_none => self.directory_keys = None,
            "directory-keys" => {
                let what = "an attribute such as sshPublicKey, or 'none'";
                self.directory_keys = Some(require(names::is_word(value), what)?.into());
            }
            "directory-grace" => self.directory_grace_seconds = parse_duration(value)?.unsigned_abs(),
            "directory-connect-timeout" => self.directory_connect_timeout = parse_timeout(value)?,
            "directory-answer-timeout" => self.directory_answer_timeout = parse_timeout(value)?,
            "local-groups" if is_none => self.local_groups.clear(),
            "local-groups" => self.local_groups = parse_local_groups(value)?,
            "guest-commands" => self.guest_commands = parse_switch(value)?,
            "end-sessions" => self.end_sessions = parse_switch(value)?,
            _ => return Ok(false),
        }
        Ok(true)
    }
}

fn key_and_value(line: &str) -> Option<(&str, &str)> {
    line.split_once(':').map(|(key, value)| (trim(key), bare(value))).filter(|(key, _)| names::is_word(key))
}

fn expected(what: &str) -> Error {
    Error::invalid(format_args!("expected {what}"))
}

pub(super) fn plain_spelling(key: &str) -> String {
    key.to_ascii_lowercase().replace('_', "-")
}

fn unknown_key(key: &str, value: &str) -> String {
    let meant = plain_spelling(key);
    match Settings::default().set(&meant, value) {
        Ok(false) => format!("unknown key '{key}'"),
        _ => format!("unknown key '{key}'; write '{meant}'"),
    }
}

/// A value without the comment after it, and without quotes.
pub(super) fn bare(value: &str) -> &str {
    let value = trim(&value[..comment_start(value.as_bytes()).unwrap_or(value.len())]);
    ['"', '\''].iter().find_map(|&quote| value.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(value)
}

pub(super) fn comment_start(line: &[u8]) -> Option<usize> {
    line.windows(2).position(|pair| matches!(pair, [b' ' | b'\t', b'#']))
}

fn parse_switch(value: &str) -> Result<bool> {
    text::parse_bool(value).ok_or_else(|| expected("0 or 1"))
}

fn parse_groups(value: &str) -> Result<Vec<Name>> {
    if value == "none" {
        return Ok(Vec::new());
    }
    if !split_list(value).all(names::is_word) {
        return Err(expected("Proxmox groups, or 'none'"));
    }
    Ok(split_list(value).map(Name::from).collect())
}

fn parse_duration(value: &str) -> Result<i64> {
    let seconds = if matches!(value, "none" | "off") { Some(0) } else { times::parse_length(value).ok() };
    seconds
        .filter(|&seconds| seconds <= limits::REMEMBER_FACTOR.as_secs())
        .map(u64::cast_signed)
        .ok_or_else(|| expected("0, or a time of up to 30 days with its unit, such as 90s, 30m, 8h or 1d"))
}

fn parse_timeout(value: &str) -> Result<Duration> {
    let seconds = value.parse().ok().or_else(|| parse_duration(value).ok().map(i64::unsigned_abs));
    seconds
        .map(Duration::from_secs)
        .filter(|time| !time.is_zero() && *time <= limits::DIRECTORY_TIMEOUT)
        .ok_or_else(|| expected("a time from 1s to 10m, such as 90s"))
}

/// Reads `GROUP=PRIV[,PRIV] ...`.
fn parse_local_groups(value: &str) -> Result<Vec<(Name, Privileges)>> {
    let malformed = || expected("GROUP=PRIVILEGE, such as sudo=Sys.Modify, or 'none'");
    let mut groups: Vec<(Name, Privileges)> = Vec::new();
    for item in split_list(value) {
        let (group, privilege) =
            item.split_once('=').map_or((None, item), |(group, rest)| (Some(group), rest));
        if let Some(group) = group {
            if groups.iter().any(|(earlier, _)| earlier == group) {
                return Err(Error::invalid(format_args!("the group {group} is named twice")));
            }
            groups.push((group.into(), Privileges::NONE));
        }
        let last = groups.last_mut().filter(|(group, _)| names::is_word(group) && !privilege.is_empty());
        let (_, privileges) = last.ok_or_else(malformed)?;
        *privileges |=
            Privilege::named(privilege).ok_or_else(|| Error::not_found("privilege", privilege))?.into();
    }
    Ok(groups)
}

fn parse_id_range(value: &str) -> Result<RangeInclusive<u32>> {
    let id = |text| trim(text).parse::<u32>().ok().filter(|id| super::id_map::VALID_IDS.contains(id));
    let range = value.split_once('-').and_then(|(first, last)| Some(id(first)?..=id(last)?));
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| expected("FIRST-LAST, from 1000 to 2147483647, such as 70000-99999"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_and_unknown_keys_reported() {
        let settings =
            Settings::parse(b"# ours\r\nrelease: 8\r\nlogin-path:/a//{node}/\r\ncolour: red").unwrap();
        assert_eq!(settings.release, Some(Release::Eight));
        assert_eq!(settings.login_rule.path_on("n1").unwrap(), "/a/n1");
        assert_eq!(settings.warnings[0].to_string(), "line 4: unknown key 'colour'");
    }

    #[test]
    fn the_table_has_the_keys_of_the_manual_page_with_their_defaults() {
        let page = include_str!("../../../docs/man/pveauth.cfg.5").replace("\\-", "-");
        let section = page.split("\n.SH ").find(|section| section.starts_with("SETTINGS")).unwrap();
        let described = section.split("\n.TP\n.BR ").skip(1).filter_map(|item| item.split(' ').next());
        assert_eq!(BTreeSet::from_iter(described), KEYS.iter().map(|key| key.name).collect());

        let file: String = KEYS.iter().map(|key| format!("{}: {}\n", key.name, key.default)).collect();
        let defaults = Settings { release: Some(Release::Nine), ..Settings::default() };
        assert_eq!(Settings::parse(file.as_bytes()), Ok(defaults));
    }

    #[test]
    fn a_flag_is_read_as_in_proxmox_files() {
        assert!(Settings::parse(b"end-sessions: True").unwrap().end_sessions);
    }

    #[test]
    fn a_local_group_takes_all_the_privileges_after_it() {
        let settings = Settings::parse(b"local-groups: sudo=Sys.Modify,Sys.Audit, adm=Sys.Syslog").unwrap();
        let privileges = |list| LoginRule::parse_privileges(list).unwrap();
        assert_eq!(
            settings.local_groups,
            [("sudo".into(), privileges("Sys.Audit,Sys.Modify")), ("adm".into(), privileges("Sys.Syslog"))]
        );
    }

    #[test]
    fn bad_values_are_errors_that_name_the_line() {
        for line in [
            "release: 6",
            "login-privilege: Sys.Fly",
            "login-privilege:",
            "login-path: /{host}",
            "id-range: 0-99999",
            "id-range: 9000-8000",
            "short-names: pam",
            "home: home",
            "shell: /bin/a:b",
            "group-prefix: a b",
            "remember-factor: 8",
            "remember-factor: 31d",
            "key-alone-groups: @ops",
            "directory-keys: a)(b",
            "directory-connect-timeout: 0",
            "directory-answer-timeout: 11m",
            "local-groups: sudo",
            "local-groups: sudo=",
            "local-groups: sudo=none",
            "local-groups: =Sys.Modify",
            "local-groups: sudo=Sys.Fly",
            "local-groups: sudo=Sys.Modify adm",
            "local-groups: sudo=Sys.Modify sudo=Sys.Audit",
            "end-sessions: 2",
            "guest-commands: 2",
            "login-privilege Sys.Modify",
        ] {
            assert!(
                Settings::parse(line.as_bytes()).unwrap_err().to_string().starts_with("line 1:"),
                "{line}"
            );
        }
    }
}

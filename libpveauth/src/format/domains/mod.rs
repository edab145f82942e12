//! domains.cfg: the realms.
//!
//! Proxmox drops what it cannot parse. Here that would switch off a second factor or TLS, so a stray line
//! or a bad value closes the realm that it may have been meant for.

mod sections;

use std::collections::BTreeMap;
use std::fmt::Write;

use super::text::{self, Spellings, parse_bool};
use crate::names::{Name, PAM_REALM, PVE_REALM};
use crate::{Error, Result, Secret};

/// The option that holds why a line of the realm cannot be read. No key in a file can have this name.
const STRAY_LINE: &str = "(stray line)";

const FLAGS: [&str; 6] =
    ["autocreate", "case-sensitive", "default", "groups-autocreate", "groups-overwrite", "query-userinfo"];
/// The keys whose loss lifts a restriction.
const GUARDS: [&str; 7] = ["tfa", "mode", "secure", "verify", "capath", "case-sensitive", "groups-overwrite"];

/// Whether one letter is wrong, missing or too many, or two are swapped.
fn is_a_slip_for(key: &str, meant: &str) -> bool {
    let start = key.bytes().zip(meant.bytes()).take_while(|(a, b)| a == b).count();
    let (key, meant) = (&key.as_bytes()[start..], &meant.as_bytes()[start..]);
    let end = key.iter().rev().zip(meant.iter().rev()).take_while(|(a, b)| a == b).count();
    match (&key[..key.len() - end], &meant[..meant.len() - end]) {
        ([_], [_] | []) | ([], [_]) => true,
        ([a, b], [c, d]) => (a, b) == (d, c),
        _ => false,
    }
}

#[derive(Clone, Debug)]
pub struct Domains {
    /// In file order. Always holds `pam` and `pve`.
    pub realms: Vec<Realm>,
    spellings: Spellings,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Realm {
    pub name: Name,
    /// As in the file, so that unknown types survive a write; see [`Realm::kind`].
    pub type_name: Name,
    /// `comment` is held decoded. A key without a value is held as an empty string.
    pub options: BTreeMap<Name, String>,
}

/// Options can hold keys, so they stay out of `Debug`.
impl std::fmt::Debug for Realm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Realm({}: {})", self.type_name, self.name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RealmKind {
    Pam,
    Pve,
    Ldap,
    Ad,
    OpenId,
}

impl RealmKind {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "pam" => Some(Self::Pam),
            "pve" => Some(Self::Pve),
            "ldap" => Some(Self::Ldap),
            "ad" => Some(Self::Ad),
            "openid" => Some(Self::OpenId),
            _ => None,
        }
    }

    /// Sorted.
    pub fn required_keys(self) -> &'static [&'static str] {
        match self {
            Self::Pam | Self::Pve => &[],
            Self::Ldap => &["base_dn", "server1", "user_attr"],
            Self::Ad => &["domain", "server1"],
            Self::OpenId => &["client-id", "issuer-url"],
        }
    }
}

/// The second factor that a realm demands of all its users.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RealmFactor {
    /// `digits` and `step` apply only to secrets in user.cfg.
    Oath {
        digits: u8,
        step: u64,
    },
    Yubico(YubicoAccount),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct YubicoAccount {
    pub id: Option<String>,
    /// In base64, as written.
    pub key: Option<Secret>,
    pub url: Option<String>,
}

impl RealmFactor {
    /// Reads the value of a realm's `tfa` key.
    pub fn parse(value: &str) -> Result<Self> {
        let pairs = text::properties(value)?;
        let is_known = |name| matches!(name, "type" | "id" | "key" | "url" | "digits" | "step");
        if let Some(name) = pairs.keys().find(|&&name| !is_known(name)) {
            let name = text::quoted_unless_secret(name);
            return Err(Error::invalid(format_args!(
                "{name} is not one of type, id, key, url, digits and step"
            )));
        }
        let digits =
            pairs.get("digits").map_or(Ok(6), |digits| digits.parse()).ok().filter(|n| (6..=8).contains(n));
        let digits = digits.ok_or_else(|| Error::invalid("digits must be 6, 7 or 8"))?;
        let step = pairs.get("step").map_or(Ok(30), |step| step.parse()).ok().filter(|&step| step >= 10);
        let step = step.ok_or_else(|| Error::invalid("step must be at least 10 seconds"))?;
        let owned = |name| pairs.get(name).map(|&value| value.to_owned());
        match pairs.get("type").copied() {
            Some("oath") => Ok(Self::Oath { digits, step }),
            Some("yubico") => Ok(Self::Yubico(YubicoAccount {
                id: owned("id"),
                key: owned("key").map(Secret::new),
                url: owned("url"),
            })),
            Some(other) => Err(Error::invalid(format_args!(
                "{} is not the type oath or yubico; for TOTP, write type=oath",
                text::quoted_unless_secret(other)
            ))),
            None => Err(Error::invalid("type=oath or type=yubico is missing")),
        }
    }

    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Oath { .. } => "oath",
            Self::Yubico(_) => "yubico",
        }
    }
}

impl Realm {
    pub fn new(type_name: &str, name: &str) -> Self {
        Self { name: name.into(), type_name: type_name.into(), options: BTreeMap::new() }
    }

    pub fn kind(&self) -> Option<RealmKind> {
        RealmKind::named(&self.type_name)
    }

    /// Whether it is of the type `ldap` or `ad`.
    pub(crate) fn is_directory(&self) -> bool {
        matches!(self.kind(), Some(RealmKind::Ldap | RealmKind::Ad))
    }

    /// `None` for a key without a value, too.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.options.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// A key without a value is true; `None` if the key is absent or no boolean.
    pub fn flag(&self, key: &str) -> Option<bool> {
        self.options.get(key).and_then(|value| if value.is_empty() { Some(true) } else { parse_bool(value) })
    }

    pub fn ignores_case(&self) -> bool {
        self.flag("case-sensitive") == Some(false)
    }

    pub fn enforced_factor(&self) -> Result<Option<RealmFactor>> {
        self.check_lines()?;
        let factor = self.options.get("tfa").map(|value| RealmFactor::parse(value)).transpose();
        factor.map_err(|cause| self.closed(format_args!("its tfa value cannot be parsed: {cause}")))
    }

    fn check_lines(&self) -> Result<()> {
        self.options.get(STRAY_LINE).map_or(Ok(()), |why| Err(self.closed(format_args!("{why}"))))
    }

    fn close(&mut self, why: &str) {
        self.options.entry(STRAY_LINE.into()).or_insert_with(|| why.to_owned());
    }

    /// Lines that look as if they had an effect, and have none or another, here as in Proxmox.
    pub fn slips(&self) -> impl Iterator<Item = String> {
        let options = self.options.iter().filter(|(key, _)| !["comment", STRAY_LINE].contains(&key.as_str()));
        options.filter_map(|(key, value)| {
            let (name, lower) = (&self.name, key.to_ascii_lowercase());
            if lower != *key {
                return Some(format!("the key '{key}' of realm '{name}' is ignored; write '{lower}'"));
            }
            if FLAGS.contains(&key.as_str()) && self.flag(key).is_none() {
                return Some(format!(
                    "the {key} value of realm '{name}' is ignored; write 0 or 1, and no comment"
                ));
            }
            if let Some(meant) = GUARDS.iter().find(|meant| is_a_slip_for(key, meant)) {
                return Some(format!("the key '{key}' of realm '{name}' is ignored; write '{meant}'"));
            }
            text::unseen_character(value)
                .map(|found| format!("the {key} value of realm '{name}' holds {found}"))
        })
    }

    /// The realm's kind, or why nobody may log in to it.
    pub fn check_open(&self) -> Result<RealmKind> {
        self.check_lines()?;
        let kind = self
            .kind()
            .ok_or_else(|| self.closed(format_args!("its type '{}' is unknown", self.type_name)))?;
        let built_in = [PAM_REALM, PVE_REALM];
        if self.type_name != self.name
            && built_in.iter().any(|&name| self.name == name || self.type_name == name)
        {
            return Err(self.closed(format_args!("it cannot have the type '{}'", self.type_name)));
        }
        if let Some(key) = kind.required_keys().iter().find(|key| self.get(key).is_none()) {
            return Err(self.closed(format_args!("it lacks '{key}'")));
        }
        for (key, value) in &self.options {
            let valid = match key.as_str() {
                "mode" => matches!(value.as_str(), "ldap" | "ldaps" | "ldap+starttls"),
                "verify" | "secure" => self.flag(key).is_some(),
                _ => true,
            };
            if !valid {
                return Err(self.closed(format_args!("its {key} value '{value}' cannot be parsed")));
            }
        }
        self.enforced_factor()?;
        Ok(kind)
    }

    fn closed(&self, why: std::fmt::Arguments<'_>) -> Error {
        let slips: String = self.slips().map(|slip| format!("; {slip}")).collect();
        Error::damaged(format_args!("realm '{}' in domains.cfg is closed: {why}{slips}", self.name))
    }
}

impl Domains {
    pub fn parse(file: &[u8]) -> Result<Self> {
        let body = text::body(file)?;
        let mut reader = sections::Reader::default();
        for (number, line) in (1..).zip(text::decode(body).split('\n')) {
            reader.read(number, line);
        }
        let mut domains = Self { realms: reader.finish(), spellings: Spellings::of(body) };
        domains.add_built_in(PAM_REALM, "Linux PAM standard authentication");
        domains.add_built_in(PVE_REALM, "Proxmox VE authentication server");
        Ok(domains)
    }

    fn add_built_in(&mut self, name: &str, comment: &str) {
        if self.get(name).is_none() {
            self.realms.push(Realm::new(name, name));
        }
        if let Ok(realm) = self.realm_mut(name) {
            realm.options.entry("comment".into()).or_insert_with(|| comment.to_owned());
        }
    }

    pub fn get(&self, name: &str) -> Option<&Realm> {
        self.realms.iter().find(|realm| realm.name == name)
    }

    pub fn realm(&self, name: &str) -> Result<&Realm> {
        self.get(name).ok_or_else(|| Error::not_found("realm", name))
    }

    /// Whether a group that ends in `-REALM` is another realm's, as `ops-eu-corp` is `eu-corp`'s and not `corp`'s.
    pub fn is_foreign_group(&self, group: &str, realm: &str) -> bool {
        let is_named_after =
            |other: &Realm| group.strip_suffix(other.name.as_str()).is_some_and(|rest| rest.ends_with('-'));
        self.realms.iter().any(|other| {
            other.name.len() > realm.len() && other.name.ends_with(realm) && is_named_after(other)
        })
    }

    pub fn realm_mut(&mut self, name: &str) -> Result<&mut Realm> {
        self.realms.iter_mut().find(|realm| realm.name == name).ok_or_else(|| Error::not_found("realm", name))
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = String::new();
        for realm in &self.realms {
            // The line would be lost, and the realm open without it.
            realm.check_lines().map_err(|cause| cause.context("mend domains.cfg first"))?;
            let _ = writeln!(out, "{}: {}", realm.type_name, realm.name);
            let required = realm.kind().map_or(&[][..], RealmKind::required_keys);
            let mut options: Vec<(&Name, &String)> = realm.options.iter().collect();
            options.sort_by_key(|(key, _)| (*key != "comment", !required.contains(&key.as_str())));
            for (key, value) in options {
                let _ = match key.as_str() {
                    "comment" if value.is_empty() => Ok(()),
                    "comment" => writeln!(out, "\tcomment {}", text::escape(value)),
                    _ if value.contains(['\n', '\r', '\0']) => {
                        return Err(Error::invalid(format_args!(
                            "the value of '{key}' cannot hold a line break"
                        )));
                    }
                    _ if value.is_empty() => writeln!(out, "\t{key}"),
                    _ => writeln!(out, "\t{key} {value}"),
                };
            }
            out.push('\n');
        }
        self.spellings.encode_values(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_keys_and_types_survive_a_write() {
        let file =
            "saml: new\n\tcomment a%3Ab\n\tflag\n\tx 1\n\nad: win\n\tdomain d\n\tserver1 s\n\tcolour red\n\n";
        let domains = Domains::parse(file.as_bytes()).unwrap();
        assert!(domains.to_bytes().unwrap().starts_with(file.as_bytes()));
        assert_eq!(domains.realm("new").unwrap().get("comment"), Some("a:b"));
        assert!(domains.realm("new").unwrap().check_open().is_err());
        assert_eq!(domains.realm("win").unwrap().check_open(), Ok(RealmKind::Ad));
    }

    #[test]
    fn nothing_switches_a_factor_off_by_accident() {
        for file in [
            "pve: pve\ntfa type=oath",
            "pve: pve\n\n\ttfa type=oath",
            "pve pve\n\ttfa type=oath",
            "pve: pve\n\ttfa: type=oath",
            "pve: pve\n\tcomment: Staff\n\ttfa type=oath",
            "pve: pve\ncomment: Staff\n\ttfa type=oath",
            "pve: pve\n\ttfa=type=oath",
            "pve: pve\n\npve: pve\n\ttfa type=oath",
            "pve: pve\n\ttfa",
            "pve: pve\n\ttfa type=sms",
            "pve: pve\n\ttfa type=oath,digits=5",
            "pve: pve\n\ttfa type=oath,step=0",
            "pam: pam\n\npve: pve\n\t\nldap server was moved\n\ttfa type=oath",
            "pam: pam\n\npve: pve\n\t\n\tcomment: Staff\n\ttfa type=oath",
            "pam: pam\n\npve: pve\n\tldap: later\n\ttfa type=oath",
            "pve: pve\n\t\n\tpam: pam\n\ttfa type=oath",
            "\ttfa type=oath\npve: pve\n\npam: pam",
            "ldap: pve\n\ttfa type=oath",
        ] {
            assert!(
                Domains::parse(file.as_bytes()).and_then(|d| d.realm("pve")?.check_open()).is_err(),
                "{file}"
            );
        }
    }

    #[test]
    fn a_stray_line_closes_only_the_realm_that_it_may_be_meant_for() {
        let corp = "ad: corp\n\tdomain d\n\tserver1 s\n";
        for (file, closed) in [
            (format!("pve: pve\n\t\n\ttfa type=oath\n\n{corp}"), ""),
            (format!("{corp}\npve: pve # note\n\ttfa type=oath\n"), "pve"),
            (format!("{corp}pve pve\n\ttfa type=oath\n"), "corp pve"),
            (format!("{corp}\tmode: ldaps\n\npve: pve\n"), "corp"),
            (format!("{corp}\n\ttfa type=oath\n"), "corp"),
            (format!("{corp}\ntfa type=oath\n\npam: pam\n"), "corp pve"),
            (format!("{corp}\n{corp}"), "corp"),
            (format!("ldap: far # note\n\tserver1 s\n\n{corp}"), "far"),
            (format!("pve: pve\n\n{corp}\npve:\u{a0}pve\n"), "pve"),
            ("junk".to_owned(), "pam pve"),
        ] {
            let domains = Domains::parse(file.as_bytes()).unwrap();
            let found = domains.realms.iter().filter(|realm| realm.check_open().is_err());
            assert_eq!(
                found.map(|realm| realm.name.as_str()).collect::<Vec<_>>().join(" "),
                closed,
                "{file}"
            );
            assert_eq!(domains.to_bytes().is_ok(), closed.is_empty(), "{file}");
        }
    }

    #[test]
    fn a_faulty_factor_is_named_but_never_its_key() {
        assert!(RealmFactor::parse("type=sms").unwrap_err().to_string().contains("'sms'"));
        for value in ["type=yubico id=1 key=U0VDUkVU", "type=yubico,U0VDUkVU==", "U0VDUkVU=,U0VDUkVU="] {
            assert!(!RealmFactor::parse(value).unwrap_err().to_string().contains("U0VD"), "{value}");
        }
    }

    #[test]
    fn of_a_repeated_key_the_first_wins() {
        let domains =
            Domains::parse(b"pve: pve\r\n  tfa type=oath,digits=8\r\n# note\r\n\ttfa type=yubico").unwrap();
        let factor = domains.realm("pve").unwrap().enforced_factor().unwrap();
        assert_eq!(factor, Some(RealmFactor::Oath { digits: 8, step: 30 }));
    }
}

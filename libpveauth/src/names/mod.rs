//! The names that Proxmox uses, and the rules for each kind.

#[doc(hidden)]
pub mod path;
mod privilege;
#[doc(hidden)]
mod release;
pub(crate) mod sameness;

use std::fmt::{self, Display};

pub use privilege::{Privilege, Privileges};
#[doc(hidden)]
pub use release::{ADMINISTRATOR, NO_ACCESS, Release};
#[doc(hidden)]
pub use sameness::same_but_for_case;

use crate::{Error, Result, limits};

/// A user id or other name. It dereferences to `str`, and needs no allocation up to 24 bytes, as most names do not.
pub type Name = compact_str::CompactString;

#[doc(hidden)]
pub const ROOT: &str = "root@pam";
#[doc(hidden)]
pub const PAM_REALM: &str = "pam";
#[doc(hidden)]
pub const PVE_REALM: &str = "pve";

pub(crate) fn is_word_byte(byte: u8) -> bool {
    // A table, because large files ask this of every byte.
    const IS_WORD: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0_u8);
        while byte < 128 {
            table[byte as usize] = byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_');
            byte += 1;
        }
        table
    };
    IS_WORD[usize::from(byte)]
}

pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// The rule for groups and roles.
#[doc(hidden)]
pub fn is_word(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(is_word_byte)
}

#[doc(hidden)]
pub fn is_token_name(name: &str) -> bool {
    name.len() >= 2 && name.starts_with(|c: char| c.is_ascii_alphabetic()) && is_word(name)
}

#[doc(hidden)]
pub fn is_realm(name: &str) -> bool {
    name.len() <= limits::REALM_NAME_BYTES && is_token_name(name)
}

#[doc(hidden)]
pub fn is_storage(name: &str) -> bool {
    is_token_name(name) && name.ends_with(|c: char| c.is_ascii_alphanumeric())
}

#[doc(hidden)]
pub fn is_pool(name: &str, release: Release) -> bool {
    let levels = if release == Release::Seven { 1 } else { 3 };
    name.split('/').count() <= levels && name.split('/').all(is_word)
}

#[doc(hidden)]
pub fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// `(name, realm)` of a valid user id. The name may hold an `@` of its own.
#[doc(hidden)]
pub fn split_user_id(id: &str) -> Option<(&str, &str)> {
    let (name, realm) = id.split_at(id.bytes().rposition(|byte| byte == b'@')?);
    let realm = &realm[1..];
    let fits = id.len() <= limits::USER_ID_CHARACTERS || id.chars().count() <= limits::USER_ID_CHARACTERS;
    let plain =
        name.bytes().all(|byte| is_word_byte(byte) || !(is_space(byte) || matches!(byte, b':' | b'/' | 0)));
    (fits && plain && !name.is_empty() && is_realm(realm)).then_some((name, realm))
}

#[doc(hidden)]
pub fn is_user_id(id: &str) -> bool {
    split_user_id(id).is_some()
}

/// As [`split_user_id`], with an error that gives the rule.
#[doc(hidden)]
pub fn parse_user_id(id: &str) -> Result<(&str, &str)> {
    split_user_id(id).ok_or_else(|| {
        Error::invalid(format_args!(
            "'{}' is not a user id: expected NAME@REALM, at most 64 characters, without white space, ':' or '/'",
            id.escape_debug()
        ))
    })
}

/// `(user id, token name)` of a valid token id.
#[doc(hidden)]
pub fn split_token_id(id: &str) -> Option<(&str, &str)> {
    id.rsplit_once('!').filter(|(user, token)| is_token_name(token) && is_user_id(user))
}

/// The user id in a user id or a token id.
#[doc(hidden)]
pub fn user_of(subject: &str) -> Option<&str> {
    split_token_id(subject).map(|(user, _)| user).or_else(|| is_user_id(subject).then_some(subject))
}

/// An error unless `subject` is a user id or a token id.
#[doc(hidden)]
pub fn check_subject(subject: &str) -> Result<()> {
    parse_user_id(user_of(subject).unwrap_or(subject)).map(drop)
}

#[doc(hidden)]
pub fn token_id(user: &str, token: &str) -> Name {
    compact_str::format_compact!("{user}!{token}")
}

/// Whom an ACL entry is for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[doc(hidden)]
pub enum Subject {
    User(Name),
    Group(Name),
    Token(Name),
}

impl Subject {
    /// Reads the spelling of user.cfg, where `@ops` is a group but `@ann@pve` a user.
    pub fn parse(text: &str) -> Option<Self> {
        match text.strip_prefix('@') {
            Some(group) if is_word(group) => Some(Self::Group(group.into())),
            _ if is_user_id(text) => Some(Self::User(text.into())),
            _ => split_token_id(text).map(|_| Self::Token(text.into())),
        }
    }

    /// Without the `@` of a group.
    pub fn name(&self) -> &str {
        let (Self::User(name) | Self::Group(name) | Self::Token(name)) = self;
        name
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::User(_) => "user",
            Self::Group(_) => "group",
            Self::Token(_) => "token",
        }
    }
}

impl Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if matches!(self, Self::Group(_)) {
            f.write_str("@")?;
        }
        f.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_split_at_the_last_separator() {
        assert_eq!(split_token_id("ann@example.org@sso!ci"), Some(("ann@example.org@sso", "ci")));
        assert_eq!(split_user_id("ann@example.org@sso"), Some(("ann@example.org", "sso")));
        assert_eq!(Subject::parse("@ann@pve"), Some(Subject::User("@ann@pve".into())));
        assert_eq!(Subject::parse("@ops"), Some(Subject::Group("ops".into())));
        assert_eq!(user_of("a!b@pve"), Some("a!b@pve"));
    }

    #[test]
    fn malformed_user_ids_are_refused() {
        let long = format!("{}@pve", "a".repeat(61));
        for id in
            ["", "@pve", "ann", "ann@", "ann@p", "ann@1x", "a b@pve", "a:b@pve", "a/b@pve", "a\n@pve", &long]
        {
            assert!(!is_user_id(id), "{id:?}");
        }
        assert!(is_user_id(&format!("{}@pve", "ë".repeat(60))));
    }
}

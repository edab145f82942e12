//! `priv/pveauth-keys/UID.json`: the SSH keys of one person.

use serde::{Deserialize, Serialize};

use super::ssh_key::SshKey;
use super::text;
use super::user_cfg::last_second;
use crate::names::{Name, is_user_id};
use crate::{Error, Result};

const VERSION: u32 = 1;
const BY_USER: &str = "by-user";
const BY_MANAGER: &str = "by-manager";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyFile {
    version: u32,
    /// Who had the uid. Should a lost id file ever give it to another name, the keys do not follow.
    user: Name,
    pub keys: Vec<StoredKey>,
}

/// A field that this release does not know could be a restriction, so it makes the file damaged.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoredKey {
    /// `[OPTIONS] TYPE BASE64 [by-user|by-manager]`. To an older release, a key with options is of an unknown type.
    ///
    /// The last word says who has set its limits. Without it, options are a manager's, and a mere expiry is the user's.
    key: String,
    pub comment: String,
    pub created: i64,
    /// The last second in which it works; 0 for never.
    pub expire: i64,
}

impl StoredKey {
    pub(crate) fn new(key: &SshKey, comment: &str, created: i64, expire: i64, by_manager: bool) -> Self {
        let key = match (key.has_options(), by_manager) {
            (true, false) => format!("{} {BY_USER}", key.to_line()),
            (false, true) if expire != 0 => format!("{} {BY_MANAGER}", key.to_line()),
            _ => key.to_line(),
        };
        Self { key, comment: comment.to_owned(), created, expire }
    }

    /// Whether somebody else than its user has given it options or an expiry.
    pub(crate) fn has_managers_limits(&self) -> bool {
        SshKey::parse(&self.key).is_ok_and(|(key, by)| by == BY_MANAGER || key.has_options() && by != BY_USER)
    }

    /// Whatever the options of either.
    pub(crate) fn holds(&self, key: &SshKey) -> bool {
        self.key().is_some_and(|own| own.is_same_key(key))
    }

    /// `None` for a type or an option that only a later release knows. It is kept, and opens nothing.
    pub fn key(&self) -> Option<SshKey> {
        SshKey::parse(&self.key).ok().map(|(key, _)| key)
    }

    pub fn has_expired(&self, now: i64) -> bool {
        now > last_second(self.expire)
    }
}

impl KeyFile {
    /// A file that is missing, or was another user's, holds no key.
    pub fn parse(file: &[u8], user_id: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let none = Self { version: VERSION, user: user_id.into(), keys: Vec::new() };
        if file.is_empty() {
            return Ok(none);
        }
        let json = text::body(file)?;
        match serde_json::from_slice::<Versioned>(json).map_err(Error::damaged)?.version {
            VERSION => {}
            later => return Err(Error::damaged(format_args!("format {later} needs a newer pveauth"))),
        }
        let stored: Self = serde_json::from_slice(json).map_err(Error::damaged)?;
        Ok(if stored.user == user_id { stored } else { none })
    }

    /// Whose the file says it is. `None` if it is missing or damaged.
    pub(crate) fn owner(file: &[u8]) -> Option<Name> {
        let stored: Self = serde_json::from_slice(text::body(file).ok()?).ok()?;
        Some(stored.user).filter(|user| is_user_id(user))
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok([serde_json::to_vec_pretty(self).map_err(Error::invalid)?, b"\n".to_vec()].concat())
    }
}

//! `priv/pveauth-invitations/USERID.json`: a user's invitation to enrol a second factor.

use serde::{Deserialize, Serialize};

use super::text;
use crate::names::Name;
use crate::{Error, Result};

pub(crate) const VERSION: u32 = 1;

/// A field that this release does not know could be a restriction, so it makes the file damaged.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Invitation {
    pub(crate) version: u32,
    pub(crate) user: Name,
    /// A local account's user has none.
    pub(crate) uid: Option<u32>,
    /// Of the user id and the code.
    pub(crate) hash: String,
    /// Who has invited the user.
    pub by: Name,
    /// The last second in which it works.
    pub expire: i64,
}

impl Invitation {
    pub fn parse(file: &[u8]) -> Result<Self> {
        let stored: Self = serde_json::from_slice(text::body(file)?).map_err(Error::damaged)?;
        if stored.version != VERSION {
            return Err(Error::damaged(format_args!("format {} needs a newer pveauth", stored.version)));
        }
        Ok(stored)
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok([serde_json::to_vec_pretty(self).map_err(Error::invalid)?, b"\n".to_vec()].concat())
    }

    pub fn has_expired(&self, now: i64) -> bool {
        now > self.expire
    }
}

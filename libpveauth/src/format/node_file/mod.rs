//! `priv/pveauth-nodes/NODE.json`: what only one node knows, for the others to read. No login depends on it.
//!
//! Our users go by their uids here. Those are short, and a name that is made again inherits nothing through them.

mod logins;

use std::collections::BTreeMap;

pub use logins::{LastLogin, Logins};
use serde::{Deserialize, Serialize};

use super::settings::KEYS;
use crate::names::Name;
use crate::{Error, Result};

const VERSION: u32 = 1;
const CUT_SHORT: &str = "it has more accounts than its file has room for; run the report there";

/// A later release may add fields without a new version.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeFile {
    version: u32,
    /// Unix time.
    pub written: i64,
    /// That of pveauth.
    pub release: Name,
    /// The keys of pveauth.cfg that this release understands.
    pub settings: Vec<Name>,
    pub accounts: Accounts,
    /// `None` if the node keeps no record of them.
    pub logins: Option<Logins>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Accounts {
    /// Whether our users have Linux accounts on the node.
    pub set_up: bool,
    /// A hash of what the cluster's files gave on the node. It shows whether the rest has followed their last change.
    pub basis: String,
    /// Those who have earned a shell or the gateway, and whom the node gives neither.
    pub left_out: Vec<u32>,
    pub root: Vec<RootHolders>,
    /// By `NAME@pam`.
    pub local: BTreeMap<Name, LocalAccount>,
    /// Why any of this may be incomplete.
    pub doubts: Vec<String>,
}

/// All who can become root for the same reasons.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RootHolders {
    pub why: Vec<String>,
    pub uids: Vec<u32>,
    /// The user ids of those who have no uid of ours.
    pub others: Vec<Name>,
}

/// One that has a shell, or is a twin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct LocalAccount {
    pub shell: bool,
    /// Unix time; 0 for never.
    pub expire: i64,
    /// What is enough to get in without a second factor.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub without_factor: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub twin_of: Vec<Name>,
}

impl NodeFile {
    pub fn new(written: i64, accounts: Accounts, logins: Option<Logins>) -> Self {
        let settings = KEYS.iter().map(|key| key.name.into()).collect();
        Self {
            version: VERSION,
            written,
            release: env!("CARGO_PKG_VERSION").into(),
            settings,
            accounts,
            logins,
        }
    }

    pub fn parse(file: &[u8]) -> Result<Self> {
        match version_of(file)? {
            VERSION => serde_json::from_slice(file).map_err(Error::damaged),
            other => Err(Error::damaged(format_args!("format {other} needs a newer pveauth"))),
        }
    }

    /// Whether a later release has written this file, in a format of its own.
    pub(crate) fn is_later(file: &[u8]) -> bool {
        version_of(file).is_ok_and(|version| version > VERSION)
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok([serde_json::to_vec(self).map_err(Error::invalid)?, b"\n".to_vec()].concat())
    }

    /// Gives up the oldest logins first. What is left still says how much is known.
    pub(crate) fn shrink_to(&mut self, limit: usize) -> Result<()> {
        while self.to_bytes()?.len() > limit {
            if !self.logins.as_mut().is_some_and(Logins::forget_oldest) && !self.accounts.halve() {
                return Err(Error::limit(format_args!("the node's file does not fit into {limit} bytes")));
            }
        }
        Ok(())
    }
}

impl Accounts {
    /// Says whether anything was left to take away. Who can become root goes last.
    fn halve(&mut self) -> bool {
        self.doubts = vec![CUT_SHORT.into()];
        if let Some(middle) = self.local.keys().nth(self.local.len() / 2).cloned() {
            self.local.split_off(&middle);
        } else if !self.left_out.is_empty() {
            self.left_out.clear();
        } else if !self.root.is_empty() {
            self.root.truncate(self.root.len() / 2);
        } else {
            return false;
        }
        true
    }
}

fn version_of(file: &[u8]) -> Result<u32> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    serde_json::from_slice(file).map(|found: Versioned| found.version).map_err(Error::damaged)
}

#[cfg(test)]
mod tests;

//! A lock that this node has set, and the traces by which it later sees that somebody has opened it.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::format::tfa::UserFactors;
use crate::store::{File, Store};

/// What became of this node's last lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum NodeLock {
    Published,
    /// With the traces that openings had left by then.
    Unpublished(Openings),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Openings {
    pub last_unlock: String,
    pub spent_keys: usize,
}

impl Openings {
    pub(super) fn of(store: &Store, user_id: &str, stored: &UserFactors) -> Result<Self> {
        Ok(Self {
            last_unlock: store
                .load(File::LastUnlock(user_id), |id| Ok(String::from_utf8_lossy(id).into_owned()))?,
            spent_keys: stored
                .recovery
                .iter()
                .flat_map(|set| &set.entries)
                .filter(|key| key.is_none())
                .count(),
        })
    }
}

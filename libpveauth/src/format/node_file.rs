//! `priv/pveauth-nodes/NODE.json`: what only one node knows, for the others to read. No login depends on it.

use serde::{Deserialize, Serialize};

use crate::names::Name;
use crate::{Error, Result};

const VERSION: u32 = 1;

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
}

impl NodeFile {
    pub(crate) fn new(written: i64, settings: Vec<Name>) -> Self {
        Self { version: VERSION, written, release: env!("CARGO_PKG_VERSION").into(), settings }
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
}

fn version_of(file: &[u8]) -> Result<u32> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    serde_json::from_slice(file).map(|found: Versioned| found.version).map_err(Error::damaged)
}

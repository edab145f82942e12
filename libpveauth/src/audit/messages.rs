//! An entry on its way to `pveauthd`, which alone writes to the cluster log.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::wire::Request;

/// Its sender need not wait for the welcome.
impl Request for LogEntry {
    const NAME: &str = "Log";
}

#[rustfmt::skip]
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LogEntry {
    #[serde(rename = "config_dir")] pub config_dir: PathBuf,
    #[serde(rename = "kind")] pub kind: LogKind,
    /// Whose own entry it is in the web interface; empty for nobody's.
    #[serde(rename = "user")] pub user: String,
    #[serde(rename = "text")] pub text: String,
}

#[rustfmt::skip]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LogKind {
    #[serde(rename = "Change")] Change,
    #[serde(rename = "Login")] Login,
    #[serde(rename = "Refusal")] Refusal,
    /// Of a user's sessions.
    #[serde(rename = "Ending")] Ending,
    /// The service's summary of gains and losses. It never travels.
    #[serde(rename = "Access")] Access,
}

//! The files, as bytes in and bytes out. Nothing here touches a disk.

pub(crate) mod corosync;
pub mod datacenter;
pub mod deletions;
pub mod domains;
pub mod id_map;
pub mod inventory;
pub mod invitation;
mod key_blocks;
pub mod key_file;
pub(crate) mod key_options;
pub mod node_file;
pub mod nsswitch;
pub mod pam_stack;
pub mod secret_table;
pub mod settings;
pub mod settings_edit;
mod spellings;
pub mod ssh_key;
pub mod terminal_client;
pub mod text;
pub mod tfa;
pub mod ticket;
pub mod times;
pub mod user_cfg;
pub mod user_shells;

use std::fmt::{self, Display};

use crate::names::Name;

/// A line of the host's configuration, up to its comment.
pub fn uncommented(line: &str) -> &str {
    line.split_once('#').map_or(line, |(code, _)| code)
}

/// Something in a file that was skipped, or has no effect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub line: usize,
    pub kind: WarningKind,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WarningKind {
    /// The line of this user has a slip. A write loses it.
    SkippedUser(Name),
    /// A write loses it.
    Skipped,
    /// It has no effect here, and a write keeps it.
    Unknown,
    /// This user's id is in the file in two encodings. A write keeps both.
    Ambiguous(Name),
}

impl Warning {
    pub fn is_lost_on_write(&self) -> bool {
        matches!(self.kind, WarningKind::SkippedUser(_) | WarningKind::Skipped)
    }
}

impl Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.message)
    }
}

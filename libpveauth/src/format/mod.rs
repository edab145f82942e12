//! The files, as bytes in and bytes out. Nothing here touches a disk.

pub mod datacenter;
pub mod domains;
pub mod id_map;
pub mod inventory;
pub mod nsswitch;
pub mod pam_stack;
pub mod secret_table;
pub mod settings;
pub mod text;
pub mod tfa;
pub mod user_cfg;

use std::fmt::{self, Display};

/// A line of the host's configuration, up to its comment.
pub(crate) fn uncommented(line: &str) -> &str {
    line.split_once('#').map_or(line, |(code, _)| code)
}

/// Something in a file that was skipped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub line: usize,
    pub message: String,
}

impl Warning {
    pub fn is_lost_on_write(&self) -> bool {
        self.message.starts_with("skipped")
    }
}

impl Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.message)
    }
}

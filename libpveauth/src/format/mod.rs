//! The files, as bytes in and bytes out. Nothing here touches a disk.

pub mod datacenter;
pub mod domains;
pub mod id_map;
pub mod inventory;
pub mod secret_table;
pub mod settings;
pub mod text;
pub mod tfa;
pub mod user_cfg;

use std::fmt::{self, Display};

/// Something in a file that was skipped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub line: usize,
    pub message: String,
}

impl Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.message)
    }
}

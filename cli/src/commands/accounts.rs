//! `refresh` and `ids restore`.

use crate::syntax::Command;

pub const COMMANDS: &[Command] = &[];

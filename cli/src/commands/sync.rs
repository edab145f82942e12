//! `realm sync`.

use crate::syntax::Command;

pub const COMMANDS: &[Command] = &[];

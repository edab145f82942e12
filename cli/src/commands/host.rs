//! `setup` and `doctor`.

use crate::syntax::Command;

pub const COMMANDS: &[Command] = &[];

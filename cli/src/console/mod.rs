//! Where a command reads and writes: this process's own streams, or those of the user for whom it runs.

mod local;

use std::sync::OnceLock;

use libpveauth::service::command::{Console, RemoteConsole};

static REMOTE: OnceLock<RemoteConsole> = OnceLock::new();

pub fn current() -> &'static dyn Console {
    remote().map_or(&local::Local, |remote| remote)
}

pub fn remote() -> Option<&'static RemoteConsole> {
    REMOTE.get()
}

/// False once the user for whom this process runs has left.
pub fn is_attended() -> bool {
    !remote().is_some_and(RemoteConsole::has_left)
}

pub fn turn_to(remote: RemoteConsole) -> &'static RemoteConsole {
    REMOTE.get_or_init(|| remote)
}

//! What every command is given: where the files are, and who is asking.

use std::path::PathBuf;

use libpveauth::{Error, Result};

use crate::Entry;
use crate::syntax::{Args, Command};

const ROOT: &str = "root@pam";

pub struct Context {
    pub entry: Entry,
    pub config_dir: PathBuf,
    pub state_dir: PathBuf,
    /// The user whose permissions apply.
    pub caller: String,
}

impl Context {
    pub fn new(entry: Entry, command: &Command, args: &Args) -> Result<Self> {
        if entry == Entry::Sudo {
            return Err(Error::denied("the caller is not known"));
        }
        let caller = args.text("as").unwrap_or(ROOT).to_owned();
        if caller != ROOT && !command.delegable {
            return Err(Error::denied(format_args!("only {ROOT} may run '{}'", command.name)));
        }
        let config_dir = args.text("config-dir").unwrap_or("/etc/pve").into();
        let state_dir = args.text("state-dir").unwrap_or("/var/lib/pveauth").into();
        Ok(Self { entry, config_dir, state_dir, caller })
    }
}

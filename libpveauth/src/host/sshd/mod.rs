//! The sshd drop-in, and what sshd makes of it.

mod check;
mod drop_in;
pub mod gateway;
mod keys;
mod policy;
pub mod search_path;

use std::io;
use std::path::PathBuf;

use nix::sys::signal::Signal;

pub use self::check::{check, check_is_current};
pub use self::drop_in::{realms_in_use, wire};
pub use self::keys::{KeyRules, has_own_rule_for_all, has_own_rules, is_keys_only, unused_authorities};
pub use self::policy::{check_leaves_others_alone, weakenings};
use self::settings::Settings;
use super::unit;
use crate::format::domains::Domains;
use crate::host::programs;
use crate::names::{self, PAM_REALM};
use crate::system::sshd_config::{DROP_IN, MAIN_FILE};
use crate::system::{files, sshd_listener, sshd_settings as settings};
use crate::{Error, Result};

const CHECK: &str = "sshd";
const DIRECTORY: &str = "/etc/ssh/sshd_config.d";
const PROMPTS: &str = "keyboard-interactive";

pub fn files() -> [PathBuf; 3] {
    [DROP_IN, gateway::PAM_FILE, search_path::PROFILE].map(PathBuf::from)
}

/// The realms whose users become accounts.
pub fn our_realms(domains: &Domains) -> Vec<String> {
    let names = domains.realms.iter().map(|realm| realm.name.to_string());
    names.filter(|name| name != PAM_REALM && names::is_realm(name)).collect()
}

/// Says whether there was anything to take out.
pub fn unwire() -> Result<bool> {
    files().iter().try_fold(false, |changed, file| Ok(files::remove(file)? || changed))
}

/// Has a running sshd read its configuration again. Open connections stay.
pub fn reload() -> Result<()> {
    if !is_installed() {
        return Ok(());
    }
    // A reload with a configuration that it rejects would end sshd.
    let settings = Settings::of("root")?;
    if unit::systemd_is_running() {
        // On a reload sshd closes the socket that systemd gave it, and ends. A restart leaves sessions open.
        let has_socket = programs::run("systemctl", &["is-active", "ssh.socket"])
            .is_ok_and(|state| state.trim() == "active");
        let verb = if has_socket { "try-restart" } else { "try-reload-or-restart" };
        return programs::run("systemctl", &[verb, "ssh.service"]).map(drop);
    }
    if let Some(listener) = sshd_listener::find(&settings)
        && !listener.signal(Signal::SIGHUP)
    {
        return Err(Error::io(
            "signal the sshd of",
            sshd_listener::pid_file(&settings),
            io::Error::other("it has ended, or is not ours"),
        ));
    }
    Ok(())
}

fn is_installed() -> bool {
    programs::is_installed("sshd")
}

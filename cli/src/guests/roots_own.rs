//! Root's `qm` is Proxmox's own, even where root has a user's PATH, as after `su` without a dash.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use libpveauth::{Error, Result};
use nix::unistd::geteuid;

use super::{CONSOLE, is_program};

fn path_of(program: &str) -> PathBuf {
    Path::new(if ["pvesh", "vzdump"].contains(&program) { "/usr/bin" } else { "/usr/sbin" }).join(program)
}

/// If root has run one of our links, Proxmox's program of that name takes this process over.
pub fn hand_over(link: &str) -> Result<()> {
    if !is_program(link) || !geteuid().is_root() {
        return Ok(());
    }
    let own = path_of(link);
    // Somebody may have put our link in its place.
    if !own.canonicalize().is_ok_and(|target| env::current_exe().is_ok_and(|ours| ours != target)) {
        return Ok(());
    }
    let cause = Command::new(&own).args(env::args_os().skip(1)).exec();
    Err(Error::invalid(format_args!("cannot run {}: {cause}", own.display())))
}

pub fn refuse_root(program: &str) -> Result<()> {
    if !geteuid().is_root() {
        return Ok(());
    }
    let own = match program {
        CONSOLE => "/usr/sbin/qm terminal or /usr/sbin/pct console".to_owned(),
        _ => path_of(program).display().to_string(),
    };
    Err(Error::denied(format_args!(
        "pveauth's {program} is for users, after `pveauth config set guest-commands 1`; root has Proxmox's own {own}"
    )))
}

//! The systemd unit that runs `pveauth refresh --watch`.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use super::finding::{Check, Finding, RUN_SETUP};
use super::installation::Installation;
use super::system;
use crate::store::CONFIG_DIR;
use crate::{Error, Result};

const NAME: &str = "pveauth-refresh.service";
const TEMPLATE: &str = include_str!("../../../config/systemd/pveauth-refresh.service.in");
const LOCAL_UNITS: &str = "/etc/systemd/system";
const WANTS: &str = "/etc/systemd/system/multi-user.target.wants";
const HEADER: &str = "# Written by `pveauth setup`.\n";

pub fn systemd_is_running() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

/// Enables the unit with a link of our own making, so that this works in an image that has not booted.
pub fn wire(installation: &Installation, config_dir: &Path) -> Result<()> {
    if !Path::new(LOCAL_UNITS).is_dir() {
        return Ok(());
    }
    remove_files()?;
    let link = Path::new(WANTS).join(NAME);
    let unit = unit_file(installation, config_dir)?;
    system::create_directory(Path::new(WANTS))
        .and_then(|()| symlink(unit, &link))
        .map_err(|cause| Error::io("create", &link, cause))?;
    if systemd_is_running() {
        system::run("systemctl", &["daemon-reload"])?;
        system::run("systemctl", &["restart", NAME])?;
    }
    Ok(())
}

/// The installed unit where it will do, else one written for this host.
fn unit_file(installation: &Installation, config_dir: &Path) -> Result<PathBuf> {
    let prefix = system::as_word(&installation.prefix)?;
    let is_default = config_dir == Path::new(CONFIG_DIR);
    let installed =
        ["/usr", "/usr/local"].contains(&prefix).then(|| installation.prefix.join("lib/systemd/system"));
    if let Some(unit) =
        installed.map(|directory| directory.join(NAME)).filter(|unit| is_default && unit.exists())
    {
        return Ok(unit);
    }
    let command = format!("{prefix}/bin/pveauth --config-dir {}", system::as_word(config_dir)?);
    let unit = Path::new(LOCAL_UNITS).join(NAME);
    if !unit.exists() {
        system::write(&unit, &format!("{HEADER}{}", TEMPLATE.replace("@PREFIX@/bin/pveauth", &command)))?;
    }
    Ok(unit)
}

/// Says whether there was anything to take out.
pub fn unwire() -> Result<bool> {
    if systemd_is_running() && is_active() {
        system::run("systemctl", &["stop", NAME])?;
    }
    let changed = remove_files()?;
    if changed && systemd_is_running() {
        system::run("systemctl", &["daemon-reload"])?;
    }
    Ok(changed)
}

/// A unit that the administrator wrote stays.
fn remove_files() -> Result<bool> {
    let unit = Path::new(LOCAL_UNITS).join(NAME);
    if system::read(&unit)?.is_some_and(|text| text.starts_with(HEADER)) {
        system::remove(&unit)?;
    }
    system::remove(Path::new(WANTS).join(NAME))
}

fn is_active() -> bool {
    system::run("systemctl", &["is-active", NAME]).is_ok()
}

pub fn check() -> Vec<Finding> {
    const UNSEEN: &str = "users added in the web interface or on other nodes get no account here";
    let mut check = Check::new("watcher");
    if systemd_is_running() && !is_active() {
        check.warning(
            format_args!("{NAME} is not running, so {UNSEEN}"),
            format_args!("{RUN_SETUP}; if it stops again, see `journalctl -u {NAME}`"),
        );
    } else if !systemd_is_running() && !system::list("/proc").iter().any(|process| is_watcher(process)) {
        check.warning(
            format_args!("there is no systemd to follow changes, so {UNSEEN} until `pveauth refresh` is run"),
            "have your init system run `pveauth refresh --watch`",
        );
    }
    check.finish("`pveauth refresh --watch` is running")
}

fn is_watcher(process: &Path) -> bool {
    let command = system::read(process.join("cmdline")).ok().flatten().unwrap_or_default();
    let mut words = command.split('\0');
    words.next().is_some_and(|program| program.ends_with("pveauth"))
        && words.any(|word| word.ends_with("-watch"))
}

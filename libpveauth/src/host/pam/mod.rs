//! Puts the module into Debian's `common-*` stacks, and takes it out again.

mod check;
mod stack;

use std::path::{Path, PathBuf};

pub use check::check;

use super::installation::Installation;
use super::system;
use crate::format::pam_stack::{self, MODULE, Rule};
use crate::store::CONFIG_DIR;
use crate::{Error, Result};

const UPDATER: &str = "pam-auth-update";
const PROFILE_DIRECTORY: &str = "/usr/share/pam-configs";
const LOCAL_ACCOUNTS: &str = "pveauth-local-accounts";
const PROFILES: [(&str, &str); 3] = [
    ("pveauth", include_str!("../../../../config/pam-configs/pveauth")),
    ("pveauth-password", include_str!("../../../../config/pam-configs/pveauth-password")),
    (LOCAL_ACCOUNTS, include_str!("../../../../config/pam-configs/pveauth-local-accounts")),
];
const COMMON_STACKS: [&str; 5] = ["auth", "account", "password", "session", "session-noninteractive"];

fn common_stacks() -> [PathBuf; 5] {
    COMMON_STACKS.map(|name| Path::new(stack::DIRECTORY).join(format!("common-{name}")))
}

fn profile_file(name: &str) -> PathBuf {
    Path::new(PROFILE_DIRECTORY).join(name)
}

/// Every file that [`wire`] may change.
pub fn files() -> impl Iterator<Item = PathBuf> {
    let bookkeeping =
        COMMON_STACKS.into_iter().chain(["seen"]).map(|name| Path::new("/var/lib/pam").join(name));
    common_stacks().into_iter().chain(bookkeeping).chain(PROFILES.map(|(name, _)| profile_file(name)))
}

/// What stands for `pam_pve.so` in this host's lines.
pub fn module_with_arguments(installation: &Installation, config_dir: &Path) -> Result<String> {
    let module = installation.module_word()?;
    if module.contains("end") {
        return Err(Error::invalid(format_args!(
            "{UPDATER} would turn the letters 'end' in {module} into a number: install under another PREFIX"
        )));
    }
    if config_dir == Path::new(CONFIG_DIR) {
        return Ok(module);
    }
    Ok(format!("{module} config_dir={}", system::as_word(config_dir)?))
}

/// On stacks that were edited by hand this succeeds and does nothing, so [`check`] must follow.
pub fn wire(module: &str, local_accounts: bool) -> Result<()> {
    if !system::has_program(UPDATER) {
        return Ok(());
    }
    let mut arguments = vec!["--enable"];
    for (name, profile) in PROFILES.into_iter().filter(|(name, _)| local_accounts || *name != LOCAL_ACCOUNTS)
    {
        system::write(profile_file(name), &profile.replace(MODULE, module))?;
        arguments.push(name);
    }
    system::run(UPDATER, &arguments).map(drop)
}

/// Says whether there was anything to take out.
pub fn unwire() -> Result<bool> {
    let mut changed = has_profiles();
    if changed {
        // Whatever it leaves behind, failing or not, is removed below.
        let _ = system::run(UPDATER, &[&["--remove"][..], &PROFILES.map(|(name, _)| name)].concat());
    }
    for (name, _) in PROFILES {
        system::remove(profile_file(name))?;
    }
    for file in common_stacks() {
        if let Some(text) = system::read(&file)? {
            changed |= system::write(&file, &pam_stack::without_our_lines(&text))?;
        }
    }
    Ok(changed)
}

pub fn has_profiles() -> bool {
    PROFILES.iter().any(|(name, _)| profile_file(name).exists())
}

pub fn covers_local_accounts() -> Result<bool> {
    Ok(stack::rules("common-auth", "auth")?.iter().any(Rule::is_for_local_accounts))
}

/// The service files that name the module themselves.
pub fn files_naming_the_module() -> Vec<PathBuf> {
    let names_it = |text: String| pam_stack::own_rules(&text).iter().any(|rule| rule.runs(MODULE));
    let mut files = system::list(stack::DIRECTORY);
    files.retain(|file| system::read(file).ok().flatten().is_some_and(names_it));
    files
}

//! Adds the `pve` source to nsswitch.conf, and sees to it that programs can load it.

use std::path::PathBuf;

use pveauth_snapshot::User;

use super::finding::{Check, Finding, RUN_SETUP};
use super::installation::{Installation, NSS_MODULE};
use super::programs;
use crate::Result;
use crate::accounts::{GROUP_OF_ALL, local};
use crate::format::nsswitch::{
    DATABASES, INITGROUPS, SOURCE, asks_us_for_all_groups, sources, with_source, without_source,
};
use crate::system::{files, name_cache};

const FILE: &str = "/etc/nsswitch.conf";
const LOADER_FILE: &str = "/etc/ld.so.conf.d/pveauth.conf";

pub fn files() -> [PathBuf; 2] {
    [FILE, LOADER_FILE].map(PathBuf::from)
}

pub fn wire(installation: &Installation) -> Result<()> {
    if !loader_knows_module() {
        programs::run("ldconfig", &[])?;
    }
    if !loader_knows_module() {
        files::write(LOADER_FILE, &format!("{}\n", files::as_word(&installation.libdir)?))?;
        programs::run("ldconfig", &[])?;
    }
    files::write(FILE, &with_source(&files::read(FILE)?.unwrap_or_default()))?;
    name_cache::forget()
}

pub fn is_wired() -> Result<bool> {
    Ok(sources(&files::read_text(FILE)?, "passwd").is_some_and(|sources| sources.contains(&SOURCE)))
}

/// Brings the lines up to date, if they name our source.
pub fn renew() -> Result<()> {
    let text = files::read(FILE)?.unwrap_or_default();
    if without_source(&text) != text && files::write(FILE, &with_source(&text))? {
        name_cache::forget()?;
    }
    Ok(())
}

/// Says whether there was anything to take out.
pub fn unwire() -> Result<bool> {
    let changed = files::read(FILE)?.map_or(Ok(false), |text| files::write(FILE, &without_source(&text)))?;
    if files::remove(LOADER_FILE)? {
        programs::run("ldconfig", &[])?;
    }
    // An nscd that hangs must not keep the rest from being undone.
    let _ = name_cache::forget();
    Ok(changed)
}

/// `account` is one that the snapshot holds.
pub fn check(account: Option<&User>) -> Vec<Finding> {
    let mut check = Check::new("nss");
    let text = files::read_text(FILE).unwrap_or_default();
    let lacks_source = |database: &&str| match sources(&text, database) {
        Some(sources) => !sources.contains(&SOURCE),
        None => *database != INITGROUPS,
    };
    let missing: Vec<_> = DATABASES.into_iter().chain([INITGROUPS]).filter(lacks_source).collect();
    let unblock = format_args!("in {FILE}, remove the action or source that answers before '{SOURCE}'");
    if !missing.is_empty() {
        check.fault(format_args!("{FILE} lacks '{SOURCE}' for {}", missing.join(" and ")), RUN_SETUP);
    } else if sources(&text, INITGROUPS).is_some_and(|sources| !asks_us_for_all_groups(&sources)) {
        check.fault(
            format_args!(
                "{FILE} does not ask '{SOURCE}' first for {INITGROUPS}, so a user whom another source lists loses our groups"
            ),
            RUN_SETUP,
        );
    } else if !loader_knows_module() {
        check.fault(format_args!("the dynamic loader cannot find {NSS_MODULE}"), RUN_SETUP);
    } else if account.is_some() && programs::run("getent", &["-s", SOURCE, "group", GROUP_OF_ALL]).is_err() {
        check.fault(format_args!("{NSS_MODULE} does not load, or gives no answer"), "install pveauth again");
    } else if let Some(User { name, uid, .. }) = account.filter(|user| uid_of(&user.name) != Some(user.uid)) {
        check.fault(format_args!("`getent passwd {name}` does not give uid {uid}"), unblock);
    } else if let Some(User { name, .. }) = account.filter(|user| !gets_all_groups(user)) {
        check.fault(format_args!("`id {name}` does not give all the user's groups"), unblock);
    }
    for database in DATABASES {
        if sources(&text, database).is_some_and(|sources| sources.first() == Some(&SOURCE)) {
            check.warning(
                format_args!("{FILE} asks '{SOURCE}' before the local files for {database}"),
                format_args!("move '{SOURCE}' to the end of the line"),
            );
        }
    }
    check.finish(format_args!("{FILE} asks {NSS_MODULE} for users and groups"))
}

/// The sources of accounts that are neither ours nor part of every host.
pub fn other_sources() -> Vec<String> {
    local::other_sources(&files::read_text(FILE).unwrap_or_default(), "passwd")
}

/// The names of all accounts but ours, as far as their sources list them.
pub fn other_accounts() -> Result<Vec<String>> {
    let mut tables = vec![files::read_text("/etc/passwd")?];
    tables.extend(other_sources().iter().filter_map(|source| local::ask(source, "passwd", &[])));
    let names = tables.iter().flat_map(|table| table.lines()).filter_map(|line| line.split(':').next());
    Ok(names.map(str::to_owned).collect())
}

pub fn uid_of(name: &str) -> Option<u32> {
    programs::run("getent", &["passwd", name]).ok()?.split(':').nth(2)?.parse().ok()
}

/// By number, since another source may give a group that has no name. sshd finds ours by name.
fn gets_all_groups(account: &User) -> bool {
    let given = programs::run("id", &["-G", "--", &account.name]).unwrap_or_default();
    programs::run("getent", &["group", GROUP_OF_ALL]).is_ok()
        && account.gids.iter().all(|&gid| given.split_whitespace().any(|word| word.parse() == Ok(gid)))
}

fn loader_knows_module() -> bool {
    let cache = programs::run("ldconfig", &["-p"]).unwrap_or_default();
    let mut files =
        cache.lines().filter_map(|line| line.split_once(" => ")).map(|(_, file)| PathBuf::from(file));
    files.any(|file| file.ends_with(NSS_MODULE) && file.exists())
}

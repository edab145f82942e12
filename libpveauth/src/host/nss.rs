//! Adds the `pve` source to nsswitch.conf, and sees to it that programs can load it.

use std::path::PathBuf;

use super::finding::{Check, Finding, RUN_SETUP};
use super::installation::{Installation, NSS_MODULE};
use super::system;
use crate::Result;
use crate::accounts::GROUP_OF_ALL;

const FILE: &str = "/etc/nsswitch.conf";
const LOADER_FILE: &str = "/etc/ld.so.conf.d/pveauth.conf";
const SOURCE: &str = "pve";
const DATABASES: [&str; 2] = ["passwd", "group"];
/// Optional; where it has a line, that line replaces `group` for finding a user's groups.
const INITGROUPS: &str = "initgroups";

pub fn files() -> [PathBuf; 2] {
    [FILE, LOADER_FILE].map(PathBuf::from)
}

pub fn wire(installation: &Installation) -> Result<()> {
    if !loader_knows_module() {
        system::run("ldconfig", &[])?;
    }
    if !loader_knows_module() {
        system::write(LOADER_FILE, &format!("{}\n", system::as_word(&installation.libdir)?))?;
        system::run("ldconfig", &[])?;
    }
    system::write(FILE, &with_source(&system::read(FILE)?.unwrap_or_default()))?;
    forget_cached_answers();
    Ok(())
}

/// Says whether there was anything to take out.
pub fn unwire() -> Result<bool> {
    let changed =
        system::read(FILE)?.map_or(Ok(false), |text| system::write(FILE, &without_source(&text)))?;
    if system::remove(LOADER_FILE)? {
        system::run("ldconfig", &[])?;
    }
    forget_cached_answers();
    Ok(changed)
}

/// `account` is one that the snapshot holds, with its uid.
pub fn check(account: Option<(&str, u32)>) -> Vec<Finding> {
    let mut check = Check::new("nss");
    let text = system::read(FILE).ok().flatten().unwrap_or_default();
    let lacks_source = |database: &&str| match sources(&text, database) {
        Some(sources) => !sources.contains(&SOURCE),
        None => *database != INITGROUPS,
    };
    let missing: Vec<_> = DATABASES.into_iter().chain([INITGROUPS]).filter(lacks_source).collect();
    if !missing.is_empty() {
        check.fault(format_args!("{FILE} lacks '{SOURCE}' for {}", missing.join(" and ")), RUN_SETUP);
    } else if !loader_knows_module() {
        check.fault(format_args!("the dynamic loader cannot find {NSS_MODULE}"), RUN_SETUP);
    } else if account.is_some() && system::run("getent", &["-s", SOURCE, "group", GROUP_OF_ALL]).is_err() {
        check.fault(format_args!("{NSS_MODULE} does not load, or gives no answer"), "install pveauth again");
    } else if let Some((name, uid)) = account.filter(|&(name, uid)| uid_of(name) != Some(uid)) {
        check.fault(
            format_args!("`getent passwd {name}` does not give uid {uid}"),
            format_args!("in {FILE}, remove the action or source that answers before '{SOURCE}'"),
        );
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

fn uid_of(name: &str) -> Option<u32> {
    system::run("getent", &["passwd", name]).ok()?.split(':').nth(2)?.parse().ok()
}

fn loader_knows_module() -> bool {
    let cache = system::run("ldconfig", &["-p"]).unwrap_or_default();
    let mut files =
        cache.lines().filter_map(|line| line.split_once(" => ")).map(|(_, file)| PathBuf::from(file));
    files.any(|file| file.ends_with(NSS_MODULE) && file.exists())
}

fn forget_cached_answers() {
    for database in DATABASES {
        // Most hosts have no nscd.
        let _ = system::run("nscd", &["--invalidate", database]);
    }
}

/// The database that a line is for, and its sources and actions.
fn parse(line: &str) -> Option<(&str, Vec<&str>)> {
    let (database, sources) = system::uncommented(line).split_once(':')?;
    Some((database.trim(), sources.split_whitespace().collect()))
}

fn sources<'a>(text: &'a str, database: &str) -> Option<Vec<&'a str>> {
    text.lines().filter_map(parse).rfind(|(name, _)| *name == database).map(|(_, sources)| sources)
}

/// Passes each of our databases' lines, up to its trailing space and comment, through `edit`.
fn edit_lines(text: &str, edit: impl Fn(&str, &[&str]) -> String) -> String {
    let edited = |line: &str| match parse(line) {
        Some((database, sources)) if DATABASES.contains(&database) || database == INITGROUPS => {
            let code = system::uncommented(line).trim_ascii_end();
            edit(code, &sources) + &line[code.len()..]
        }
        _ => line.to_owned(),
    };
    text.split_inclusive('\n').map(edited).collect()
}

/// We come last, so that no account of the host is ever shadowed.
fn with_source(text: &str) -> String {
    let mut text = edit_lines(text, |code, sources| {
        if sources.contains(&SOURCE) { code.to_owned() } else { format!("{code} {SOURCE}") }
    });
    for database in DATABASES {
        if sources(&text, database).is_none() {
            let separator = if text.is_empty() || text.ends_with('\n') { "" } else { "\n" };
            text += &format!("{separator}{database}: files {SOURCE}\n");
        }
    }
    text
}

fn without_source(text: &str) -> String {
    edit_lines(text, |code, _| {
        let is_gap = |c: char| c == ':' || c.is_ascii_whitespace();
        let mut found = code.match_indices(SOURCE).map(|(at, _)| (&code[..at], &code[at + SOURCE.len()..]));
        let Some((before, after)) =
            found.find(|(before, after)| before.ends_with(is_gap) && after.chars().next().is_none_or(is_gap))
        else {
            return code.to_owned();
        };
        // An action belongs to the source in front of it.
        let action = after.trim_start().strip_prefix('[').and_then(|rest| rest.split_once(']'));
        format!("{}{}", before.trim_ascii_end(), action.map_or(after, |(_, rest)| rest))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adding_is_repeatable_and_removing_reverses_it() {
        let before =
            "# passwd: nis\npasswd:\tfiles pvex  # why\r\nshadow: files\ninitgroups: files\ngroup: files";
        let after = "# passwd: nis\npasswd:\tfiles pvex pve  # why\r\nshadow: files\ninitgroups: files pve\ngroup: files pve";
        assert_eq!(with_source(before), after);
        assert_eq!(with_source(after), after);
        assert_eq!(without_source(after), before);
    }

    #[test]
    fn a_missing_line_keeps_the_local_files_first() {
        assert_eq!(with_source("hosts: dns"), "hosts: dns\npasswd: files pve\ngroup: files pve\n");
    }

    #[test]
    fn our_action_goes_with_us() {
        assert_eq!(without_source("group: files pve [NOTFOUND=return] sss\n"), "group: files sss\n");
    }
}

//! Whether sudo tells our names apart. By default it ignores their case, which Proxmox does not.

use std::path::Path;

use pveauth_snapshot::{Record, Snapshot};

use super::finding::{Check, Finding};
use super::system;
use crate::accounts::GROUP_OF_ALL;
use crate::limits::INCLUDE_DEPTH;
use crate::store::STATE_DIR;

const FILE: &str = "/etc/sudoers";
const FOLDS_USERS: &str = "case_insensitive_user";
const FOLDS_GROUPS: &str = "case_insensitive_group";

pub fn check() -> Vec<Finding> {
    let mut check = Check::new("sudo");
    let Ok(snapshot) = Snapshot::load(Path::new(STATE_DIR)) else { return Vec::new() };
    let lines = lines_of(Path::new(FILE), INCLUDE_DEPTH);
    let mut words =
        lines.iter().flat_map(|line| line.split(|c: char| c.is_whitespace() || ",:=()!\"".contains(c)));
    let (folds_users, folds_groups) = (is_on(&lines, FOLDS_USERS), is_on(&lines, FOLDS_GROUPS));
    let is_at_risk = |word: &&str| {
        let word = word.replace('\\', "");
        match word.strip_prefix('%') {
            Some(group) => {
                folds_groups && (is_in_a_realm(&snapshot, group) || is_our_group(&snapshot, group))
            }
            None => folds_users && !word.starts_with(['/', '@']) && is_in_a_realm(&snapshot, &word),
        }
    };
    if let Some(name) = words.find(is_at_risk) {
        check.warning(
            format_args!(
                "sudoers names {name}, and sudo gives the same rights to that name in another letter case"
            ),
            format_args!("add `Defaults !{FOLDS_USERS}, !{FOLDS_GROUPS}` to sudoers"),
        );
    }
    check.into_findings()
}

pub(super) fn is_installed() -> bool {
    Path::new(FILE).exists()
}

/// A setting of sudoers under which sudo does not ask our account hook about whoever runs it.
pub(super) fn way_past_the_account_hook() -> Option<&'static str> {
    let lines = lines_of(Path::new(FILE), INCLUDE_DEPTH);
    let defaults = lines.iter().filter(|line| line.starts_with("Defaults"));
    let words: Vec<_> = defaults.flat_map(|line| line.split([' ', '\t', ','])).collect();
    ["!pam_acct_mgmt", "rootpw", "targetpw", "runaspw"].into_iter().find(|flag| words.contains(flag))
}

fn is_in_a_realm(snapshot: &Snapshot, name: &str) -> bool {
    let realms = &snapshot.origin().realms;
    name.rsplit_once('@')
        .is_some_and(|(_, at)| realms.iter().any(|realm| realm.name.eq_ignore_ascii_case(at)))
}

fn is_our_group(snapshot: &Snapshot, name: &str) -> bool {
    let is_it = |record| matches!(record, Record::Group(group) if group.name.eq_ignore_ascii_case(name));
    name != GROUP_OF_ALL && snapshot.records().map_while(Result::ok).any(is_it)
}

/// For a flag that is on by default. The last setting for everyone counts.
fn is_on(lines: &[String], flag: &str) -> bool {
    let defaults = lines.iter().filter_map(|line| line.strip_prefix("Defaults")?.strip_prefix([' ', '\t']));
    let mut negations =
        defaults.flat_map(|line| line.split(',')).filter_map(|word| word.trim().strip_suffix(flag));
    negations.next_back().is_none_or(|marks| marks.matches('!').count() % 2 == 0)
}

/// Without comments, and with includes followed.
fn lines_of(file: &Path, depth: usize) -> Vec<String> {
    let text = system::read(file).ok().flatten().filter(|_| depth > 0).unwrap_or_default();
    let beside = |name: &str| file.with_file_name("").join(name.trim().trim_matches('"'));
    let is_read = |file: &Path| {
        file.file_name().is_some_and(|name| {
            let name = name.to_string_lossy();
            !name.contains('.') && !name.ends_with('~')
        })
    };
    let mut lines = Vec::new();
    for line in text.replace("\\\n", " ").lines().map(str::trim) {
        match line.strip_prefix(['@', '#']).and_then(|rest| rest.split_once(char::is_whitespace)) {
            Some(("include", name)) => lines.extend(lines_of(&beside(name), depth - 1)),
            Some(("includedir", name)) => {
                let files = system::list(beside(name)).into_iter().filter(|file| is_read(file));
                lines.extend(files.flat_map(|file| lines_of(&file, depth - 1)));
            }
            _ => lines.push(crate::format::uncommented(line).to_owned()),
        }
    }
    lines
}

//! The host's files that grant something to whoever they name.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use foldhash::HashSet;

use crate::limits;
use crate::names::sameness::folded;

const GRANTING: [&str; 7] = [
    "/etc/group",
    "/etc/gshadow",
    "/etc/sudoers",
    "/etc/subuid",
    "/etc/subgid",
    "/etc/security/access.conf",
    "/etc/security/group.conf",
];
const GRANTING_DIRECTORIES: [&str; 2] = ["/etc/sudoers.d", "/etc/security/access.d"];

pub(super) struct GrantingFiles {
    /// Each file with its words, folded.
    words: Vec<(PathBuf, HashSet<String>)>,
    /// Where sshd looks for a user's keys outside their home, with `%u` for the name.
    key_files: Vec<String>,
}

impl GrantingFiles {
    pub(super) fn read() -> Self {
        let mut waiting: Vec<_> = GRANTING.map(PathBuf::from).into();
        waiting.extend(GRANTING_DIRECTORIES.iter().flat_map(|directory| files_in(directory.as_ref())));
        let (mut seen, mut words) = (BTreeSet::new(), Vec::new());
        while let Some(file) = waiting.pop().filter(|_| seen.len() < limits::GRANTING_FILES) {
            let Some(text) = seen.insert(file.clone()).then(|| text_of(&file)).flatten() else { continue };
            waiting.extend(text.lines().flat_map(|line| included_by(line, &file)));
            words.push((file, words_of(&text)));
        }
        words.sort_by(|a, b| a.0.cmp(&b.0));
        let sshd =
            files_in("/etc/ssh/sshd_config.d".as_ref()).into_iter().chain(["/etc/ssh/sshd_config".into()]);
        Self {
            words,
            key_files: sshd.filter_map(|file| text_of(&file)).flat_map(|text| key_files_in(&text)).collect(),
        }
    }

    /// The files that name a user or group, in any letter case.
    pub(super) fn naming(&self, name: &str) -> impl Iterator<Item = &Path> {
        let word = folded(name).into_owned();
        self.words.iter().filter(move |(_, all)| all.contains(&word)).map(|(file, _)| file.as_path())
    }

    pub(super) fn key_files_of(&self, name: &str) -> impl Iterator<Item = PathBuf> {
        self.key_files.iter().map(move |template| template.replace("%u", name).into())
    }
}

fn text_of(file: &Path) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(file).ok()?).replace("\\\n", " ").replace('\\', ""))
}

fn files_in(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

/// For a line of sudoers.
fn included_by(line: &str, file: &Path) -> Vec<PathBuf> {
    let beside = |name: &str| file.with_file_name("").join(name.trim().trim_matches('"'));
    match line.trim().strip_prefix(['@', '#']).and_then(|rest| rest.split_once(char::is_whitespace)) {
        Some(("include", name)) => vec![beside(name)],
        Some(("includedir", name)) => files_in(&beside(name)),
        _ => Vec::new(),
    }
}

fn words_of(text: &str) -> HashSet<String> {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let words = lines.flat_map(|line| line.split(|c: char| c.is_whitespace() || ",:;|&()!\"".contains(c)));
    // A name can hold '=', so it is also looked for on either side of one.
    let words = words.flat_map(|word| word.split('=').chain([word]));
    words.map(|word| folded(word.trim_start_matches('%')).into_owned()).collect()
}

fn key_files_in(sshd_config: &str) -> Vec<String> {
    let settings = sshd_config.lines().filter(|line| {
        let line = line.trim_start().to_ascii_lowercase();
        line.starts_with("authorizedkeysfile") || line.starts_with("authorizedprincipalsfile")
    });
    let values = settings.flat_map(|line| line.split([' ', '\t', '=', '"']));
    values.filter(|value| value.starts_with('/') && value.contains("%u")).map(str::to_owned).collect()
}

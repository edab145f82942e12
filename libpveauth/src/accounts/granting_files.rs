//! The host's files that grant something to whoever they name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use foldhash::HashSet;

use crate::names::sameness::folded;
use crate::system::{files, includes, sshd_config};

/// These and sudoers.
const LISTS: [&str; 6] = [
    "/etc/group",
    "/etc/gshadow",
    "/etc/subuid",
    "/etc/subgid",
    "/etc/security/access.conf",
    "/etc/security/group.conf",
];
const MORE_LISTS: &str = "/etc/security/access.d";

pub(crate) struct GrantingFiles {
    /// Each file with its words, folded.
    words: BTreeMap<PathBuf, HashSet<String>>,
    sshd_config: Vec<sshd_config::Line>,
}

impl GrantingFiles {
    pub(crate) fn read() -> Self {
        let mut words = BTreeMap::new();
        for file in LISTS.map(PathBuf::from).into_iter().chain(files::list(MORE_LISTS)) {
            let text = files::read_text(&file).unwrap_or_default().replace("\\\n", " ").replace('\\', "");
            let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
            let in_file =
                lines.flat_map(|line| line.split(|c: char| c.is_whitespace() || ",:;|&()!\"".contains(c)));
            words.insert(file, in_file.map(as_name).collect::<HashSet<_>>());
        }
        for line in includes::sudoers() {
            words.entry(line.file).or_default().extend(line.words.iter().map(|word| as_name(word)));
        }
        Self { words, sshd_config: includes::sshd_config() }
    }

    /// The files that name a user or group, in any letter case.
    pub(crate) fn naming(&self, name: &str) -> impl Iterator<Item = &Path> {
        let word = folded(name).into_owned();
        self.words.iter().filter(move |(_, all)| all.contains(&word)).map(|(file, _)| file.as_path())
    }

    /// Those outside the home in which sshd would find keys for `name`.
    pub(crate) fn key_files_of(&self, name: &str) -> impl Iterator<Item = PathBuf> {
        sshd_config::key_files(&self.sshd_config, name).into_iter().filter(|file| file.exists())
    }
}

fn as_name(word: &str) -> String {
    folded(word.trim_start_matches(['!', '%'])).into_owned()
}

//! Scripts cut names short, so a command or option that is added must not make their prefixes ambiguous.
//! A prefix that fitted one name of the first release stays with that name.

use super::word_after;

const FIRST_RELEASE: &str = include_str!("first_release.txt");

/// Each command with its options. The global options have a command without a name.
fn commands() -> impl Iterator<Item = (&'static str, impl Iterator<Item = &'static str>)> {
    FIRST_RELEASE.lines().filter(|line| !line.starts_with('#')).map(|line| {
        let mut parts = line.split("--").map(str::trim);
        (parts.next().unwrap_or_default(), parts)
    })
}

/// Whether `word` could follow the words in `name`.
pub(super) fn has_word(name: &str, word: &str) -> bool {
    commands().any(|(command, _)| word_after(name, command) == Some(word))
}

pub(super) fn has_option(command: &str, option: &str) -> bool {
    commands().any(|(name, mut options)| name == command && options.any(|name| name == option))
}

/// Leaves only the senior one of `matches`, if there is just one.
pub(super) fn prefer<T>(matches: &mut Vec<T>, is_senior: impl Fn(&T) -> bool) {
    if matches.iter().filter(|name| is_senior(name)).count() == 1 {
        matches.retain(is_senior);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::super::{GLOBAL_OPTIONS, extend, find_option, option_of};
    use super::*;
    use crate::commands::{OTHER_NAMES, find};

    /// Those of `name` that fit no other of `names`, and `name` itself.
    fn unique_prefixes<'a>(name: &'a str, names: &BTreeSet<&str>) -> Vec<&'a str> {
        let fits = |prefix: &str| {
            let plain = |name: &str| name.replace('_', "-");
            names.iter().filter(|other| **other != name && plain(other).starts_with(&plain(prefix))).count()
        };
        (1..=name.len())
            .map(|end| &name[..end])
            .filter(|&prefix| prefix == name || fits(prefix) == 0)
            .collect()
    }

    #[test]
    fn every_prefix_of_a_first_command_keeps_its_meaning() {
        let first = commands().map(|(name, _)| (name, name)).filter(|(name, _)| !name.is_empty());
        for (spelling, meaning) in first.chain(OTHER_NAMES.iter().copied()) {
            let mut name = String::new();
            for word in spelling.split(' ') {
                let mut rivals: BTreeSet<_> =
                    commands().filter_map(|(other, _)| word_after(&name, other)).collect();
                if !rivals.contains(word) {
                    rivals.extend(OTHER_NAMES.iter().filter_map(|(other, _)| word_after(&name, other)));
                }
                let whole = extend(&name, word).unwrap();
                for prefix in unique_prefixes(word, &rivals) {
                    assert_eq!(extend(&name, prefix).ok().as_ref(), Some(&whole), "{name} {prefix}");
                }
                name = whole;
            }
            assert_eq!(find(&name).map(|command| command.name), Some(meaning));
        }
    }

    #[test]
    fn every_prefix_of_a_first_option_keeps_its_meaning() {
        for (command, options) in commands() {
            let options: BTreeSet<_> = options.collect();
            for option in &options {
                for prefix in unique_prefixes(option, &options) {
                    let found = match find(command) {
                        Some(command) => option_of(command, prefix),
                        None => find_option("", prefix, GLOBAL_OPTIONS.iter()).copied(),
                    };
                    assert_eq!(found.ok().map(|found| found.name), Some(*option), "{command} --{prefix}");
                }
            }
        }
    }

    #[test]
    fn a_later_name_has_the_prefixes_that_were_free() {
        let of_setup = |typed| option_of(find("setup").unwrap(), typed).unwrap().name;
        assert_eq!(["u", "up", "k"].map(of_setup), ["undo", "upgrade", "keys-only"]);
        assert_eq!(extend("user", "k").unwrap(), "user key");
        assert_eq!(extend("ids", "a").unwrap(), "ids admit");
        assert!(extend("ids", "re").is_err());
    }
}

//! Scripts cut names short, so a command or option that is added must not make their prefixes ambiguous.
//! A prefix that once fitted only one name stays with that name.

use super::word_after;

const EARLIER_NAMES: &str = include_str!("earlier_names.txt");

/// Each command with its generation, and the options that came with that. The global options have a command without
/// a name.
fn commands() -> impl Iterator<Item = (usize, &'static str, impl Iterator<Item = &'static str>)> {
    EARLIER_NAMES.split("\n\n").enumerate().flat_map(|(generation, lines)| {
        lines.lines().filter(|line| !line.starts_with('#')).map(move |line| {
            let mut parts = line.split("--").map(str::trim);
            (generation, parts.next().unwrap_or_default(), parts)
        })
    })
}

/// The first in which `word` could follow the words in `name`.
pub(super) fn generation_of_word(name: &str, word: &str) -> Option<usize> {
    commands()
        .find_map(|(generation, command, _)| (word_after(name, command) == Some(word)).then_some(generation))
}

pub(super) fn generation_of_option(command: &str, option: &str) -> Option<usize> {
    commands().find_map(|(generation, name, mut options)| {
        (name == command && options.any(|name| name == option)).then_some(generation)
    })
}

/// Leaves only the oldest of `matches`, if no other is as old.
pub(super) fn prefer<T>(matches: &mut Vec<T>, generation_of: impl Fn(&T) -> Option<usize>) {
    let Some(first) = matches.iter().filter_map(&generation_of).min() else { return };
    let is_oldest = |name: &T| generation_of(name) == Some(first);
    if matches.iter().filter(|name| is_oldest(name)).count() == 1 {
        matches.retain(is_oldest);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::super::{GLOBAL_OPTIONS, argument_name, extend, find_option, option_of};
    use super::*;
    use crate::commands::{OTHER_NAMES, find};
    use crate::guests;

    /// For each generation, all the commands and options that there were.
    fn tables() -> impl Iterator<Item = BTreeMap<&'static str, BTreeSet<&'static str>>> {
        (0..EARLIER_NAMES.split("\n\n").count()).map(|last| {
            let mut table = BTreeMap::<_, BTreeSet<_>>::new();
            for (_, command, options) in commands().filter(|(generation, ..)| *generation <= last) {
                table.entry(command).or_default().extend(options);
            }
            table
        })
    }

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
    fn every_prefix_of_an_earlier_command_keeps_its_meaning() {
        for table in tables() {
            let earlier = table.keys().map(|&name| (name, name)).filter(|(name, _)| !name.is_empty());
            for (spelling, meaning) in earlier.chain(OTHER_NAMES.iter().copied()) {
                let mut name = String::new();
                for word in spelling.split(' ') {
                    let mut rivals: BTreeSet<_> =
                        table.keys().filter_map(|other| word_after(&name, other)).collect();
                    if !rivals.contains(word) {
                        rivals.extend(OTHER_NAMES.iter().filter_map(|(other, _)| word_after(&name, other)));
                    }
                    let whole = extend(&name, word).unwrap();
                    for prefix in unique_prefixes(word, &rivals) {
                        assert_eq!(extend(&name, prefix).ok().as_ref(), Some(&whole), "{name} {prefix}");
                    }
                    name = whole;
                }
                assert!(
                    name == meaning && (find(&name).is_some() || guests::is_program(&name)),
                    "{spelling}"
                );
            }
        }
    }

    #[test]
    fn every_prefix_of_an_earlier_option_keeps_its_meaning() {
        for (command, options) in tables().flatten() {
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
    fn no_later_option_takes_a_prefix_of_an_optional_argument() {
        for (name, options) in tables().last().unwrap() {
            let Some(command) = find(name) else { continue };
            let optional = command.arguments.iter().filter(|argument| argument.starts_with('['));
            let optional: BTreeSet<_> = optional.map(|argument| argument_name(argument)).collect();
            for argument in &optional {
                for prefix in unique_prefixes(argument, &(&options | &optional)) {
                    assert_eq!(option_of(command, prefix).unwrap().name, *argument, "{name} --{prefix}");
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
        assert_eq!(["con", "conf"].map(|typed| extend("", typed).unwrap()), ["console", "config"]);
        assert!(extend("ids", "re").is_err());
    }
}

//! A command line as the log shows it: in its full spelling, and without any secret.

use std::collections::HashSet;

use libpveauth::names::path;
use libpveauth::{audit, limits};
use nix::unistd::{Uid, User, getuid};

use crate::syntax::{
    Args, Command, GLOBAL_OPTIONS, HIDDEN, Kind, argument_name, is_secret, without_own_secret,
};
use crate::{console, door};

pub fn describe(command: &Command, args: &Args) -> String {
    let whole = spell_out(command, args, usize::MAX);
    let fits = whole.len() <= limits::LOGGED_COMMAND_BYTES;
    if fits { whole } else { spell_out(command, args, limits::LOGGED_LIST_BYTES) }
}

fn spell_out(command: &Command, args: &Args, list_bytes: usize) -> String {
    let mut words = vec![command.name.to_owned()];
    for name in command.arguments.iter().map(|argument| argument_name(argument)) {
        words.extend(args.text(name).map(|value| quoted(&text(name, value))));
    }
    for option in command.specific_options().chain(GLOBAL_OPTIONS).filter(|option| args.has(option.name)) {
        let last = args.text(option.name);
        let value = match option.kind {
            _ if last.is_none_or(|value| is_secret(option, value)) => HIDDEN.to_owned(),
            Kind::List(_) if option.name == "delete" => {
                list(option.name, known_keys(command, args), list_bytes)
            }
            Kind::List(_) => list(option.name, args.items(option.name), list_bytes),
            _ => quoted(&text(option.name, last.unwrap_or_default())),
        };
        words.push(format!("--{} {value}", option.name));
    }
    words.join(" ")
}

/// Of the keys to delete, a word that is no option may be a slip such as `password=SECRET`, or a piece of one.
fn known_keys<'a>(command: &Command, args: &'a Args) -> Vec<&'a str> {
    let is_known = |key: &str| command.specific_options().any(|option| option.name == key);
    args.items("delete").into_iter().map(|key| if is_known(key) { key } else { HIDDEN }).collect()
}

/// The Linux account of whoever has run this program, directly, through sudo or through the node service.
pub fn account() -> String {
    let other = console::remote().map(|user| user.uid).or(door::sudo_id("SUDO_UID"));
    let uid = other.map_or(getuid(), Uid::from_raw);
    // Root's needs no look-up, which could wait for another NSS source.
    let name = || Some(User::from_uid(uid).ok()??.name);
    if uid.is_root() { "root".to_owned() } else { audit::field(&name().unwrap_or_else(|| uid.to_string())) }
}

/// A path is shown as it takes effect, so that spare slashes do not push its end out.
fn text(name: &str, value: &str) -> String {
    let tidy = (name == "path").then(|| path::normalize(value).ok()).flatten();
    shortened(&without_own_secret(name, tidy.as_deref().unwrap_or(value)))
}

fn list(name: &str, mut items: Vec<&str>, most_bytes: usize) -> String {
    let mut seen = HashSet::new();
    items.retain(|item| seen.insert(*item));
    let (mut shown, mut bytes) = (Vec::new(), 0);
    for item in items.iter().map(|item| text(name, item)) {
        bytes += item.len() + 1;
        if bytes > most_bytes {
            break;
        }
        shown.push(item);
    }
    let joined = quoted(&shown.join(","));
    match items.len() - shown.len() {
        0 => joined,
        more => format!("{joined} (and {more} more)"),
    }
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(limits::LOGGED_VALUE_CHARACTERS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// As a shell would take it, so that no value passes for another option.
pub fn quoted(value: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "@!%+,./:_-".contains(c);
    if !value.is_empty() && !value.starts_with('-') && value.chars().all(is_plain) {
        return value.to_owned();
    }
    format!("'{}'", value.replace('\'', r"'\''"))
}

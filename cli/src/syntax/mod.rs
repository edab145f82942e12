//! Reads a command line the way `pveum` does: one dash or two, `=` or a space, any unique prefix.

mod args;
mod redaction;
mod secrets;
mod signature;
mod stable_prefixes;
mod table;
#[cfg(test)]
mod tests;

pub use args::Args;
use libpveauth::format::text::parse_bool;
use libpveauth::{Error, Result};
use redaction::Word;
pub use redaction::{HIDDEN, is_uuid, without, without_own_secret, without_secrets};
pub use secrets::{ask_for_bare_texts, is_secret};
pub use signature::{FOR_A_GUEST, Named, Signature};
pub use table::{Command, GLOBAL_OPTIONS, Kind, Needs, OUTPUT_OPTIONS, Opt, argument_name, usage};

use crate::{Entry, commands, guests, program_name};

pub enum Request {
    Version,
    /// With the words of a command or of a family of commands; empty for the overview.
    Help(String),
    Run(&'static Command, Args),
}

/// The words that are still to be read.
struct Words<'a> {
    all: &'a [String],
    read: usize,
    follows_secret: bool,
}

impl<'a> Words<'a> {
    fn next(&mut self) -> Option<Word<'a>> {
        self.next_if(|_| true)
    }

    fn next_if(&mut self, is_wanted: impl FnOnce(&str) -> bool) -> Option<Word<'a>> {
        let text = self.all.get(self.read).filter(|text| is_wanted(text))?;
        self.read += 1;
        Some(Word { text, place: self.read, follows_secret: self.follows_secret })
    }
}

pub fn parse(entry: Entry, words: &[String]) -> Result<Request> {
    let mut words = Words { all: words, read: 0, follows_secret: false };
    let mut args = Args::default();
    let mut name = String::new();
    let command = loop {
        if let Some(command) = commands::find(&name) {
            break command;
        }
        if guests::is_program(&name) {
            return Err(Error::invalid(format_args!(
                "'{name}' runs as the user who types it: give it in full, as the first word and without sudo"
            )));
        }
        let Some(word) = words.next() else {
            if name.is_empty() {
                return Ok(Request::Help(name));
            }
            let choices = next_words(&name).join(", ");
            return Err(Error::invalid(format_args!("'{name}' needs one of: {choices}")));
        };
        match split_option(word.text) {
            None if name.is_empty() && means_user_key(word.text, words.all.get(words.read)) => {
                return Err(belongs_to_user(word.text, "key"));
            }
            None => name = extend(&name, word.text)?,
            Some(("help" | "h", _)) => return Ok(Request::Help(name)),
            Some(("version" | "V", _)) => return Ok(Request::Version),
            Some((typed, _)) => {
                let option = find_option("", typed, GLOBAL_OPTIONS.iter())
                    .map_err(|error| word.unknown_option(None, error))?;
                read_option(option.into(), word, &mut words, &mut args, entry, |_| true)?
            }
        }
    };
    if entry.is_delegated() && command.is_for_root() {
        return Err(Error::denied(match entry {
            Entry::Sudo => format!("'{name}' cannot be run through {}", program_name()),
            _ => format!("permission denied: only root may run '{name}'"),
        }));
    }
    if !read_rest(&command, &mut words, &mut args, entry).map_err(|error| error.context(&name))? {
        return Ok(Request::Help(name));
    }
    if entry.is_delegated() {
        secrets::refuse_given(entry, command, &args)?;
        if let Some(Opt { name, .. }) = GLOBAL_OPTIONS.iter().find(|option| args.has(option.name)) {
            return Err(Error::denied(format_args!("--{name} is not allowed here: only root may give it")));
        }
    }
    Ok(Request::Run(command, args))
}

/// Reads what follows the first `read` words, which name a guest command. `None` if it asks for help.
pub fn parse_rest(command: &dyn Signature, words: &[String], read: usize) -> Result<Option<Args>> {
    let (mut words, mut args) = (Words { all: words, read, follows_secret: false }, Args::default());
    Ok(read_rest(command, &mut words, &mut args, Entry::Direct)?.then_some(args))
}

/// The words that can follow `name`, in the table's order.
pub fn next_words(name: &str) -> Vec<&'static str> {
    let mut words = Vec::new();
    let names = commands::all().map(|command| command.name).chain(guests::all().map(|row| row.name));
    for word in names.filter_map(|longer| word_after(name, longer)) {
        if !words.contains(&word) {
            words.push(word);
        }
    }
    words
}

fn word_after(name: &str, longer: &'static str) -> Option<&'static str> {
    let rest = if name.is_empty() { longer } else { longer.strip_prefix(name)?.strip_prefix(' ')? };
    rest.split(' ').next()
}

/// `name` followed by the word that `typed` stands for.
pub fn extend(name: &str, typed: &str) -> Result<String> {
    let joined = |word: &str| format!("{name} {word}").trim_start().to_owned();
    // Proxmox's guest commands take an older name only in full.
    if let Some((_, current)) = guests::OTHER_NAMES.iter().find(|(other, _)| *other == joined(typed)) {
        return Ok((*current).to_owned());
    }
    let matches = words_for(name, typed);
    let full = match matches[..] {
        [word] if !typed.is_empty() => joined(word),
        [] if name.is_empty()
            && let Some(word) = word_of_user(typed) =>
        {
            return Err(belongs_to_user(typed, word));
        }
        [] => {
            let (typed, program) = (joined(redaction::as_command(typed)), program_name());
            return Err(Error::invalid(format_args!("unknown command '{typed}'; see '{program} help'")));
        }
        _ => {
            let (typed, choices) = (joined(typed), matches.join(", "));
            return Err(Error::invalid(format_args!("'{typed}' is ambiguous: {choices}")));
        }
    };
    let renamed = commands::OTHER_NAMES.iter().find(|(other, _)| *other == full);
    Ok(renamed.map_or(full, |(_, current)| (*current).to_owned()))
}

/// The word after `user` that `typed` spells, also in the plural.
fn word_of_user(typed: &str) -> Option<&'static str> {
    next_words("user").into_iter().find(|&word| typed == word || typed.strip_suffix('s') == Some(word))
}

/// `key` is also a prefix of `key-command`, and stays that in front of a user's name.
fn means_user_key(typed: &str, next: Option<&String>) -> bool {
    const OTHER_VERBS: [&str; 4] = ["remove", "show", "help", "--help"];
    let is_verb = |word: &str| OTHER_VERBS.contains(&word) || !words_for("user key", word).is_empty();
    typed == "key" && next.is_none_or(|word| is_verb(word))
}

fn belongs_to_user(typed: &str, word: &str) -> Error {
    let program = program_name();
    Error::invalid(format_args!(
        "unknown command '{typed}'; you may mean '{program} user {word}', see '{program} help user {word}'"
    ))
}

/// The words after `name` that `typed` could stand for.
fn words_for(name: &str, typed: &str) -> Vec<&'static str> {
    let mut current = next_words(name);
    let mut older: Vec<_> =
        commands::OTHER_NAMES.iter().filter_map(|(other, _)| word_after(name, other)).collect();
    if let Some(exact) = current.iter().chain(&older).find(|word| **word == typed) {
        return vec![exact];
    }
    // In pveum, which has no `refresh`, the prefix `re` is unique.
    current.retain(|word| word.starts_with(typed) && (typed, *word) != ("re", "refresh"));
    older.retain(|word| word.starts_with(typed));
    let generation_of = |word: &&str| stable_prefixes::generation_of_word(name, word);
    if !older.is_empty() && !current.iter().any(|word| generation_of(word) == Some(0)) {
        return older;
    }
    stable_prefixes::prefer(&mut current, generation_of);
    current
}

/// The name and any attached value of a word that is an option.
pub fn split_option(word: &str) -> Option<(&str, Option<&str>)> {
    let rest = word.strip_prefix("--").or_else(|| word.strip_prefix('-')).filter(|rest| !rest.is_empty())?;
    Some(rest.split_once('=').map_or((rest, None), |(name, value)| (name, Some(value))))
}

/// `command` is empty for the global options.
pub fn find_option(
    command: &str,
    typed: &str,
    options: impl Iterator<Item = &'static Opt>,
) -> Result<&'static Opt> {
    let found = choose_option(command, typed, options, |option| option.name)?;
    found.ok_or_else(|| unknown_option(typed))
}

pub fn unknown_option(typed: &str) -> Error {
    Error::invalid(format_args!("unknown option --{typed}"))
}

/// The one of `options` that `typed` spells or starts to spell, if there is any.
pub fn choose_option<T>(
    command: &str,
    typed: &str,
    options: impl Iterator<Item = T>,
    name_of: impl Fn(&T) -> &str,
) -> Result<Option<T>> {
    // Realm keys mix `_` and `-`, and nobody remembers which has which.
    let plain = |name: &str| name.to_ascii_lowercase().replace('_', "-");
    let wanted = plain(typed);
    let mut matches: Vec<_> = options.filter(|option| plain(name_of(option)).starts_with(&wanted)).collect();
    if let Some(exact) = matches.iter().position(|option| name_of(option).len() == typed.len()) {
        return Ok(Some(matches.swap_remove(exact)));
    }
    stable_prefixes::prefer(&mut matches, |option| {
        stable_prefixes::generation_of_option(command, name_of(option))
    });
    if matches.len() > 1 {
        let choices: Vec<_> = matches.iter().map(|option| format!("--{}", name_of(option))).collect();
        return Err(Error::invalid(format_args!("--{typed} is ambiguous: {}", choices.join(", "))));
    }
    Ok(matches.pop())
}

/// Reads what follows the command's name. False if it asks for help.
fn read_rest(command: &dyn Signature, words: &mut Words<'_>, args: &mut Args, entry: Entry) -> Result<bool> {
    let is_option = |word: &str| match split_option(word) {
        Some(("help" | "h", _)) => true,
        Some((typed, _)) => command.is_option(word, typed),
        None => word == "--",
    };
    let mut values = Vec::new();
    while let Some(word) = words.next() {
        match split_option(word.text) {
            _ if word.text == "--" => values.extend(std::iter::from_fn(|| words.next())),
            None => values.push(word),
            Some(("help" | "h", _)) => return Ok(false),
            Some((typed, _)) => {
                let option =
                    command.option(typed).map_err(|error| word.unknown_option(Some(command), error))?;
                read_option(option, word, words, args, entry, is_option)?
            }
        }
    }
    assign_arguments(command, &values, args)?;
    Ok(true)
}

/// A global option is taken after the command as well, if it is spelled out. So is an argument's name.
fn option_of(command: &Command, typed: &str) -> Result<Opt> {
    if let Some(global) = GLOBAL_OPTIONS.iter().find(|option| option.name == typed) {
        return Ok(*global);
    }
    // What is an optional argument here can be an option in pveum, as in `pool list --pool`.
    let prefix = typed.to_ascii_lowercase();
    let is_free = !command.all_options().any(|option| option.name.starts_with(&prefix));
    for argument in command.arguments {
        let name = argument_name(argument);
        if name == typed || is_free && argument.starts_with('[') && name.starts_with(&prefix) {
            return Ok(Opt::text(name, "", ""));
        }
    }
    find_option(command.name, typed, command.all_options()).copied()
}

fn assign_arguments(command: &dyn Signature, values: &[Word<'_>], args: &mut Args) -> Result<()> {
    let mut values = values.iter();
    for argument in command.arguments() {
        let name = argument_name(argument);
        let room = if argument.contains("...") { usize::MAX } else { usize::from(!args.has(name)) };
        for value in values.by_ref().take(room) {
            if name != FOR_A_GUEST {
                value.check_as_value(name)?;
            }
            args.push(name, Some(value.text));
        }
        if !args.has(name) && !argument.starts_with('[') {
            let (name, usage) = (name.to_uppercase(), command.usage_line());
            return Err(Error::invalid(format_args!("{name} is missing; usage: {usage}")));
        }
    }
    values.next().map_or(Ok(()), |extra| Err(extra.unexpected(command)))
}

/// `word` names `option`. A password may start with a dash, unless `is_option` knows it.
fn read_option<'a>(
    option: Named,
    word: Word<'a>,
    words: &mut Words<'a>,
    args: &mut Args,
    entry: Entry,
    is_option: impl Fn(&str) -> bool,
) -> Result<()> {
    let (name, is_secret) = (&*option.name, secrets::can_hold_secret(&option.name, option.kind));
    words.follows_secret = is_secret;
    let attached = split_option(word.text).and_then(|(_, value)| value);
    let attached = attached.map(|text| Word { text, follows_secret: is_secret, ..word });
    // A user is asked for every secret, so for them its option may stand alone.
    let kind = if entry.is_delegated() && is_secret { Kind::Password } else { option.kind };
    let value = match kind {
        Kind::Flag => {
            let given =
                attached.or_else(|| words.next_if(|word| word.is_empty() || parse_bool(word).is_some()));
            let word = given.map(|word| word.text).filter(|word| !word.is_empty()).unwrap_or("1");
            let unclear = || Error::invalid(format_args!("--{name}: '{word}' is neither yes (1) nor no (0)"));
            Some(if parse_bool(word).ok_or_else(unclear)? { "1" } else { "0" })
        }
        Kind::Open => Some(attached.or_else(|| words.next_if(is_open_value)).map_or("1", |word| word.text)),
        Kind::Password => attached.or_else(|| words.next_if(|word| !is_option(word))).map(|word| word.text),
        Kind::Text(_) | Kind::List(_) | Kind::Choice(_) => {
            let value = attached.or_else(|| words.next());
            let value = value.ok_or_else(|| Error::invalid(format_args!("--{name} needs a value")))?;
            value.check_as_value(name)?;
            // With `--email $UNSET --password ...`, the word after this value is the password.
            words.follows_secret |= value.names_a_secret().is_some();
            Some(value.text)
        }
    };
    if let (Kind::Choice(choices), Some(value)) = (option.kind, value)
        && !choices.contains(&value)
    {
        return Err(Error::invalid(format_args!("--{name}: '{value}' is not one of {}", choices.join(", "))));
    }
    args.push(option.name, value);
    Ok(())
}

/// A negative number is a value.
fn is_open_value(word: &str) -> bool {
    word != "--" && (split_option(word).is_none() || word.parse::<i64>().is_ok())
}

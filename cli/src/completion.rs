//! What can come next on a command line. The shells' scripts only pass the words here.

use crate::syntax::{self, GLOBAL_OPTIONS, Kind, Named, Signature, argument_name};
use crate::{commands, guests};

/// An argument or option whose values are wanted.
pub struct Wanted<'a> {
    /// The command's words.
    pub command: &'a str,
    /// Such as `userid`.
    pub name: &'a str,
    /// Those that stand before it.
    pub arguments: &'a [&'a str],
    /// What has been typed of it.
    pub start: &'a str,
}

/// The candidates for the last of `words`.
pub fn candidates(words: &[&str], values: impl Fn(&Wanted<'_>) -> Vec<String>) -> Vec<String> {
    let Some((current, before)) = words.split_last() else { return Vec::new() };
    let Some(position) = Position::after(before) else { return Vec::new() };
    let values = |name: &str| {
        values(&Wanted { command: &position.name, name, arguments: &position.arguments, start: current })
    };
    let owned = |words: &[&str]| words.iter().map(|word| (*word).to_owned()).collect();
    let mut found: Vec<String> = match (&position.open_option, position.command()) {
        (Some(Named { kind: Kind::Choice(choices), .. }), _) => owned(choices),
        (Some(Named { kind: Kind::Text(_), name }), _) => values(name),
        (Some(Named { kind: Kind::List(_), name }), _) => {
            let listed = &current[..current.rfind(',').map_or(0, |comma| comma + 1)];
            values(name).iter().map(|item| format!("{listed}{item}")).collect()
        }
        _ if current.starts_with('-') => position.option_words(),
        (_, None) => {
            let mut words = syntax::next_words(&position.name);
            words.retain(|word| !commands::find(word).is_some_and(|command| command.is_unlisted));
            owned(&words)
        }
        (_, Some(command)) => {
            let repeated = command.arguments().last().filter(|argument| argument.contains("..."));
            match command.arguments().get(position.arguments.len()).or(repeated) {
                Some(argument) => values(argument_name(argument)),
                None => position.option_words(),
            }
        }
    };
    found.retain(|candidate| candidate.starts_with(current));
    found
}

#[derive(Default)]
struct Position<'a> {
    /// The command's words so far.
    name: String,
    arguments: Vec<&'a str>,
    /// The option that the previous word named, if it may still get a value.
    open_option: Option<Named>,
}

impl<'a> Position<'a> {
    fn after(words: &[&'a str]) -> Option<Self> {
        let mut position = Self::default();
        for word in words {
            let is_value = position.open_option.take().is_some();
            match syntax::split_option(word) {
                Some((typed, None)) => position.open_option = position.option(typed),
                Some(_) => {}
                None if is_value => {}
                None if position.is_at_help() => {
                    position.name = syntax::extend(position.topic(), word).ok()?
                }
                None if position.command().is_some() => position.arguments.push(word),
                None => position.name = syntax::extend(&position.name, word).ok()?,
            }
        }
        if position.is_at_help() {
            position.name = position.topic().to_owned();
        }
        Some(position)
    }

    /// The words after `help` are those of a command.
    fn is_at_help(&self) -> bool {
        self.name.ends_with("help")
    }

    fn topic(&self) -> &str {
        self.name.trim_end_matches("help").trim_end()
    }

    fn command(&self) -> Option<Box<dyn Signature>> {
        match commands::find(&self.name) {
            Some(command) => Some(Box::new(command)),
            None => Some(Box::new(guests::grammar(&self.name, self.arguments.first().copied())?)),
        }
    }

    fn options(&self) -> Vec<Named> {
        match self.command() {
            Some(command) => command.options(),
            None if guests::owns(&self.name) => Vec::new(),
            None => GLOBAL_OPTIONS.iter().map(Named::from).collect(),
        }
    }

    fn option(&self, typed: &str) -> Option<Named> {
        match self.command() {
            Some(command) => command.option(typed).ok(),
            None => syntax::find_option("", typed, GLOBAL_OPTIONS.iter()).ok().map(Named::from),
        }
    }

    fn option_words(&self) -> Vec<String> {
        self.options().iter().map(|option| format!("--{}", option.name)).collect()
    }
}

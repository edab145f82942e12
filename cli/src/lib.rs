//! The `pveauth` command. It parses and prints; the operations are in `libpveauth`.

mod action;
mod commands;
mod completion;
mod console;
mod context;
mod door;
mod gateway;
mod guests;
mod help;
#[cfg(test)]
mod manual;
mod output;
mod person;
mod prompt;
mod shorthand;
mod syntax;

use std::env;
use std::path::Path;
use std::process::ExitCode;

use context::Context;
pub use door::run_for_user;
pub use gateway::{Allowed, read as read_gateway_line, run_gateway};
pub use guests::call_of as guest_call_of;
use libpveauth::internal::GATEWAY_PROGRAM;
use libpveauth::store::Role;
use libpveauth::{Error, Result};
use syntax::{Args, Command, Request};

/// How the command was started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entry {
    /// `pveauth`, or a link to it such as `pveum`.
    Direct,
    /// For a user who ran `sudo pveauth-sudo`.
    Sudo,
    /// For a user who ran `pveauth`, and cannot read the files. It differs from `Sudo` only in its wording.
    Service,
}

impl Entry {
    /// Whether root runs the command for somebody of whom it knows only the account.
    fn is_delegated(self) -> bool {
        self != Self::Direct
    }
}

const ERROR_STATUS: u8 = 2;

pub fn main(entry: Entry) -> ExitCode {
    Role::Program.assume();
    let handed_over = if entry == Entry::Direct { guests::hand_over(&program_name()) } else { Ok(()) };
    let status = handed_over.and_then(|()| typed_words()).and_then(|words| match entry {
        Entry::Sudo => door::behind_sudo(&words),
        _ => match guests::command_line(&program_name(), &words) {
            Some(words) => guests::run(&words, guests::Files::Any),
            None if door::needs_service(&words) => door::through_service(&words),
            None => run(Entry::Direct, &words),
        },
    });
    finish(status).into()
}

/// `pveauthd`, which takes the options of `pveauth refresh --watch`.
pub fn run_service() -> ExitCode {
    Role::Program.assume();
    let implied = ["refresh", "--watch"].map(String::from);
    finish(typed_words().and_then(|words| run(Entry::Direct, &[&implied[..], &words].concat()))).into()
}

/// Shows any error, and gives the exit status.
fn finish(status: Result<u8>) -> u8 {
    status.unwrap_or_else(|error| {
        output::note(output::printable(&format!("{}: {error}", program_name())));
        ERROR_STATUS
    })
}

/// The command that `words` would run, without running it; `None` for help and the version.
pub fn command_of(entry: Entry, words: &[String]) -> Result<Option<&'static str>> {
    Ok(match syntax::parse(entry, words)? {
        Request::Run(command, _) => Some(command.name),
        Request::Version | Request::Help(_) => None,
    })
}

fn typed_words() -> Result<Vec<String>> {
    let words = env::args_os().enumerate().skip(1).map(|(position, word)| {
        // The word may be a password, so the message gives only its place.
        word.into_string().map_err(|_| Error::invalid(format_args!("argument {position} is not UTF-8")))
    });
    words.collect()
}

/// Gives the exit status.
fn run(entry: Entry, words: &[String]) -> Result<u8> {
    parse_and_run(entry, words).or_else(|error| commands::doctor::unknown_if_for_nagios(entry, words, error))
}

fn parse_and_run(entry: Entry, words: &[String]) -> Result<u8> {
    match syntax::parse(entry, words)? {
        Request::Version => output::line(format_args!("pveauth {}", env!("CARGO_PKG_VERSION")))?,
        Request::Help(topic) => output::text(&help::page(entry, &topic))?,
        Request::Run(command, mut args) => {
            return execute(entry, command, &mut args).map_err(|error| {
                Error::new(error.kind(), syntax::without_secrets(&error.to_string(), &args))
            });
        }
    }
    Ok(0)
}

fn execute(entry: Entry, command: &'static Command, args: &mut Args) -> Result<u8> {
    shorthand::spell_out(command, args)?;
    let context = Context::new(entry, command, args)?;
    syntax::ask_for_bare_texts(args)?;
    (command.run)(&context, args)?;
    // A node without quorum still answers, from files that the others may have changed since.
    let is_about_the_node = ["doctor", "setup", "key-command"].contains(&command.name);
    if command.reads_files && !is_about_the_node && context.store.has_quorum() == Ok(false) {
        output::warn("this node has no quorum, so its files may be out of date");
    }
    Ok(context.own_status.get().unwrap_or(context.answer_is_no.get().into()))
}

/// The name that the user typed, for help and errors.
fn program_name() -> String {
    let typed = console::remote().map(|user| (&user.invocation.program).into());
    let path = typed.or_else(|| env::args_os().next()).unwrap_or_default();
    let name = Path::new(&path).file_name().and_then(|name| name.to_str());
    // Nobody types the gateway's name.
    name.filter(|name| !name.ends_with(GATEWAY_PROGRAM)).unwrap_or("pveauth").to_owned()
}

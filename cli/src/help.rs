//! Help pages, made from the command table.

use std::fmt::{Display, Write};

use libpveauth::Result;

use crate::syntax::{self, Args, Command, GLOBAL_OPTIONS, Opt};
use crate::{Entry, commands, guests, output, program_name};

/// Longer terms get a line of their own.
const TERM_WIDTH: usize = 38;

/// The overview's sections, each with its commands or their first words. A command stands under the longest that fits.
const TASKS: &[(&str, &[&str])] = &[
    ("Setting up and checking", &["setup", "doctor", "config"]),
    ("People", &["user", "passwd", "adopt"]),
    ("SSH keys, second factors and API tokens", &["user key", "user tfa", "user token", "oathkeygen"]),
    ("Permissions", &["group", "role", "acl", "pool"]),
    ("Realms", &["realm"]),
    ("Who can do what", &["report", "explain", "check", "who-can", "user permissions", "login"]),
    ("Mending a node's accounts", &["refresh", "ids"]),
    ("Other commands", &[""]),
];

pub const OPTIONS: &[Opt] = &[Opt::flag("verbose", "Describe each of the listed commands")];

/// The command `help`, of `pveauth` or of a `program` such as qm.
pub fn show(entry: Entry, program: &str, args: &Args) -> Result<()> {
    let mut words = args.all("command").flat_map(str::split_whitespace);
    let topic = words.try_fold(program.to_owned(), |name, word| syntax::extend(&name, word))?;
    let describe = if args.is_on("verbose") { all_pages } else { page };
    output::text(&describe(entry, &topic))
}

/// The page of a command, of a family such as `user token`, or with an empty topic of the program.
pub fn page(entry: Entry, topic: &str) -> String {
    if guests::owns(topic) {
        return guests::help::page(topic);
    }
    commands::find(topic).map_or_else(|| overview(entry, topic), command_page)
}

/// The page of every command that [`page`] would list.
fn all_pages(entry: Entry, topic: &str) -> String {
    if guests::owns(topic) {
        return guests::help::all_pages(topic);
    }
    commands_of(entry, topic).map(command_page).collect::<Vec<_>>().join("\n")
}

fn commands_of(entry: Entry, topic: &str) -> impl Iterator<Item = &'static Command> {
    commands::all().filter(move |command| {
        let is_listed = !command.is_unlisted || topic == command.name;
        is_listed && is_within(topic, command.name) && (entry == Entry::Direct || !command.is_for_root())
    })
}

pub fn is_within(topic: &str, name: &str) -> bool {
    topic.is_empty() || format!("{name} ").starts_with(&format!("{topic} "))
}

fn command_page(command: &Command) -> String {
    let options = if command.all_options().next().is_some() { " [OPTIONS]" } else { "" };
    let mut page = format!("Usage: {} {}{options}\n\n{}.\n", program_name(), command.usage(), command.about);
    section(&mut page, "Options", described(command.specific_options()));
    if command.prints {
        section(&mut page, "Output options", described(command.output_options()));
    }
    page
}

fn overview(entry: Entry, family: &str) -> String {
    let program = program_name();
    let globals = if entry == Entry::Direct { GLOBAL_OPTIONS } else { &[] };
    let before = if globals.is_empty() { "" } else { " [GLOBAL OPTIONS]" };
    let mut page = format!("Usage: {program}{before} COMMAND [ARGUMENTS] [OPTIONS]\n");
    let item = |command: &Command| (command.usage(), command.about);
    if family.is_empty() {
        for (title, starts) in TASKS {
            let of_start =
                |&start| commands_of(entry, start).filter(move |command| start_of(command) == start);
            section(&mut page, title, starts.iter().flat_map(of_start).map(item).collect());
        }
    } else {
        section(&mut page, "Commands", commands_of(entry, family).map(item).collect());
    }
    if family.is_empty() && entry == Entry::Direct {
        section(&mut page, "Guests, with a user's own permissions", guests::help::programs());
        section(&mut page, "Global options", described(globals.iter()));
    }
    let _ = writeln!(
        page,
        "\nCommands and options may be cut short. '{program} help COMMAND' lists a command's options."
    );
    page
}

/// The entry of [`TASKS`] under which the command stands.
fn start_of(command: &Command) -> &'static str {
    let starts = TASKS.iter().flat_map(|(_, starts)| starts.iter().copied());
    starts.filter(|start| is_within(start, command.name)).max_by_key(|start| start.len()).unwrap_or_default()
}

pub fn described(options: impl Iterator<Item = &'static Opt>) -> Vec<(String, &'static str)> {
    options.map(|option| (option.usage(), option.about)).collect()
}

pub fn section(page: &mut String, title: &str, items: Vec<(String, impl Display)>) {
    if items.is_empty() {
        return;
    }
    let width = items.iter().map(|(term, _)| term.len()).filter(|len| *len <= TERM_WIDTH).max().unwrap_or(0);
    let _ = writeln!(page, "\n{title}:");
    for (term, about) in items {
        let _ = if term.len() > width {
            writeln!(page, "  {term}\n  {:width$}  {about}", "")
        } else {
            writeln!(page, "  {term:width$}  {about}")
        };
    }
}

//! `help` and shell completion.

use libpveauth::{Error, Result};

use crate::context::Context;
use crate::syntax::{self, Args, Command};
use crate::{Exit, completion, help, output};

pub const COMMANDS: &[Command] = &[
    Command::new("help", "Describe a command, or list them all", show_help)
        .arguments(&["[command...]"])
        .delegable(),
    Command::new("completion", "Print the completion script for bash, zsh or fish", script)
        .arguments(&["shell"]),
    Command::new("complete", "List what the last word could become; the scripts call this", complete)
        .arguments(&["[word...]"]),
];

const SCRIPTS: [(&str, &str); 3] = [
    ("bash", include_str!("../../completions/pveauth.bash")),
    ("zsh", include_str!("../../completions/_pveauth")),
    ("fish", include_str!("../../completions/pveauth.fish")),
];

fn show_help(context: &Context, args: &Args) -> Result<Exit> {
    let mut words = args.all("command").flat_map(str::split_whitespace);
    let topic = words.try_fold(String::new(), |name, word| syntax::extend(&name, word))?;
    output::text(&help::page(context.entry, &topic))?;
    Ok(Exit::Success)
}

fn script(_: &Context, args: &Args) -> Result<Exit> {
    let shell = args.required("shell")?;
    let (_, script) = SCRIPTS
        .iter()
        .find(|(name, _)| *name == shell)
        .ok_or_else(|| Error::invalid(format_args!("'{shell}' is not one of bash, zsh, fish")))?;
    output::text(script)?;
    Ok(Exit::Success)
}

fn complete(_: &Context, args: &Args) -> Result<Exit> {
    let words: Vec<_> = args.all("word").collect();
    completion::candidates(&words, |_| Vec::new()).iter().try_for_each(output::line)?;
    Ok(Exit::Success)
}

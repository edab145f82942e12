//! `help` and shell completion.

use libpveauth::admin::Admin;
use libpveauth::format::settings::KEYS;
use libpveauth::names::ROOT;
use libpveauth::store::STATE_DIR;
use libpveauth::{Error, Result, Store, clock};

use crate::context::Context;
use crate::syntax::{Args, Command, Needs};
use crate::{completion, guests, help, output};

pub const COMMANDS: &[Command] = &[
    Command::new("help", "Describe a command, or list them all", show_help)
        .arguments(&["[command...]"])
        .options(help::OPTIONS)
        .needs(Needs::Nothing)
        .without_files(),
    Command::new("completion", "Print the completion script for bash, zsh or fish", script)
        .arguments(&["shell"])
        .without_files(),
    Command::new("complete", "List what the last word could become; the scripts call this", complete)
        .unlisted()
        .arguments(&["[word...]"])
        .without_files(),
];

const SCRIPTS: [(&str, &str); 3] = [
    ("bash", include_str!("../../completions/pveauth.bash")),
    ("zsh", include_str!("../../completions/_pveauth")),
    ("fish", include_str!("../../completions/pveauth.fish")),
];

fn show_help(context: &Context, args: &Args) -> Result<()> {
    help::show(context.entry, "", args)
}

fn script(_: &Context, args: &Args) -> Result<()> {
    let shell = args.required("shell")?;
    let (_, script) = SCRIPTS
        .iter()
        .find(|(name, _)| *name == shell)
        .ok_or_else(|| Error::invalid(format_args!("'{shell}' is not one of bash, zsh, fish")))?;
    output::text(script)
}

fn complete(context: &Context, args: &Args) -> Result<()> {
    let words: Vec<_> = args.all("word").collect();
    let directory = words.windows(2).find(|pair| pair[0] == "--config-dir").map(|pair| pair[1]);
    let store = directory.map_or_else(|| context.store.clone(), |path| Store::new(path, STATE_DIR));
    // Whoever cannot read the files still gets commands and options.
    let candidates = completion::candidates(&words, |wanted| {
        let is_of_guests = guests::owns(wanted.command);
        if is_of_guests { guests::values(wanted) } else { names_for(&store, wanted.command, wanted.name) }
            .unwrap_or_default()
    });
    candidates.iter().try_for_each(output::line)
}

/// The values that exist for the argument or option of this name.
fn names_for(store: &Store, command: &str, name: &str) -> Result<Vec<String>> {
    fn texts(items: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
        items.into_iter().map(|item| item.to_string()).collect()
    }
    let admin = Admin::new(store.clone(), ROOT, clock::unix_now, |_| {});
    Ok(match name {
        "userid" | "users" | "subject" | "as" => texts(store.user_cfg()?.users.keys()),
        "groupid" | "groups" => texts(store.user_cfg()?.groups.keys()),
        "poolid" => texts(store.user_cfg()?.pools.keys()),
        "roleid" | "roles" => texts(admin.list_roles()?.iter().map(|role| &role.roleid)),
        "privilege" | "privs" => texts(store.release(&store.settings()?).privileges().iter()),
        "path" => texts(admin.permissions(ROOT, None)?.iter().map(|(path, _)| path)),
        "realm" => texts(store.domains()?.realms.iter().map(|realm| &realm.name)),
        "key" if command.starts_with("config ") => texts(KEYS.iter().map(|key| key.name)),
        "vms" => texts(store.guests()?),
        "storage" => texts(store.storages()?),
        "shell" if command == "completion" => texts(SCRIPTS.map(|(shell, _)| shell)),
        _ => Vec::new(),
    })
}

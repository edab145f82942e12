//! `user key`, and the command that hands sshd a user's keys.

use libpveauth::admin::{KeyRecord, Operation, full_fingerprint};
use libpveauth::format::ssh_key::SshKey;
use libpveauth::internal::has_gateway;
use libpveauth::internal::report::KeyUses;
use libpveauth::login::{AfterKey, Options, RefusalKind};
use libpveauth::service::Client;
use libpveauth::service::command::Input;
use libpveauth::{Error, Result, clock};
use serde::Serialize;
use serde_json::json;

use super::factors::OWN_PASSWORD;
use crate::context::Context;
use crate::output::{self, Output};
use crate::person::Person;
use crate::syntax::{Args, Command, Needs, Opt};
use crate::{console, prompt};

pub const COMMANDS: &[Command] = &[
    Command::new("user key add", "Add the SSH public keys in a file, or on standard input", add)
        .arguments(&["userid", "[file]"])
        .options(&[
            Opt::text("comment", "TEXT", "A description, in place of the key's own"),
            Opt::text(
                "expire",
                "DATE",
                "The last day of the keys, or a Unix time; they also end with their user",
            ),
            Opt::flag("replace", "Delete the user's other keys, and give these their new options"),
        ])
        .own_password(&OWN_PASSWORD)
        .prints()
        .needs(CONFIRMATION),
    Command::new("user key list", "List SSH keys", list)
        .arguments(&["[userid]"])
        .prints()
        .needs(Needs::Nothing),
    Command::new("user key delete", "Delete an SSH key", delete)
        .arguments(&["userid", "fingerprint"])
        .own_password(&OWN_PASSWORD)
        .needs(CONFIRMATION),
    Command::new(
        "key-command",
        "Print a user's SSH keys; sshd runs this as its AuthorizedKeysCommand",
        for_sshd,
    )
    .with_names_as_typed()
    .unlisted()
    .arguments(&["userid"])
    .options(&[Opt::flag("alone", "sshd asks for nothing after the key, so print none if a factor is due")]),
];

const CONFIRMATION: Needs = Needs::Confirmation(|args| args.required("userid").map(Operation::ChangeSshKeys));

pub const KEY_OPTION: Opt = Opt::text("key", "FILE|FINGERPRINT", "For a login with this SSH public key");

const COLUMNS: &[&str] = &["userid", "fingerprint", "type", "expire", "comment", "options"];
const TIMES: &[&str] = &["expire", "last-used"];

#[derive(Serialize)]
struct Row<'a> {
    userid: &'a str,
    #[serde(flatten)]
    key: &'a KeyRecord,
}

#[derive(Serialize)]
struct ListedRow<'a> {
    #[serde(flatten)]
    row: Row<'a>,
    /// On any node. `None` if no use has been recorded.
    #[serde(rename = "last-used")]
    last_used: Option<i64>,
}

fn add(context: &Context, args: &Args) -> Result<()> {
    let (user, expire) = (args.required("userid")?, args.number("expire")?);
    // A file is checked before anybody logs in for it. On standard input, the keys follow the answers.
    let in_file = args.text("file").filter(|&file| file != "-").map(keys_in).transpose()?;
    let admin = context.admin(args)?;
    let mut keys = in_file.map_or_else(keys_on_standard_input, Ok)?;
    if let Some(comment) = args.text("comment") {
        keys.iter_mut().for_each(|(_, own)| comment.clone_into(own));
    }
    let added = match args.is_on("replace") {
        true => admin.replace_ssh_keys(user, &keys, expire)?,
        false => admin.add_ssh_keys(user, &keys, expire.unwrap_or(0))?,
    };
    Output::new(args).dated_list(
        COLUMNS,
        TIMES,
        &added.iter().map(|key| Row { userid: user, key }).collect::<Vec<_>>(),
    )
}

fn list(context: &Context, args: &Args) -> Result<()> {
    let admin = context.admin(args)?;
    let (keys, uses) = (admin.list_ssh_keys(args.text("userid"))?, KeyUses::read(&admin));
    let rows = keys.iter().map(|(userid, key)| ListedRow {
        row: Row { userid, key },
        last_used: uses.last_use(userid, &key.fingerprint),
    });
    let (rows, printer) = (Vec::from_iter(rows), Output::new(args));
    printer.dated_list(&[COLUMNS, &["last-used"]].concat(), TIMES, &rows)?;
    if printer.is_text() && rows.iter().any(|row| row.last_used.is_none()) {
        output::note(output::printable(&uses.since_when()));
    }
    Ok(())
}

fn delete(context: &Context, args: &Args) -> Result<()> {
    context.admin(args)?.delete_ssh_key(args.required("userid")?, args.required("fingerprint")?)
}

fn for_sshd(context: &Context, args: &Args) -> Result<()> {
    let client = Client { store: &context.store, options: &Options::default() };
    match client.ssh_keys(args.required("userid")?, args.is_on("alone"), &mut Person::new("")) {
        Ok(lines) => lines.iter().try_for_each(output::line)?,
        Err(refusal) if refusal.kind == RefusalKind::Unavailable => return Err(Error::unreachable(refusal)),
        // sshd logs any other status as a fault of the command.
        Err(refusal) => output::note(format_args!("no keys: {}", output::printable(&refusal.reason))),
    }
    Ok(())
}

/// The fingerprint that `--key` stands for.
pub fn chosen_key(typed: &str) -> Result<String> {
    if typed.starts_with("SHA256:") {
        return Ok(full_fingerprint(typed));
    }
    match &keys_in(typed)?[..] {
        [(key, _)] => Ok(key.fingerprint()),
        _ => Err(Error::invalid(format_args!("{typed} holds several keys; give the fingerprint of one"))),
    }
}

pub fn explain(context: &Context, args: &Args, typed: &str) -> Result<()> {
    let (user, fingerprint) = (args.required("subject")?, chosen_key(typed)?);
    let admin = context.admin(args)?;
    let verdict = admin.explain_ssh_key(user, &fingerprint)?;
    let to_gateway = verdict.is_ok() && has_gateway(&context.store, user, clock::unix_now())?;
    let (then, mut text) = match &verdict {
        Ok(AfterKey::Nothing) => (Some("nothing"), format!("yes: this key alone lets {user} in")),
        Ok(AfterKey::Approval) => {
            (Some("approval"), format!("yes: after this key, the provider must approve {user}"))
        }
        Ok(_) => (Some("factor"), format!("yes: after this key, {user} is asked for the second factor")),
        Err(refusal) => (None, format!("no: {refusal}")),
    };
    let reason = verdict.as_ref().err().map(|refusal| &refusal.reason);
    let mut record = json!({ "subject": user, "fingerprint": fingerprint, "allowed": verdict.is_ok(), "then": then, "reason": reason });
    if to_gateway {
        text += "; it opens the gateway, and no shell";
        record["gateway"] = true.into();
    }
    if verdict.is_ok()
        && let Some(options) = admin.options_of_ssh_key(user, &fingerprint)?
    {
        text += &format!("; sshd holds it to {}", output::printable(&options));
        record["options"] = options.into();
    }
    Output::new(args).either(&record, || output::line(&text))
}

fn keys_on_standard_input() -> Result<Vec<(SshKey, String)>> {
    if prompt::is_interactive() {
        output::note("Paste the public keys, then press Ctrl-D on a line of its own.");
    }
    SshKey::parse_all(console::current().read(Input::Keys(None))?.bytes())
}

fn keys_in(file: &str) -> Result<Vec<(SshKey, String)>> {
    if file.contains(" AAAA") || file.contains('\n') {
        return Err(Error::invalid("give the name of the key's file, or the key itself on standard input"));
    }
    let content = console::current().read(Input::Keys(Some(file.into())))?;
    SshKey::parse_all(content.bytes()).map_err(|cause| cause.context(file))
}

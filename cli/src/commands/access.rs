//! `check`, `explain`, `who-can`, and the listing of a subject's permissions.

use std::collections::HashMap;

use libpveauth::admin::{Admin, Answer, Because, EntryEffect, Explained, Held, HolderRecord};
use libpveauth::names::NO_ACCESS;
use libpveauth::{Error, Result};
use serde_json::json;

use super::{report, ssh_keys};
use crate::context::Context;
use crate::output::{self, Output};
use crate::syntax::{Args, Command, Needs, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("check", "Exit with 0 if a user or token has all the privileges, else with 1", check)
        .arguments(&["subject", "path", "privilege..."])
        .prints()
        .needs(Needs::Nothing),
    Command::new(
        "explain",
        "Tell what a user can do and why; with a path, which ACL entries decide; or what an SSH key opens",
        explain,
    )
    .arguments(&["subject", "[path]", "[privilege]"])
    .options(&[ssh_keys::KEY_OPTION])
    .prints()
    .needs(Needs::Nothing),
    Command::new("who-can", "List every active user and token with a privilege", who_can)
        .arguments(&["path", "privilege"])
        .prints()
        .needs(Needs::Nothing),
];

pub const PATH_OPTION: &[Opt] = &[Opt::text("path", "PATH", "Only on this path")];

pub fn print_permissions(admin: &Admin, subject: &str, args: &Args) -> Result<()> {
    let listing = admin.permissions(subject, args.text("path").filter(|path| !path.is_empty()))?;
    let printer = Output::new(args);
    if !printer.is_text() {
        return printer.document(false, listing.iter().map(|(path, held)| (Some(path.as_str()), held)));
    }
    // Thousands of paths share a few sets of privileges.
    let mut texts = HashMap::new();
    for (_, held) in &listing {
        texts.entry(held).or_insert_with(|| marked(held, "\n"));
    }
    let rows: Vec<_> = listing.iter().map(|(path, held)| vec![path.as_str(), &texts[held]]).collect();
    printer.table(&["ACL path", "Permissions"], &rows)?;
    output::line("Permissions marked with '(*)' have the 'propagate' flag set.")
}

/// The privileges, with `(*)` after those that propagate.
fn marked(held: &Held, separator: &str) -> String {
    let mark = |(name, propagates): (&str, bool)| [name, if propagates { " (*)" } else { "" }].concat();
    held.iter().map(mark).collect::<Vec<_>>().join(separator)
}

fn check(context: &Context, args: &Args) -> Result<()> {
    let (subject, path) = (args.required("subject")?, args.required("path")?);
    let refusal = match context.admin(args)?.check(subject, path, &args.items("privilege"))? {
        Answer::Yes => None,
        Answer::Inactive(why) => Some(format!("{subject} is {why}")),
        Answer::Lacks(privileges) => Some(format!("{subject} lacks {privileges} on {path}")),
    };
    context.answer_is_no.set(refusal.is_some());
    let text = refusal.as_ref().map_or("yes".to_owned(), |reason| format!("no: {reason}"));
    Output::new(args)
        .either(&json!({ "allowed": refusal.is_none(), "reason": refusal }), || output::line(text))
}

fn explain(context: &Context, args: &Args) -> Result<()> {
    if let Some(key) = args.text("key") {
        return match args.has("path") {
            true => Err(Error::invalid("--key asks about a login to this node, and takes no path")),
            false => ssh_keys::explain(context, args, key),
        };
    }
    if !args.has("path") && !args.has("privilege") {
        return report::explain_user(context, args);
    }
    let (subject, path) = (args.required("subject")?, args.required("path")?);
    let found = context.admin(args)?.explain(subject, path, args.text("privilege"))?;
    let printer = Output::new(args);
    printer.either(&found, || {
        summary(&found).iter().try_for_each(output::line)?;
        let columns = ["path", "type", "ugid", "roleid", "propagate", "effect"];
        let row = |entry: &Because| {
            let named = [&*entry.path, entry.kind, &entry.ugid, &entry.roleid].map(str::to_owned);
            named.into_iter().chain([entry.propagate.to_string(), effect(entry, found.privilege)]).collect()
        };
        printer.table(&columns, &found.entries.iter().map(row).collect::<Vec<_>>())
    })
}

fn summary(found: &Explained) -> Vec<String> {
    let Explained { subject, path, status, .. } = found;
    let listed =
        |held: &Held| Some(marked(held, ", ")).filter(|list| !list.is_empty()).unwrap_or("none".into());
    let mut lines = vec![match (found.privilege, found.allowed) {
        (Some(privilege), Some(true)) => format!("yes: {subject} has {privilege} on {path}"),
        (Some(privilege), _) => format!("no: {subject} does not have {privilege} on {path}"),
        (None, _) => format!("Privileges of {subject} on {path}: {}", listed(&found.privileges)),
    }];
    if status != "active" {
        lines.push(format!("{subject} is {status}, so every check answers no, whatever the entries give."));
    }
    if let Some(reason) = &found.left_directory {
        lines.push(format!("{subject} has no login, cron job or command on this node, since {reason}."));
    }
    if found.gateway {
        lines.push(format!(
            "On this node, gateway-groups gives {subject} the gateway: guest commands over ssh, and no shell."
        ));
    }
    if found.root {
        lines.push("root@pam has every privilege, without any entry.".into());
    } else if found.entries.is_empty() {
        lines.push("No ACL entry applies.".into());
    }
    for (title, names) in [("Groups", &found.groups), ("Pools", &found.pools)] {
        if !names.is_empty() {
            lines.push(format!("{title}: {}", names.join(", ")));
        }
    }
    if let Some(limits) = &found.token_limits {
        let share = |held: &Held| match found.privilege {
            Some(privilege) if held.iter().any(|(name, _)| name == privilege) => format!("has {privilege}"),
            Some(privilege) => format!("lacks {privilege}"),
            None => listed(held),
        };
        lines.push(
            "The token has privsep, so it gets only what both its user and its own entries have.".into(),
        );
        lines.push(format!("  user:  {}", share(&limits.user)));
        lines.push(format!("  token: {}", share(&limits.token)));
    }
    lines
}

fn effect(entry: &Because, privilege: Option<&str>) -> String {
    let effect = match (&entry.effect, privilege.zip(entry.has_privilege)) {
        (EntryEffect::Decides, _) if entry.roleid == NO_ACCESS => "decides: removes everything".to_owned(),
        (EntryEffect::Decides, Some((privilege, true))) => format!("decides: gives {privilege}"),
        (EntryEffect::Decides, Some((privilege, false))) => format!("decides: lacks {privilege}"),
        (EntryEffect::Decides, None) => "decides".to_owned(),
        (EntryEffect::Replaced(path), _) if *path == entry.path => {
            "replaced by the user's own entry".to_owned()
        }
        (EntryEffect::Replaced(path), _) => format!("replaced at {path}"),
        (EntryEffect::DoesNotPropagate, _) => "does not propagate".to_owned(),
    };
    effect + &through_pool(entry)
}

fn through_pool(entry: &Because) -> String {
    entry.pool.as_ref().map(|pool| format!(" (through pool {pool})")).unwrap_or_default()
}

fn who_can(context: &Context, args: &Args) -> Result<()> {
    let holders = context.admin(args)?.who_can(args.required("path")?, args.required("privilege")?)?;
    let source = |entry: &Because| {
        format!("{} on {} for {} {}{}", entry.roleid, entry.path, entry.kind, entry.ugid, through_pool(entry))
    };
    let row = |holder: &HolderRecord| {
        let sources: Vec<_> = holder.entries.iter().map(source).collect();
        let sources = if sources.is_empty() { "has every privilege".to_owned() } else { sources.join("; ") };
        vec![holder.subject.to_string(), holder.kind.to_owned(), holder.propagate.to_string(), sources]
    };
    let printer = Output::new(args);
    let columns = ["subject", "type", "propagate", "because"];
    printer.each(&holders, || {
        printer.table(&columns, &holders.iter().map(row).collect::<Vec<_>>())?;
        if args.required("path")?.split('/').find(|part| !part.is_empty()) == Some("nodes") {
            output::note(
                "These are Proxmox's permissions. `pveauth report` lists who can become root on a node.",
            );
        }
        Ok(())
    })
}

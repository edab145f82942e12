//! `config`.

use libpveauth::Result;
use libpveauth::admin::{ChangeOnNodes, SettingChange, SettingOutcome};

use crate::action;
use crate::context::Context;
use crate::output::{self, Output};
use crate::syntax::{Args, Command, Needs, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("config get", "Show one of the cluster's settings, or all; see pveauth.cfg(5)", get)
        .arguments(&["[key]"])
        .prints()
        .needs(Needs::Nothing),
    Command::new("config set", "Change a setting, and say who gains or loses a shell or a group", set)
        .arguments(&["key", "value..."])
        .options(&[
            DRY_RUN,
            Opt::flag("force", "Even if a node may not understand the key, or this one lacks the shell"),
        ])
        .prints(),
    Command::new("config unset", "Put a setting back to its default, or remove a mistyped key", unset)
        .arguments(&["key"])
        .options(&[DRY_RUN, Opt::flag("force", "Accepted as for 'config set'; it changes nothing")])
        .prints(),
];

const DRY_RUN: Opt = Opt::flag("dry-run", "Only say what would change");

fn get(context: &Context, args: &Args) -> Result<()> {
    let found = context.admin(args)?.settings(args.text("key"))?;
    context.answer_is_no.set(found.is_damaged);
    Output::new(args).either(&found.values, || {
        found.values.iter().try_for_each(|(key, value)| match args.has("key") {
            true => output::line(value),
            false => output::line(format_args!("{key}: {value}")),
        })
    })
}

/// A list may come as several words.
fn set(context: &Context, args: &Args) -> Result<()> {
    change(context, args, Some(&args.all("value").collect::<Vec<_>>().join(" ")))
}

fn unset(context: &Context, args: &Args) -> Result<()> {
    change(context, args, None)
}

fn change(context: &Context, args: &Args, value: Option<&str>) -> Result<()> {
    let (dry_run, force) = (args.is_on("dry-run"), args.is_on("force"));
    let change = SettingChange { key: args.required("key")?, value, dry_run, force };
    let outcome = context.admin(args)?.change_setting(&change)?;
    context.answer_is_no.set(outcome.is_still_damaged);
    Output::new(args).either(&outcome, || {
        output::line(headline(&outcome))?;
        outcome.access.iter().try_for_each(|change| output::line(sentence(change)))?;
        if dry_run || !outcome.changed {
            output::line("Nothing was changed.")?;
        } else if outcome.access.iter().any(|one| !one.change.lost.is_empty()) {
            output::line(format_args!("To take it back: {}", way_back(&outcome)))?;
        }
        Ok(())
    })
}

fn headline(SettingOutcome { key, old, new, .. }: &SettingOutcome) -> String {
    let line = new.as_ref().map_or_else(|| format!("{key} is not set"), |new| format!("{key}: {new}"));
    match old {
        Some(old) if Some(old) != new.as_ref() => format!("{line} (was: {old})"),
        _ => line,
    }
}

fn way_back(SettingOutcome { key, old, .. }: &SettingOutcome) -> String {
    match old {
        Some(old) => format!("pveauth config set {key} {}", action::quoted(old)),
        None => format!("pveauth config unset {key}"),
    }
}

fn sentence(ChangeOnNodes { change, nodes, .. }: &ChangeOnNodes) -> String {
    let parts = [("gains", &change.gained), ("loses", &change.lost)];
    let parts = parts
        .iter()
        .filter(|(_, what)| !what.is_empty())
        .map(|(verb, what)| format!("{verb} {}", what.join(", ")));
    format!("{} {} on {}", change.user, parts.collect::<Vec<_>>().join(" and "), nodes.join(", "))
}

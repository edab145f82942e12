//! `refresh` and `ids`.

use libpveauth::accounts::{self, Repair, Report, Restoration, Restored};
use libpveauth::clock::unix_now;
use libpveauth::store::SignalHold;
use libpveauth::{Error, Result, internal};

use crate::context::Context;
use crate::output;
use crate::syntax::{Args, Command, Opt};

pub const COMMANDS: &[Command] = &[
    Command::new("refresh", "Write this node's account snapshot, and hand out ids to new names", refresh)
        .options(&[Opt::flag("watch", "Keep running as the node service, as pveauthd does")]),
    Command::new("ids restore", "Give a user or group that was deleted its old id back", restore)
        .arguments(&["[name]"])
        .options(&[
            Opt::text("id", "ID", "Which of its old ids, if not the last"),
            Opt::flag("all", "In place of a name: every user and group that was deleted and made again"),
            Opt::text("realm", "REALM", "As --all, for this realm's users and the groups of its sync"),
            Opt::flag("dry-run", "With --all or --realm: only say what would change"),
        ]),
    Command::new(
        "ids admit",
        "Give a name that was made again all that this node has under that name",
        admit,
    )
    .arguments(&["name"]),
    Command::new(
        "ids rebuild",
        "Replace a damaged or missing id file with what this node remembers",
        rebuild,
    ),
    Command::new(
        "ids repair",
        "After a join or a restore, bring this node's files and the cluster's ids together",
        repair,
    )
    .options(&[
        Opt::flag("dry-run", "Only say what would change"),
        Opt::list(
            "different",
            "NAME",
            "These names now stand for other people, who get none of the old files",
        ),
        Opt::text("also", "DIR", "Change ids in this directory too; give it once for each"),
    ]),
];

const UNCHANGED: &str = "Nothing was changed.";

fn refresh(context: &Context, args: &Args) -> Result<()> {
    let store = &context.store;
    if !args.is_on("watch") {
        return conclude(context, &accounts::refresh(store, unix_now())?);
    }
    internal::run_service(store, |warning| output::warn(warning), &[internal::keep_node_file])
}

fn restore(context: &Context, args: &Args) -> Result<()> {
    let is_for_many = args.is_on("all") || args.has("realm");
    match args.text("name") {
        Some(name) if !is_for_many && !args.is_on("dry-run") => restore_one(context, args, name),
        None if is_for_many && !args.has("id") => restore_many(context, args),
        _ => {
            Err(Error::invalid("give either a name and any --id, or else --all or --realm and any --dry-run"))
        }
    }
}

fn restore_one(context: &Context, args: &Args, name: &str) -> Result<()> {
    let signals = SignalHold::from_next_lock();
    let (restored, report) = accounts::restore_id(&context.store, name, args.number("id")?, unix_now())?;
    log(context, args, signals);
    show_restored(name, &restored)?;
    conclude(context, &report)
}

fn restore_many(context: &Context, args: &Args) -> Result<()> {
    let (signals, dry_run) = (SignalHold::from_next_lock(), args.is_on("dry-run"));
    let (restorations, report) =
        accounts::restore_ids(&context.store, args.text("realm"), dry_run, unix_now())?;
    if !dry_run {
        log(context, args, signals);
    }
    for Restoration { name, outcome } in restorations {
        match outcome {
            Ok(restored) => show_restored(&name, &restored)?,
            Err(why) => output::line(format_args!(
                "{name} is passed over, since {why}. If it is the same person, run `pveauth ids restore {name}`."
            ))?,
        }
    }
    if dry_run { output::line(UNCHANGED) } else { conclude(context, &report) }
}

fn show_restored(name: &str, &Restored { id, replaced, exists }: &Restored) -> Result<()> {
    output::line(match (exists, replaced) {
        (true, Some(replaced)) => format!("{name} has the id {id} again, in place of {replaced}."),
        (true, None) => format!("{name} has the id {id} again."),
        (false, _) => format!("{name} gets the id {id} when it is made again."),
    })
}

fn repair(context: &Context, args: &Args) -> Result<()> {
    let different = args.items("different").into_iter().map(str::to_owned).collect();
    let repair = Repair::plan(&context.store, different, &args.all("also").collect::<Vec<_>>())?;
    let steps = repair.steps();
    if steps.is_empty() {
        return output::line("There is nothing to repair.");
    }
    steps.iter().try_for_each(output::line)?;
    repair.warnings().for_each(output::warn);
    if args.is_on("dry-run") {
        return output::line(UNCHANGED);
    }
    // The repair may end the session that runs it, and one that fails may have changed something.
    let signals = SignalHold::from_now();
    let outcome = repair.apply(unix_now());
    log(context, args, signals);
    conclude(context, &outcome?)?;
    output::line("Done.")
}

fn admit(context: &Context, args: &Args) -> Result<()> {
    // This one writes before it takes a cluster lock.
    let signals = SignalHold::from_now();
    let report = accounts::admit_name(&context.store, args.required("name")?, unix_now())?;
    log(context, args, signals);
    conclude(context, &report)
}

fn rebuild(context: &Context, args: &Args) -> Result<()> {
    let signals = SignalHold::from_next_lock();
    let (count, report) = accounts::rebuild_ids(&context.store, unix_now())?;
    log(context, args, signals);
    output::line(format_args!("The id file holds the {count} ids that this node remembers again."))?;
    conclude(context, &report)
}

/// No signal may come between a change and its line in the log, so the hold ends only here.
fn log(context: &Context, args: &Args, _signals: SignalHold) {
    context.log_change(args);
}

fn conclude(context: &Context, report: &Report) -> Result<()> {
    report.warnings.iter().for_each(output::warn);
    context.answer_is_no.set(report.fault.is_some());
    Ok(())
}

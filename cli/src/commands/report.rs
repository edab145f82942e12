//! `report`, and `explain` for a user.

use libpveauth::Result;
use libpveauth::format::times;
use libpveauth::internal::report::{self, Report, Row};

use crate::context::Context;
use crate::output::{self, Output};
use crate::syntax::{Args, Command, Needs, Opt};

pub const COMMANDS: &[Command] = &[Command::new(
    "report",
    "List who can get into which node, who can become root, and their last logins",
    run,
)
.options(&[
    Opt::text("unused", "TIME", "Only the accounts and keys that nobody has used for this long, such as 90d"),
    Opt::choice("output-format", &["text", "json", "json-pretty", "yaml", "csv"], "The default is text"),
])
.prints()
.needs(Needs::Nothing)];

const TEXT_COLUMNS: [&str; 9] =
    ["userid", "shell", "root", "factors", "keys", "last-login", "expire", "twins", "unused"];
const CSV_COLUMNS: [&str; 15] = [
    "userid",
    "shell",
    "gateway",
    "root",
    "factors",
    "without-factor",
    "keys",
    "last-login",
    "last-node",
    "last-method",
    "expire",
    "twins",
    "recorded-since",
    "unknown-nodes",
    "unused",
];

const SHORT_FINGERPRINT: usize = "SHA256:".len() + 8;
const NO_USE: &str = "no recorded use";

fn run(context: &Context, args: &Args) -> Result<()> {
    let unused = args.length("unused")?;
    let Report { rows, warnings, notes } = report::report(&context.admin(args)?, unused)?;
    // The last column is only for `--unused`.
    let (printer, spare) = (Output::new(args), usize::from(unused.is_none()));
    if args.text("output-format") == Some("csv") {
        let count = CSV_COLUMNS.len() - spare;
        printer.csv(&CSV_COLUMNS[..count], rows.iter().map(|row| csv_cells(row)[..count].to_vec()))?;
    } else if printer.is_text() {
        let count = TEXT_COLUMNS.len() - spare;
        let cells: Vec<_> = rows.iter().map(|row| text_cells(row)[..count].to_vec()).collect();
        printer.table(&TEXT_COLUMNS[..count], &cells)?;
        // They belong to the report, and must go with it into a file or a mail.
        return notes.iter().chain(&warnings).try_for_each(output::line);
    } else {
        printer.each(&rows, || Ok(()))?;
    }
    // Each row says this too, in `recorded-since` and `unknown-nodes`.
    notes.iter().for_each(|note| output::note(output::printable(note)));
    warnings.iter().for_each(output::warn);
    Ok(())
}

fn text_cells(row: &Row) -> [String; 9] {
    let gateways = row.gateway.iter().map(|node| format!("{node} (gateway)"));
    let unknown = row.unknown_nodes.iter().map(|node| format!("{node}: not known"));
    let enough = row.without_factor.iter().map(|enough| format!("({enough} is enough)"));
    let last_login = match (row.last_login, &row.last_node, &row.last_method) {
        (Some(time), Some(node), Some(method)) => format!("{}\n{node}, {method}", times::show(time)),
        _ if row.recorded_since.is_some() && row.unknown_nodes.is_empty() => "never".to_owned(),
        _ => "not known".to_owned(),
    };
    [
        row.userid.to_string(),
        lines(row.shell.iter().map(ToString::to_string).chain(gateways)),
        lines(ways_to_root(row).chain(unknown)),
        lines(factors(row).iter().map(ToString::to_string).chain(enough)),
        keys(row, "\n", |fingerprint, used| {
            // Only an unused key is likely to be deleted, which takes all of its fingerprint.
            let shown = fingerprint.get(..SHORT_FINGERPRINT).filter(|_| row.unused.is_empty());
            format!("{} {}", shown.unwrap_or(fingerprint), used.map_or(NO_USE.into(), times::show))
        }),
        last_login,
        expiry(row),
        lines(row.twins.iter().map(ToString::to_string)),
        row.unused.join("\n"),
    ]
}

fn csv_cells(row: &Row) -> [String; 15] {
    fn or_empty(value: Option<impl ToString>) -> String {
        value.map(|value| value.to_string()).unwrap_or_default()
    }
    [
        row.userid.to_string(),
        row.shell.join(" "),
        row.gateway.join(" "),
        Vec::from_iter(ways_to_root(row)).join(" | "),
        factors(row).join(" "),
        or_empty(row.without_factor.as_ref()),
        keys(row, " | ", |fingerprint, used| {
            format!("{fingerprint} {}", used.map_or(NO_USE.into(), times::show))
        }),
        or_empty(row.last_login.map(times::show)),
        or_empty(row.last_node.as_ref()),
        or_empty(row.last_method.as_ref()),
        expiry(row),
        Vec::from_iter(row.twins.iter().cloned()).join(" "),
        or_empty(row.recorded_since.map(times::show)),
        row.unknown_nodes.join(" "),
        row.unused.join(" "),
    ]
}

/// An item cannot forge another by a line end of its own.
fn lines(items: impl Iterator<Item = String>) -> String {
    items.map(|item| output::printable(&item).into_owned()).collect::<Vec<_>>().join("\n")
}

fn expiry(row: &Row) -> String {
    if row.expire == 0 { String::new() } else { times::show(row.expire) }
}

fn factors(row: &Row) -> &[&str] {
    row.factors.as_deref().unwrap_or(&["not shown"])
}

fn ways_to_root(row: &Row) -> impl Iterator<Item = String> {
    row.root.iter().flat_map(|(node, reasons)| reasons.iter().map(move |reason| format!("{node}: {reason}")))
}

/// `describe` gets a key's fingerprint and its last use.
fn keys(row: &Row, separator: &str, describe: impl Fn(&str, Option<i64>) -> String) -> String {
    let Some(keys) = &row.keys else { return "not known".to_owned() };
    let described =
        keys.iter().map(|key| describe(key.fingerprint.as_deref().unwrap_or("a key"), key.last_used));
    described.collect::<Vec<_>>().join(separator)
}

pub fn explain_user(context: &Context, args: &Args) -> Result<()> {
    let portrait = report::explain_user(&context.admin(args)?, args.required("subject")?)?;
    Output::new(args).either(&portrait, || {
        let paragraphs = [&portrait.facts, &portrait.obstacles, &portrait.notes];
        for (place, sentences) in paragraphs.into_iter().filter(|sentences| !sentences.is_empty()).enumerate()
        {
            output::text(if place > 0 { "\n" } else { "" })?;
            sentences.iter().try_for_each(output::line)?;
        }
        Ok(())
    })
}

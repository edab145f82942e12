//! `doctor`, for a person and for a monitor.

use libpveauth::clock::unix_now;
use libpveauth::host::{self, Finding, Severity};
use libpveauth::{Error, Result};

use crate::Entry;
use crate::context::Context;
use crate::output::monitors::{self, NagiosState};
use crate::output::{self, Output};
use crate::syntax::{self, Args, Command, Opt, Request};

const NAGIOS: &str = "nagios";
const PROMETHEUS: &str = "prometheus";

pub const COMMAND: Command =
    Command::new("doctor", "Find what is wrong with this node, and say how to mend it", doctor)
        .options(&[
            Opt::flag("json", "Short for --output-format json"),
            Opt::list("skip", "CHECK", "Leave these checks out; each line of the text names its check"),
            Opt::choice(
                "output-format",
                &["text", "json", "json-pretty", "yaml", NAGIOS, PROMETHEUS],
                "The default is text",
            ),
        ])
        .prints();

fn doctor(context: &Context, args: &Args) -> Result<()> {
    let now = unix_now();
    let examination = host::examine_without(&context.store, &args.items("skip"), now)?;
    let findings = &examination.findings;
    let count = |severity| findings.iter().filter(|finding| finding.severity == severity).count();
    let (faults, warnings) = (count(Severity::Fault), count(Severity::Warning));
    context.answer_is_no.set(faults > 0);
    if args.is_on("json") {
        return output::line(serde_json::to_string(findings).map_err(Error::invalid)?);
    }
    let (status, text) = match args.text("output-format") {
        Some(NAGIOS) => {
            let (state, line) = monitors::nagios(&examination, now);
            (state as u8, line + "\n")
        }
        // A fault is among the metrics, and must not keep a script from publishing them.
        Some(PROMETHEUS) => (0, monitors::prometheus(&examination, now)),
        _ => {
            return Output::new(args).either(findings, || {
                findings.iter().try_for_each(show_finding)?;
                output::line(format_args!("Faults: {faults}. Warnings: {warnings}."))
            });
        }
    };
    context.own_status.set(Some(status));
    if args.is_on("quiet") { Ok(()) } else { output::text(&text) }
}

fn show_finding(finding: &Finding) -> Result<()> {
    let label = match finding.severity {
        Severity::Ok => "ok",
        Severity::Warning => "warning",
        Severity::Fault => "FAULT",
    };
    output::line(format_args!("{label:8}{:10}{}", finding.check, finding.message))?;
    finding.remedy.iter().try_for_each(|remedy| output::line(format_args!("{:18}remedy: {remedy}", "")))
}

/// To Nagios, the status of our errors would mean a fault of the node.
pub fn unknown_if_for_nagios(entry: Entry, words: &[String], error: Error) -> Result<u8> {
    let has = |wanted: &str| words.iter().any(|word| word.rsplit('=').next() == Some(wanted));
    let is_for_nagios = match syntax::parse(entry, words) {
        Ok(Request::Run(command, args)) => {
            command.name == COMMAND.name && args.text("output-format") == Some(NAGIOS)
        }
        _ => has(COMMAND.name) && has(NAGIOS),
    };
    if !is_for_nagios {
        return Err(error);
    }
    output::line(monitors::nagios_line(NagiosState::Unknown, &error.to_string()))?;
    Ok(NagiosState::Unknown as u8)
}

//! `doctor`'s results for Nagios and for Prometheus, each by that tool's own conventions.

use std::collections::BTreeSet;
use std::fmt::{Display, Write};

use libpveauth::host::{Examination, Severity};

use super::printable;

/// NRPE passes on no more than 1,024 bytes, and the figures come last.
const NAGIOS_TEXT_BYTES: usize = 600;

/// Each has its exit status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NagiosState {
    Ok = 0,
    Warning = 1,
    Critical = 2,
    Unknown = 3,
}

/// A bar would begin the performance data, and a line break the long output.
pub fn nagios_line(state: NagiosState, text: &str) -> String {
    let mut text = printable(text).replace('|', "/");
    if text.len() > NAGIOS_TEXT_BYTES {
        text.truncate(text.floor_char_boundary(NAGIOS_TEXT_BYTES));
        text += "...";
    }
    format!("PVEAUTH {} - {text}", format!("{state:?}").to_uppercase())
}

pub fn nagios(examination: &Examination, now: i64) -> (NagiosState, String) {
    let Examination { findings, measures, .. } = examination;
    let of = |severity| findings.iter().filter(move |finding| finding.severity == severity);
    let (faults, warnings) = (of(Severity::Fault).count(), of(Severity::Warning).count());
    let state = match (faults, warnings) {
        (0, 0) => NagiosState::Ok,
        (0, _) => NagiosState::Warning,
        _ => NagiosState::Critical,
    };
    let mut text = format!("Faults: {faults}. Warnings: {warnings}.");
    for finding in of(Severity::Fault).chain(of(Severity::Warning)) {
        let _ = write!(text, " [{}] {}.", finding.check, finding.message);
    }

    // Each is the value with its unit, then the thresholds for a warning and a fault, then the least value.
    let mut data = format!("faults={faults};;0;0 warnings={warnings};0;;0");
    let mut add = |label: &str, value: &dyn Display| _ = write!(data, " {label}={value};;;0");
    if let Some(realms) = &measures.realms {
        add("realms_down", &realms.iter().filter(|(_, is_up)| !is_up).count());
    }
    for (logins, result) in measures.logins.iter().flat_map(|all| [(all, "success"), (all, "failure")]) {
        let count: u64 = logins.iter().filter(|login| login.result == result).map(|login| login.count).sum();
        add(&format!("login_{result}"), &format_args!("{count}c"));
    }
    match &measures.root {
        Some(Some(root)) => {
            add("root_without_factor", &root.without_factor.iter().map(|(_, count)| count).sum::<usize>())
        }
        Some(None) => add("root_without_factor", &"U"),
        None => {}
    }
    if let Some(next) = measures.next_expiry.values().min() {
        add("next_expiry", &format_args!("{}s", next - now));
    }
    if let Some(nodes) = &measures.nodes {
        add("nodes_behind", &nodes.iter().filter(|node| node.is_behind).count());
        add("nodes_older", &nodes.iter().filter(|node| node.is_older).count());
    }
    (state, format!("{} | {data}", nagios_line(state, &text)))
}

/// No label holds a user's name, so the number of series does not grow with the users.
pub fn prometheus(examination: &Examination, now: i64) -> String {
    let (Examination { findings, measures, .. }, mut page) = (examination, Page::default());
    page.begin("doctor_last_run_timestamp_seconds", "When doctor measured these values.");
    page.sample(&[], now);
    page.begin("doctor_findings", "Faults and warnings of each check that has something to say.");
    for check in BTreeSet::from_iter(findings.iter().map(|finding| finding.check)) {
        for (severity, word) in [(Severity::Fault, "fault"), (Severity::Warning, "warning")] {
            let own = findings.iter().filter(|found| found.check == check && found.severity == severity);
            page.sample(&[("check", check), ("severity", word)], own.count());
        }
    }
    page.begin("realm_up", "Whether the realm's servers do what a login would ask of them.");
    for (realm, is_up) in measures.realms.iter().flatten() {
        page.sample(&[("realm", realm)], u8::from(*is_up));
    }
    page.begin("logins_total", "Authentications on this node, by method and result.");
    for login in measures.logins.iter().flatten() {
        page.sample(&[("method", &login.method), ("result", login.result)], login.count);
    }
    page.begin("root_accounts_known", "Whether it is known who can become root on this node.");
    measures.root.iter().for_each(|root| page.sample(&[], u8::from(root.is_some())));
    if let Some(Some(root)) = &measures.root {
        page.begin("root_accounts", "Accounts other than root that can become root on this node.");
        page.sample(&[], root.all);
        page.begin(
            "root_accounts_without_factor",
            "Those of them that need no second factor, by what is enough.",
        );
        root.without_factor.iter().for_each(|(by, count)| page.sample(&[("by", by)], count));
    }
    page.begin("next_expiry_timestamp_seconds", "When the next user, token, key or certificate expires.");
    measures.next_expiry.iter().for_each(|(kind, time)| page.sample(&[("kind", kind)], time));
    let nodes = || measures.nodes.iter().flatten();
    page.begin("node_behind", "Whether the cluster has no current word from the node's service.");
    nodes().for_each(|node| page.sample(&[("node", &node.name)], u8::from(node.is_behind)));
    page.begin("node_on_older_release", "Whether another node runs a later release of pveauth.");
    nodes().for_each(|node| page.sample(&[("node", &node.name)], u8::from(node.is_older)));
    page.text
}

#[derive(Default)]
struct Page {
    text: String,
    name: &'static str,
    /// Written with the first sample, so that a metric without one leaves no trace.
    header: String,
}

impl Page {
    fn begin(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.name = name;
        self.header = format!("# HELP pveauth_{name} {help}\n# TYPE pveauth_{name} {kind}\n");
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        // The format knows no other escapes than those of a backslash, a quote and a line break.
        let quoted = |value: &str| printable(value).replace('\\', r"\\").replace('"', "\\\"");
        let labels: Vec<_> =
            labels.iter().map(|(name, value)| format!("{name}=\"{}\"", quoted(value))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ =
            writeln!(self.text, "{}pveauth_{}{labels} {value}", std::mem::take(&mut self.header), self.name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_stays_one_value_on_one_line() {
        let mut page = Page::default();
        page.begin("unused", "");
        page.begin("x_total", "Help.");
        page.sample(&[("a", "\"}\\\n\u{1b}ü"), ("b", "")], 1);
        page.sample(&[], 2);
        let samples = r#"pveauth_x_total{a="\"}\\\\n\\u{1b}ü",b=""} 1"#.to_owned() + "\npveauth_x_total 2\n";
        assert_eq!(
            page.text,
            format!("# HELP pveauth_x_total Help.\n# TYPE pveauth_x_total counter\n{samples}")
        );
    }

    #[test]
    fn a_status_line_has_no_bar_and_no_break_and_is_cut_between_characters() {
        assert_eq!(nagios_line(NagiosState::Unknown, "a|b\nc"), r"PVEAUTH UNKNOWN - a/b\nc");
        let long = nagios_line(NagiosState::Ok, &format!("x{}", "ü".repeat(1000)));
        assert!(long.len() < NAGIOS_TEXT_BYTES + 20 && long.ends_with("ü..."), "{long}");
    }
}

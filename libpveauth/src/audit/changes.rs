//! The lines for what the service has seen change, and for whom a sync has removed.

use super::{Kind, Line, field, printable, record, send_to_syslog, to_syslog};
use crate::names::Name;
use crate::wire::peer;
use crate::{Store, limits};

#[derive(Debug)]
pub(crate) enum Change {
    Setting { name: String, old: String, new: String },
    Access { user: Name, gained: Vec<Name>, lost: Vec<Name> },
}

/// One word, whatever the items hold.
fn list<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| field(item).replace(',', "?")).collect();
    if items.is_empty() { field("") } else { items.join(",") }
}

fn quoted(value: &str) -> String {
    format!("{:?}", printable(value, value.floor_char_boundary(limits::LOGGED_LIST_BYTES)))
}

impl Change {
    /// The setting or the user.
    pub(crate) fn subject(&self) -> &str {
        match self {
            Self::Setting { name, .. } => name,
            Self::Access { user, .. } => user,
        }
    }

    /// One, unless so many groups come or go that the syslog daemon would cut it.
    pub(crate) fn to_lines(&self) -> Vec<String> {
        match self {
            Self::Setting { name, old, new } => {
                vec![format!("setting changed; name={} old={} new={}", field(name), quoted(old), quoted(new))]
            }
            Self::Access { user, gained, lost } => {
                let line = |first: usize| {
                    let [gained, lost] = [gained, lost].map(|names| {
                        list(names.iter().skip(first).take(limits::NAMES_IN_LINE).map(Name::as_str))
                    });
                    format!("access changed; user={} gained={gained} lost={lost}", field(user))
                };
                (0..gained.len().max(lost.len())).step_by(limits::NAMES_IN_LINE).map(line).collect()
            }
        }
    }
}

pub(crate) fn write_line(line: &str) {
    send_to_syslog(Kind::Access.severity(), peer::PROGRAM, std::process::id(), line);
}

/// One entry for the cluster log, however many changes there are.
pub(crate) fn summarise(store: &Store, changes: &[Change]) {
    let (mut gainers, mut losers, mut settings) = (Vec::new(), Vec::new(), Vec::new());
    for change in changes {
        match change {
            Change::Setting { name, .. } => settings.push(name.as_str()),
            Change::Access { user, gained, lost } => {
                gainers.extend((!gained.is_empty()).then_some(user.as_str()));
                losers.extend((!lost.is_empty()).then_some(user.as_str()));
            }
        }
    }
    let text = format!("gains={} losses={} settings={}", few(&gainers), few(&losers), few(&settings));
    record(store, Kind::Access, &Line::new("access summary", peer::PROGRAM, "", &text));
}

fn few(names: &[&str]) -> String {
    let shown = list(names.iter().copied().take(limits::NAMES_IN_SUMMARY));
    match names.len().saturating_sub(limits::NAMES_IN_SUMMARY) {
        0 => shown,
        more => format!("{shown},+{more}"),
    }
}

/// Many names share a line, so that even a sync of thousands stays within the syslog daemon's limits.
pub(crate) fn log_removed_users(service: &str, caller: &str, realm: &str, users: &[&str]) {
    for some in users.chunks(limits::NAMES_IN_LINE) {
        let text = format!("realm={} removed={}", field(realm), list(some.iter().copied()));
        to_syslog(Kind::Change, &Line::new("sync removed users", service, caller, &text));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_or_a_value_stays_in_its_field() {
        let access =
            Change::Access { user: "a gained=sudo\n@pve".into(), gained: vec!["a,b".into()], lost: vec![] };
        assert_eq!(access.to_lines(), ["access changed; user=a?gained?sudo?@pve gained=a?b lost=-"]);
        let setting = Change::Setting { name: "home".into(), old: String::new(), new: "\" x\u{202e}".into() };
        assert_eq!(setting.to_lines(), [r#"setting changed; name=home old="" new="\" x?""#]);
    }

    #[test]
    fn many_groups_push_none_out_of_the_log() {
        let gained = (0..500).map(|number| format!("pve-{number}").into()).collect();
        let lines = Change::Access { user: "joe@pve".into(), gained, lost: vec!["adm".into()] }.to_lines();
        assert!(
            lines.len() == 25
                && lines[0].ends_with(",pve-19 lost=adm")
                && lines[24].ends_with(",pve-499 lost=-")
        );
    }

    #[test]
    fn a_summary_names_a_few() {
        assert_eq!([few(&[]), few(&["a", "b"]), few(&["a"; 10_000])], ["-", "a,b", "a,a,a,+9997"]);
    }
}

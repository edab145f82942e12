//! The cluster's nodes: which give no current word, run an older release, or ignore a setting that is in use.

use super::files;
use super::measures::NodeMeasure;
use crate::format::settings::{self, FIRST_KEYS, Settings};
use crate::host::finding::{Check, Finding};
use crate::store::{File, Node, NodeState, Store};

pub fn check(store: &Store, now: i64) -> (Vec<Finding>, Option<Vec<NodeMeasure>>) {
    let mut check = Check::new("nodes");
    let nodes = match store.nodes(now) {
        Ok(nodes) => nodes,
        Err(cause) => {
            check
                .warning(format_args!("nothing is known of the other nodes: {cause}"), files::remedy(&cause));
            return (check.into_findings(), None);
        }
    };
    let (in_use, latest) = (keys_in_use(store), nodes.iter().filter_map(release_of).max());
    let is_older = |node: &Node| release_of(node).is_some_and(|release| Some(release) < latest);
    // Where this node has no file, its service has never run, which another check reports.
    for node in nodes.iter().filter(|node| !(node.is_this_node && node.state == NodeState::Missing)) {
        let name = &node.name;
        let ignored: Vec<_> = in_use.iter().filter(|key| ignores(node, key)).map(String::as_str).collect();
        if !ignored.is_empty() {
            let ignored = ignored.join(", ");
            check.warning(
                match node.doubt().filter(|_| node.file.is_none()) {
                    Some(doubt) => format!("{name} may ignore {ignored} in pveauth.cfg; {doubt}"),
                    None => format!("{name} ignores {ignored} in pveauth.cfg"),
                },
                "upgrade pveauth on that node, and have its service run",
            );
        }
        match (node.doubt(), &node.state) {
            // A node may be meant to go without pveauth.
            (Some(doubt), NodeState::Missing) if ignored.is_empty() => check.ok(doubt),
            (Some(_), NodeState::Missing) => {}
            (Some(doubt), NodeState::Later) => check.ok(doubt),
            (Some(doubt), _) => check.warning(
                doubt,
                "on that node, see to the cluster and the clock, and restart pveauth.service",
            ),
            (None, _) if is_older(node) && ignored.is_empty() => {
                check.ok(format_args!("{name} runs an older release of pveauth than another node"))
            }
            (None, _) => {}
        }
    }
    let measure = |node: &Node| NodeMeasure {
        name: node.name.clone(),
        is_behind: !matches!(node.state, NodeState::Current | NodeState::Later),
        is_older: is_older(node),
    };
    let findings = match nodes.len() {
        1 => check.into_findings(),
        count => {
            check.finish(format_args!("the other nodes ({}) are current, and know every setting", count - 1))
        }
    };
    (findings, Some(nodes.iter().map(measure).collect()))
}

/// The keys of pveauth.cfg that change something. A file that cannot be read has been reported.
fn keys_in_use(store: &Store) -> Vec<String> {
    let changes_something = |(key, value): &(String, String)| {
        let alone = Settings::parse(format!("{key}: {value}").as_bytes());
        alone.is_ok_and(|settings| settings.warnings.is_empty() && settings != Settings::default())
    };
    let values = store.load(File::Settings, settings::values).unwrap_or_default();
    values.into_iter().filter(changes_something).map(|(key, _)| key).collect()
}

/// A file that cannot be read says nothing either way.
fn ignores(node: &Node, key: &str) -> bool {
    match node.state {
        _ if node.is_this_node => false,
        NodeState::Missing => !FIRST_KEYS.iter().any(|known| known.name == key),
        _ => node.file.is_some() && !node.understands(key),
    }
}

/// Its numbers, which compare as releases do. The releases that write no file come before all others.
fn release_of(node: &Node) -> Option<Vec<u32>> {
    let release = match (&node.state, &node.file) {
        _ if node.is_this_node => env!("CARGO_PKG_VERSION"),
        (_, Some(file)) => &file.release,
        (NodeState::Missing, None) => return Some(Vec::new()),
        (NodeState::Later, None) => return Some(vec![u32::MAX]),
        (_, None) => return None,
    };
    Some(release.split(['.', '-', '+']).map_while(|number| number.parse().ok()).collect())
}

//! What Corosync says of a cluster: its timers in corosync.conf, and the members of its process groups.

use std::time::Duration;

use super::uncommented;
use crate::names::Name;

/// Corosync's defaults, in milliseconds.
const TOKEN: u64 = 3000;
const TOKEN_COEFFICIENT: u64 = 650;

/// The time from the loss of a node until the others agree on a cluster without it.
pub(crate) fn time_to_form_anew(conf: &[u8]) -> Duration {
    let conf = String::from_utf8_lossy(conf);
    let values = |wanted: &'static str| {
        let settings = conf.lines().filter_map(|line| uncommented(line).split_once(':'));
        settings.filter(move |(key, _)| key.trim() == wanted).map(|(_, value)| value.trim())
    };
    let number = |key| values(key).find_map(|value| value.parse::<u32>().ok()).map(u64::from);
    let further_nodes = values("nodeid").count().saturating_sub(2) as u64;
    let token = number("token").unwrap_or(TOKEN)
        + further_nodes * number("token_coefficient").unwrap_or(TOKEN_COEFFICIENT);
    Duration::from_millis(token + number("consensus").unwrap_or(token * 6 / 5))
}

/// Those in the sections `node` of corosync.conf.
pub(crate) fn node_names(conf: &[u8]) -> Vec<Name> {
    let (mut names, mut is_in_node) = (Vec::new(), false);
    for line in String::from_utf8_lossy(conf).lines().map(|line| uncommented(line).trim()) {
        if let Some(section) = line.strip_suffix(['{', '}']) {
            is_in_node = section.trim() == "node";
        } else if let Some(name) = line.strip_prefix("name:").filter(|_| is_in_node) {
            names.push(name.trim().into());
        }
    }
    names
}

/// Whether a node gets the changes to the cluster's files, by the output of `corosync-cpgtool -d ' '`.
///
/// `None` if its pmxcfs is in neither of its groups, as when it starts.
pub(crate) fn is_replicating(groups: &str, node_id: u64) -> Option<bool> {
    let node_id = node_id.to_string();
    let is_in = |group| {
        groups.lines().any(|line| line.starts_with(group) && line.rsplit(' ').next() == Some(&node_id))
    };
    let gets_changes = is_in("pve_dcdb_");
    (gets_changes || is_in("pve_kvstore_")).then_some(gets_changes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_follows_the_timers_and_the_number_of_nodes() {
        let millis = |totem: &str, nodes| {
            let conf = format!("totem {{\n{totem}}}\n{}", "node {\n  nodeid: 1\n}\n".repeat(nodes));
            time_to_form_anew(conf.as_bytes()).as_millis()
        };
        assert_eq!([millis("", 2), millis("", 3), millis("", 16)], [6600, 8030, 26_620]);
        assert_eq!(millis("  token_coefficient: 125\n  # token: 9\n", 6), 7700);
        assert_eq!(millis("  token: 10000\n  consensus: 20000\n", 2), 30_000);
        assert_eq!(millis("  token: 99999999999999999999\n", 2), 6600);
    }

    #[test]
    fn only_the_names_of_nodes_are_taken() {
        let conf =
            "nodelist {\n node {\n name: a # old\n }\n node {\n nodeid: 2\n name: b\n }\n}\nx {\n name: c\n}";
        assert_eq!(node_names(conf.as_bytes()), ["a", "b"]);
    }

    #[test]
    fn only_a_node_that_is_in_the_other_group_alone_has_fallen_out() {
        let groups =
            "GRP_NAME PID NODEID\npve_kvstore_v1\\x00 3 1\npve_kvstore_v1\\x00 7 11\npve_dcdb_v1\\x00 1 11\n";
        assert_eq!([1, 11, 3].map(|node| is_replicating(groups, node)), [Some(false), Some(true), None]);
    }
}

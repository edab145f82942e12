//! The nodes of the cluster, and what each has last said of itself.

use std::collections::BTreeMap;

use super::messages::Operation;
use super::{File, Store, cluster, node_name};
use crate::format::node_file::NodeFile;
use crate::names::Name;
use crate::{Error, ErrorKind, Result, limits};

pub(super) const DIRECTORY: &str = "priv/pveauth-nodes";

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub name: Name,
    pub is_this_node: bool,
    pub state: NodeState,
    /// Also if it is out of date.
    pub file: Option<NodeFile>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum NodeState {
    Current,
    /// With its age in seconds, which is negative if it lies in the future.
    Old(i64),
    /// The cluster does not see the node, so it cannot have told of any change since.
    Offline,
    Missing,
    Damaged(Error),
    /// The file has the format of a later release.
    Later,
}

impl Node {
    /// Whether the node is known to understand this key of pveauth.cfg. An upgrade adds keys, and takes none away.
    pub(crate) fn understands(&self, key: &str) -> bool {
        self.file.as_ref().is_some_and(|file| file.settings.iter().any(|known| known == key))
    }

    /// Why nothing current is known of the node, as a clause that begins with its name.
    pub(crate) fn doubt(&self) -> Option<String> {
        let name = &self.name;
        Some(match &self.state {
            NodeState::Current => return None,
            NodeState::Old(age @ 0..) => format!("{name} has an old file, written {} minutes ago", age / 60),
            NodeState::Old(_) => format!("{name} has dated its file in the future, so its age is not known"),
            NodeState::Offline => format!("{name} is offline, so its file may be old"),
            NodeState::Missing => format!(
                "{name} has written no file: it is missing where pveauth is not set up, or is an older release"
            ),
            NodeState::Damaged(cause) => format!("{name} has a damaged file ({cause})"),
            NodeState::Later => {
                format!("{name} has a file of a later version, which this release cannot read")
            }
        })
    }
}

impl Store {
    /// Every node of the cluster, by name. This one is always among them.
    pub(crate) fn nodes(&self, now: i64) -> Result<Vec<Node>> {
        let own_name = Name::from(node_name()?);
        self.check_may_read(File::Node(&own_name))?;
        let mut members = if self.is_cluster_mount() { self.members()? } else { self.nodes_with_files()? };
        members.insert(own_name.clone(), true);
        let node = |(name, is_online): (Name, bool)| {
            let (state, file) = match self.node_file(&name, now)? {
                (NodeState::Current, file) if !is_online => (NodeState::Offline, file),
                found => found,
            };
            Ok(Node { is_this_node: name == own_name, name, state, file })
        };
        members.into_iter().map(node).collect()
    }

    /// An ordinary directory has no list of members, but several hosts may share it.
    fn nodes_with_files(&self) -> Result<BTreeMap<Name, bool>> {
        let (_, names) = self.perform(&Operation::List(DIRECTORY.into()))?;
        let names = String::from_utf8_lossy(&names);
        Ok(names.lines().filter_map(|name| Some((name.strip_suffix(".json")?.into(), true))).collect())
    }

    pub(crate) fn node_file(&self, node: &str, now: i64) -> Result<(NodeState, Option<NodeFile>)> {
        let bytes = match self.read(File::Node(node)) {
            Ok(Some(bytes)) => bytes,
            Ok(None) => return Ok((NodeState::Missing, None)),
            Err(cause) if cause.kind() == ErrorKind::Unreachable => return Err(cause),
            Err(cause) => return Ok((NodeState::Damaged(cause), None)),
        };
        Ok(match NodeFile::parse(&bytes) {
            Ok(file) => (state_at_age(now.saturating_sub(file.written)), Some(file)),
            Err(_) if NodeFile::is_later(&bytes) => (NodeState::Later, None),
            Err(cause) => (NodeState::Damaged(cause.context(self.path(File::Node(node)).display())), None),
        })
    }

    /// Only a node's own service writes its file, so that takes no lock.
    pub(crate) fn write_node_file(&self, node: &str, file: &NodeFile) -> Result<()> {
        // On a full disk, this very write would be the commit that takes the node out of the cluster.
        if let Some(disk) = self.full_disks().first() {
            return Err(Error::new(ErrorKind::Io, disk));
        }
        if cluster::has_stuck_write() || cluster::writes_stand_still() {
            return Err(Error::unreachable("writes to the cluster stand still"));
        }
        self.check_quorum()?;
        // An ordinary directory without users may be the bare mount point, where a file keeps pmxcfs from starting.
        if !self.is_cluster_mount() {
            self.while_mounted(|_| Ok(()))?;
        }
        self.write(File::Node(node), &file.to_bytes()?)
    }
}

fn state_at_age(age: i64) -> NodeState {
    if limits::NODE_FILE_CURRENT_SECONDS.contains(&age) { NodeState::Current } else { NodeState::Old(age) }
}

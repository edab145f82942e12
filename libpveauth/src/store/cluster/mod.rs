//! The volume that is pmxcfs, on which no single read can be taken at its word, and any call can hang.
//!
//! Files are read through its IPC where that answers. Every call on the mount is made by a worker: a
//! `pveauthd` child, which its caller can give up at a deadline, and which then releases what it holds.

mod counters;
mod glance;
mod holdings;
mod ipc;
mod libqb;
mod log;
mod mount;
mod pmxcfs;
mod replication;
mod session;
mod standstill;
pub(crate) mod worker;
mod worker_slots;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

pub(crate) use log::ClusterLog;
pub(crate) use pmxcfs::Pmxcfs;
pub(crate) use standstill::{
    Haste, await_ssh_place, free_place, has_free_place, has_stuck_write, writes_stand_still,
};

use super::location::Location;
use super::messages::{Operation, Outcome, Reply, bare};
use super::{CONFIG_DIR, Lock, Role, Store};
use crate::format::corosync;
use crate::names::Name;
use crate::{Error, ErrorKind, limits};

/// Only a member of a cluster has this file.
const COROSYNC_CONF: &str = "corosync.conf";

impl Store {
    /// Asks Corosync whether this node still gets the cluster's changes.
    pub(crate) fn follow_replication(&self) -> crate::Result<()> {
        if !self.is_cluster_mount() {
            return Ok(());
        }
        Pmxcfs::new(self.config_dir()).follow_replication(Duration::ZERO, limits::CLUSTER_STEP)
    }

    /// The nodes of the cluster, each with whether it is online. A node in no cluster finds none.
    pub(super) fn members(&self) -> crate::Result<BTreeMap<Name, bool>> {
        let mut volume = Pmxcfs::new(self.config_dir());
        if let Some(listed) = volume.members()?["nodelist"].as_object() {
            return Ok(listed.iter().map(|(name, node)| (name.into(), node["online"] == 1)).collect());
        }
        // A member that has not reached Corosync since its start knows of no cluster.
        let (_, conf) = volume.perform(&Operation::Read(COROSYNC_CONF.into()))?;
        Ok(corosync::node_names(&conf).into_iter().map(|name| (name, false)).collect())
    }

    /// Finds a node in no cluster that has refused changes since a failed commit. Only a write can tell.
    pub(crate) fn check_takes_changes(&self) -> crate::Result<()> {
        let is_alone = Pmxcfs::new(self.config_dir()).members()?["cluster"].is_null();
        // On a full disk, this very write would be the commit that fails.
        if !is_alone || !self.full_disks().is_empty() || has_stuck_write() {
            return Ok(());
        }
        match self.lock_if_free(Lock::Tokens) {
            Err(cause) if cause.kind() == ErrorKind::Unreachable => Err(cause),
            // A lock that is held, or is closed to this user, is no fault.
            _ => Ok(()),
        }
    }

    /// Removes the staged files that our writers have left on the cluster file system, as when a node went down.
    pub(crate) fn remove_abandoned_copies(&self) -> crate::Result<()> {
        if self.is_cluster_mount() && matches!(self.perform(&Operation::Sweep(false))?.0, Outcome::Yes) {
            // The age comes from two nodes' clocks, so only the locks prove that no writer needs such a file.
            let locks = [Lock::Tfa, Lock::Users, Lock::Domains, Lock::Passwords, Lock::Tokens];
            let _held: Vec<_> =
                locks.into_iter().map(|lock| self.lock_if_free(lock)).collect::<crate::Result<_>>()?;
            self.perform(&Operation::Sweep(true))?;
        }
        Ok(())
    }
}

/// Whether `mount` is this node's `/etc/pve`, by whatever path.
fn is_the_nodes(directory: &Path, mount: Location) -> bool {
    let is_same = |own: Location| (own.device, own.inode) == (mount.device, mount.inode);
    directory == Path::new(CONFIG_DIR) || Location::of(Path::new(CONFIG_DIR)).is_some_and(is_same)
}

/// Whether one of our programs has to read `directory` through the mount.
pub(crate) fn lacks_ipc(directory: &Path) -> bool {
    let is_served = ipc::serves(directory, Location::of_mount(directory));
    Role::Program.is_reached() && !(is_served && ipc::perform(directory, &Operation::Counters).is_some())
}

fn hung(directory: &Path, is_write: bool) -> Reply {
    let (directory, seconds) = (directory.display(), limits::CLUSTER_STEP.as_secs());
    let symptom = match is_write {
        true => format!("a write to {directory} gave no answer in time; see pve-cluster and corosync"),
        false => format!("{directory} gave no answer within {seconds} s; restart pve-cluster"),
    };
    bare(Outcome::Hung(Error::unreachable(format_args!("the cluster file system hangs: {symptom}"))))
}

pub(super) fn no_quorum(directory: &Path) -> Error {
    Error::unreachable(format_args!("this node has no quorum, so {} is read-only", directory.display()))
}

/// The reply, unless it is an error.
fn checked(reply: Reply) -> crate::Result<Reply> {
    match reply {
        (Outcome::Failed(cause) | Outcome::Hung(cause), _) => Err(cause),
        reply => Ok(reply),
    }
}

//! The snapshot that this node has now.

use std::fs;

use pveauth_snapshot::Snapshot;

use crate::store::{StateFile, Store};

pub(super) const SNAPSHOT: StateFile<'_> = StateFile::Public(pveauth_snapshot::FILE_NAME);

/// This node's snapshot, if it was made from this configuration directory.
pub fn own_snapshot(store: &Store) -> Option<Snapshot> {
    Snapshot::open(store.state_dir()).ok().filter(|snapshot| {
        let (theirs, ours) = (&snapshot.origin().config_dir, store.config_dir());
        theirs == ours
            || fs::canonicalize(theirs).is_ok_and(|theirs| fs::canonicalize(ours).ok() == Some(theirs))
    })
}

pub(super) fn is_written(store: &Store, snapshot: &[u8]) -> bool {
    store.read_state(SNAPSHOT).is_ok_and(|stored| stored.as_deref() == Some(snapshot))
}

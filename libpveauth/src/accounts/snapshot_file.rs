//! The snapshot that this node has now. An unmounted `/etc/pve` looks like a cluster without users, so the node keeps
//! that snapshot meanwhile.

use pveauth_snapshot::Snapshot;

use super::Report;
use crate::store::{File, StateFile, Store};
use crate::system::files;
use crate::{Error, ErrorKind};

pub(super) const SNAPSHOT: StateFile<'_> = StateFile::Public(pveauth_snapshot::FILE_NAME);

/// This node's snapshot, if it was made from this configuration directory.
pub fn own_snapshot(store: &Store) -> Option<Snapshot> {
    let snapshot = Snapshot::open(store.state_dir()).ok()?;
    files::same_file(&snapshot.origin().config_dir, store.config_dir()).then_some(snapshot)
}

pub(super) fn is_written(store: &Store, snapshot: &[u8]) -> bool {
    store.read_state(SNAPSHOT).is_ok_and(|stored| stored.as_deref() == Some(snapshot))
}

/// Whether the directory looks as it does while the cluster file system is down.
pub(super) fn is_vacant(store: &Store) -> bool {
    store.is_unmounted() || (store.lacks(File::Users) && store.lacks(File::Ids))
}

pub(crate) fn keeps_old_accounts(store: &Store) -> bool {
    keep_while_unmounted(store, is_vacant(store)).is_some()
}

pub(super) fn keep_while_unmounted(store: &Store, is_vacant: bool) -> Option<Report> {
    (is_vacant && own_snapshot(store)?.origin().highest_id != 0).then(|| {
        let directory = store.config_dir().display();
        let cause = store.check_mounted().err().unwrap_or_else(|| {
            Error::new(ErrorKind::Io, format_args!("{directory} is not mounted, or has lost user.cfg"))
        });
        let message = format!("{cause}; the old accounts are kept");
        Report { fault: Some(Error::new(cause.kind(), &message)), warnings: vec![message], good_until: None }
    })
}

//! An unmounted `/etc/pve` looks like a cluster without users. The node keeps its old accounts meanwhile.

use super::Report;
use super::snapshot_file::own_snapshot;
use crate::store::{File, Store};
use crate::{Error, ErrorKind};

/// Whether the directory looks as it does while the cluster file system is down.
pub(super) fn is_vacant(store: &Store) -> bool {
    store.is_unmounted() || (store.lacks(File::Users) && store.lacks(File::Ids))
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

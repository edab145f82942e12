//! How this node is set up, for the report.

use super::{nss, sshd};
use crate::{Result, Store, accounts};

/// Whether the host knows the users of this configuration directory. Without that, none of them has a shell.
pub(crate) fn has_accounts_from(store: &Store) -> Result<bool> {
    Ok(nss::is_wired()? && accounts::own_snapshot(store).is_some())
}

pub(crate) fn takes_only_keys() -> Result<bool> {
    sshd::is_keys_only()
}

//! The node's record of logins, which a monitor counts from.

use super::measures::LoginCount;
use crate::Store;
use crate::audit::LoginRecord;
use crate::host::finding::{Check, Finding};

/// Nothing while all is well, and for a caller who is not root.
pub fn check(store: &Store) -> (Vec<Finding>, Option<Vec<LoginCount>>) {
    let mut check = Check::new("logins");
    if !nix::unistd::geteuid().is_root() {
        return (Vec::new(), None);
    }
    match LoginRecord::read(store) {
        Ok(record) => {
            let count =
                |(method, result, count): (&str, _, _)| LoginCount { method: method.into(), result, count };
            (Vec::new(), record.since.map(|_| record.counts().map(count).collect()))
        }
        Err(cause) => {
            check.warning(cause, "keep a copy of the record of logins if an audit needs it, then remove it");
            (check.into_findings(), None)
        }
    }
}

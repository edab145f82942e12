//! What users who are gone have left on this node. It is only listed, since a guest may be among the processes.

use super::files;
use crate::Store;
use crate::accounts::left_behind::{self, Leaver};
use crate::host::finding::{Check, Finding};
use crate::system::processes;

pub fn check(store: &Store, now: i64) -> Vec<Finding> {
    let mut check = Check::new("leavers");
    let found = left_behind::find(store, now).unwrap_or_else(|cause| {
        check.fault(&cause, files::remedy(&cause));
        Vec::new()
    });
    for Leaver { user, why, left } in found {
        if !left.processes.is_empty() {
            let pids: Vec<_> = left.processes.iter().map(|process| process.pid.to_string()).collect();
            check.warning(
                format_args!(
                    "{user} has left processes here, and {why}: {}",
                    processes::named(&left.processes)
                ),
                format_args!(
                    "look at them with `ps -f -p {}`, and `kill PID` each that is no guest and no service",
                    pids.join(",")
                ),
            );
        }
        for (kind, path) in left.files {
            let path = path.display();
            check.warning(
                format_args!("{user} has left the {kind} {path} here, and {why}"),
                format_args!(
                    "if the user will not be back, archive it, as with `mv -nT {path} /root/{user}.{kind}`"
                ),
            );
        }
    }
    check.finish("no user who is gone has a process, a home or a crontab here")
}

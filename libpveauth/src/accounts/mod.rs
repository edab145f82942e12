//! Linux accounts for Proxmox users: their ids, and the snapshot that NSS reads.
//!
//! The lock on user.cfg also guards the id file, since a name may be retired only while nobody can add it.
//! The node's state lock comes second, and is held from reading the files to writing the snapshot, so that
//! an older state never replaces a newer one.

mod change;
mod dry_run;
mod granting_files;
mod id_file;
mod ids;
pub(crate) mod key_alone;
pub(crate) mod local;
mod local_factors;
mod local_groups;
mod made_again;
mod name_check;
mod name_encodings;
mod naming;
mod node_accounts;
mod refresh;
mod repair;
mod setting_mistakes;
mod staleness;
mod users_edit;
mod watch;

use std::fmt::{self, Display};

pub(crate) use change::hand_out_ids;
pub use change::{Pending, before_change};
pub use dry_run::{SnapshotState, Survey, survey};
pub(crate) use id_file::own_snapshot;
pub(crate) use local_factors::restricted_local_names;
pub use local_groups::LocalGroup;
pub(crate) use made_again::LINGERING;
pub use refresh::refresh;
pub use repair::{Restored, admit_name, rebuild_ids, restore_id};
pub use setting_mistakes::Mistake;
pub(crate) use staleness::objection;
pub(crate) use users_edit::UsersEdit;
pub use watch::Watcher;

use crate::Error;
use crate::format::id_map::EVERYONE;
use crate::names::Name;

/// The group of all our accounts. The sshd drop-in matches it.
pub const GROUP_OF_ALL: &str = "pveauth";

/// What a refresh could not do.
#[derive(Debug, Default)]
pub struct Report {
    /// Everything that the administrator should read, the fault included.
    pub warnings: Vec<String>,
    /// Why no id can be handed out until somebody steps in.
    pub fault: Option<Error>,
    /// The last second for which the snapshot is right if no file changes.
    pub(crate) good_until: Option<i64>,
}

/// A user or group that this node leaves out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Omission {
    /// The user id, or the group's name on this node.
    pub name: Name,
    pub cause: Cause,
    /// Its name in the id file.
    key: Name,
    /// In place of the usual one for its cause.
    remedy: Option<&'static str>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    UnsafeName,
    /// With the reason.
    NoId(String),
    /// With what this node already uses.
    LocalClash(String),
}

impl Omission {
    fn with_any_remedy(&self) -> String {
        self.remedy.map_or_else(|| self.to_string(), |remedy| format!("{self}; {remedy}"))
    }

    pub fn remedy(&self) -> &'static str {
        self.remedy.unwrap_or(match self.cause {
            Cause::UnsafeName => "if it needs a shell, make it again under a plain name",
            Cause::NoId(_) => "mend the cause, then run `pveauth refresh`",
            Cause::LocalClash(_) => "rename or renumber the local entry, then run `pveauth refresh`",
        })
    }
}

impl Display for Omission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name.escape_debug().to_string().replace("\\'", "'");
        match self.key.as_str() {
            EVERYONE => write!(f, "the group {name} is left out, so nobody gets a shell here: ")?,
            _ if self.name.contains('@') => write!(f, "{name} has no account here: ")?,
            _ => write!(f, "the group {name} is left out here: ")?,
        }
        f.write_str(match &self.cause {
            Cause::UnsafeName => "the name is unsafe in a passwd line, a path or a command",
            Cause::NoId(reason) | Cause::LocalClash(reason) => reason,
        })
    }
}

//! What pveauth's own programs and modules need from this crate, beyond its older public paths.
//!
//! Nothing here carries a promise. Any of it can change or go in any release.

pub use crate::audit::logins::keeper::{count as count_login, note_session};
pub use crate::audit::reporter::{Event, Reporter};
pub use crate::conversation::{Nobody, Observed, SshConnection};
pub use crate::factors::remembered::note_audit_session;
pub use crate::host::ignored_keys::{IgnoredKeys, find as ignored_keys};
pub use crate::method::{Method, Offered, fingerprint_of};
pub use crate::realms::directory::dn::Dn;
pub use crate::report::keep_node_file;
pub use crate::service::client::Ruling;
pub use crate::service::daemon::run_with as run_service;
pub use crate::service::kept::KeptConnection;
pub use crate::service::protocol::{Passed, Step};
pub use crate::standing::has_gateway;
pub use crate::system::gateway_locks::PROGRAM as GATEWAY_PROGRAM;
pub use crate::system::inherited;
pub use crate::system::name_cache::check_is_current as check_name_cache;
pub use crate::system::session::{
    audit_session, of_this_process as session_of_this_process, origin_of_ssh_connection,
};

/// `report`, `explain` for a user, and when keys were last used.
#[doc(hidden)]
pub mod report {
    pub use crate::report::{KeyRow, KeyUses, Portrait, Report, Row, explain_user, report};
}

/// Guest commands: the user's end of the relay, and the helper's job.
#[doc(hidden)]
pub mod guests {
    pub use crate::guests::{Call, Guest, GuestKind, Method, job};
    pub use crate::service::guests::api::{Api, ConsoleEvent, GuestConsole};
    pub use crate::service::guests::messages::ConsoleEnd;
}

//! `pveauthd`, and the choice of where a login's dialogue runs.

mod browser;
mod caller;
mod changes;
pub(crate) mod client;
#[doc(hidden)]
pub mod command;
mod connection_quota;
#[doc(hidden)]
pub(crate) mod daemon;
mod detach;
#[doc(hidden)]
pub(crate) mod guests;
mod hosted_login;
#[doc(hidden)]
pub(crate) mod kept;
mod listener;
#[doc(hidden)]
pub(crate) mod protocol;
mod purpose;
mod questions;
mod relay;
mod remote_person;

mod rights;
mod serve;
mod steps;
mod upkeep;
mod venue;
mod witness;

#[doc(hidden)]
pub use browser::BrowserErrand;
pub use client::Client;
#[doc(hidden)]
pub use command::COMMAND_ARGUMENT;
#[doc(hidden)]
pub use daemon::run;
pub(crate) use detach::trim_heap;
#[doc(hidden)]
pub use protocol::{Begun, BrowserFault, Errand};
#[doc(hidden)]
pub use serve::{parse_messages, run_as_child};

pub(crate) use crate::wire::peer::is_service_hung as is_hung;
#[doc(hidden)]
pub use crate::wire::{CHILD_ARGUMENT, CLIENTS_GROUP, SOCKET};

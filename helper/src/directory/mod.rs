//! LDAP and Active Directory.

mod connect;
mod login;
mod search;
mod session;

use libpveauth::realms::directory::job::{Login, Probe, Search};

use crate::job::{Handler, handler};

pub const JOBS: &[Handler] =
    &[handler!(Login, login::check), handler!(Probe, login::probe), handler!(Search, search::run)];

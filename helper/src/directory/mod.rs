//! LDAP and Active Directory.

mod account_status;
mod connect;
mod filter;
mod find;
mod login;
mod message;
mod relay;
mod search;
mod session;

use libpveauth::realms::directory::job::{CheckAccount, Login, Probe, ReadAttribute, Search};

use crate::job::{Handler, handler};

pub const JOBS: &[Handler] = &[
    handler!(Login, login::check),
    handler!(Probe, login::probe),
    handler!(Search, search::run),
    handler!(CheckAccount, account_status::check),
    handler!(ReadAttribute, account_status::read_attribute),
];

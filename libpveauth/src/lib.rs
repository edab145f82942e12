//! Proxmox VE users, realms, second factors and permissions, read straight from `/etc/pve`.

pub mod accounts;
pub mod admin;
mod error;
pub mod factors;
pub mod helper;
pub mod host;
pub mod limits;
pub mod realms;
mod secret;
pub mod store;

pub use error::{Error, ErrorKind, Result};
pub use secret::{Secret, Verdict, random_uuid};

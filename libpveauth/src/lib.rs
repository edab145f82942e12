//! Proxmox VE users, realms, second factors and permissions, read straight from `/etc/pve`.

pub mod accounts;
pub mod admin;
pub mod audit;
pub mod clock;
mod conversation;
mod error;
pub mod factors;
pub mod format;
pub mod helper;
pub mod host;
pub mod limits;
pub mod login;
pub mod names;
mod panics;
pub mod permissions;
mod processes;
mod protocol;
pub mod qr;
pub mod realms;
mod refusal;
mod secret;
pub mod service;
mod sessions;
pub mod store;
pub mod tickets;

pub use error::{Error, ErrorKind, Result};
pub use panics::silence_panics;
pub use permissions::Db;
pub use secret::{Secret, Verdict, random_uuid};
pub use store::Store;

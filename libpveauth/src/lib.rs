//! Proxmox VE users, realms, second factors and permissions, read straight from `/etc/pve`.
//!
//! # What is supported
//!
//! | To | Use |
//! |---|---|
//! | say where the files are | [`Store`] |
//! | ask about permissions, and check API tokens and tickets | [`Db`] |
//! | log a user in, through the node service where that is safer | [`service::Client`] |
//! | log a user in, always in this process | [`login::Login`], with [`clock::unix_now`] |
//! | talk to the person who logs in | [`login::Conversation`], [`login::Echo`], [`login::Origin`], [`Secret`] |
//! | say who may log in | [`login::Options`], [`names::Privilege`], [`names::Privileges`] |
//! | read a result | [`names::Name`], [`Result`], [`Error`], [`ErrorKind`], [`login::Refusal`], [`login::RefusalKind`] |
//!
//! These pages show the whole supported API, and `libpveauth/api.txt` lists it. Every other public item is hidden:
//! it is there for pveauth's own programs and modules. Code that uses a hidden item keeps compiling, but the item
//! has no documented contract, and new code should do without it.
//!
//! Realms other than `pve`, YubiKeys and security keys need `pveauth-helper` to be installed.
//!
//! # Logging a user in
//!
//! ```no_run
//! use libpveauth::login::{Conversation, Echo, Options, Refusal};
//! use libpveauth::names::Privilege;
//! use libpveauth::service::Client;
//! use libpveauth::{Secret, Store};
//!
//! /// Reads each answer from a pipe. At a terminal, it would have to honour `Echo::Off`.
//! struct Pipe;
//!
//! impl Conversation for Pipe {
//!     fn ask(&mut self, prompt: &str, _: Echo) -> Result<Secret, Refusal> {
//!         eprint!("{prompt}");
//!         let line = std::io::stdin().lines().next().and_then(Result::ok);
//!         line.map(Secret::new).ok_or_else(Refusal::no_answer)
//!     }
//!
//!     fn tell(&mut self, message: &str) {
//!         eprintln!("{message}");
//!     }
//! }
//!
//! let mut options = Options::default();
//! options.require = Some(Privilege::named("VM.Console").ok_or("no such privilege")?.into());
//! options.path = Some("/vms/100".into());
//! let client = Client { store: &Store::default(), options: &options };
//! println!("{} may use the console", client.log_in("ann@pve", &mut Pipe)?);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![deny(missing_docs)]

#[doc(hidden)]
pub mod accounts;
#[doc(hidden)]
pub mod admin;
#[doc(hidden)]
pub mod audit;
pub mod clock;
#[doc(hidden)]
mod compat;
mod conversation;
mod db;
mod error;
#[doc(hidden)]
pub mod factors;
#[doc(hidden)]
pub mod format;
#[doc(hidden)]
mod guests;
#[doc(hidden)]
pub mod helper;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod internal;
#[doc(hidden)]
pub mod limits;
pub mod login;
#[doc(hidden)]
mod method;
pub mod names;
mod panics;
#[doc(hidden)]
pub mod permissions;
#[doc(hidden)]
pub mod qr;
#[doc(hidden)]
pub mod realms;
mod refusal;
#[doc(hidden)]
mod report;
mod secret;
pub mod service;
mod sessions;
mod standing;
mod state_record;
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
mod system;
#[doc(hidden)]
pub mod tickets;
#[doc(hidden)]
mod wire;

pub use db::Db;
pub use error::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use panics::silence_panics;
pub use secret::Secret;
#[doc(hidden)]
pub use secret::{Verdict, random_uuid};
#[doc(inline)]
pub use store::Store;

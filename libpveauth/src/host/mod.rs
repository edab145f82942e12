//! This node's own configuration: `setup` wires PAM, NSS, sshd and systemd, and `doctor` checks them.
//!
//! Each of those four has a module that can wire, unwire and check it. `setup` reads its work back with
//! the same checks that `doctor` runs.

mod adoption;
mod backup;
mod clients;
mod doctor;
mod finding;
pub(crate) mod ignored_keys;
mod installation;
mod nss;
mod pam;
mod setup;
mod sshd;
mod state;
mod sudo;
mod unit;
mod upgrade;
pub(crate) mod without_factor;

pub use adoption::Adoption;
pub use doctor::{Examination, examine, examine_without};
pub use finding::{Finding, Severity};
pub use setup::{Setup, Undone, undo};
pub(crate) use state::{has_accounts_from, takes_only_keys};
pub use upgrade::upgrade;

use crate::system::programs;

//! WebAuthn and U2F keys, answered from a browser or pasted from libfido2's tools.

mod browser;
pub mod bytes;
mod challenge;
mod enrolment;
pub mod jobs;
mod keyring;
mod settings;
mod terminal;

pub use challenge::{Challenge, LIFETIME_SECONDS};
pub use enrolment::{Enrolment, Registration};
pub use keyring::{Answer, Keyring};

//! pam_pve.so: translates between PAM and libpveauth's login dialogue.

mod arguments;
mod call;
mod exports;
mod hooks;
mod libpam;
mod owner;
mod person;
mod refusals;
mod services;
mod session;

pub use exports::*;

//! The six functions that libpam calls.
#![allow(unsafe_code)]

use crate::hooks::Hooks;

pam::pam_hooks!(Hooks);

//! libpveauth.so.1. The doc comments of public items address the C caller, and become pveauth.h.
//!
//! It is a crate of its own so that the PAM module and Rust programs do not export these symbols.
//! Every export runs inside [`boundary::guard`], and the rules for pointers stand once, in header.txt.
#![allow(non_camel_case_types, clippy::missing_safety_doc)]

mod boundary;
mod db;
mod login;
mod lookup;
mod openid;
mod pending;
mod result;
mod security_key;
mod version;

//! The version of the library that is loaded. tests/header.rs puts the header's own into it.
#![allow(unsafe_code)]

use std::ffi::c_char;

/// The version of the library that is loaded, as a static string in the form of PVEAUTH_VERSION.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

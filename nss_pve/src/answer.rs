//! The outcome of a call, and the guard that turns it, or a panic, into glibc's terms.

use std::ffi::c_int;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};

/// glibc's `enum nss_status`.
#[repr(C)]
#[derive(Debug, PartialEq, Eq)]
pub enum Status {
    TryAgain = -2,
    Unavailable = -1,
    NotFound = 0,
    Success = 1,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    NotFound,
    /// The snapshot is missing, damaged or not trusted.
    Unavailable,
    /// The caller is to come back with a larger buffer.
    BufferTooSmall,
    OutOfMemory,
}

pub type Answer<T = ()> = Result<T, Failure>;

impl From<pveauth_snapshot::Error> for Failure {
    fn from(_: pveauth_snapshot::Error) -> Self {
        Self::Unavailable
    }
}

/// Runs `call`, and sets `errno` unless it succeeds.
pub fn guard(errno: Option<&mut c_int>, call: &mut dyn FnMut() -> Answer) -> Status {
    silence_panics();
    let (status, code) = match panic::catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(())) => return Status::Success,
        Ok(Err(Failure::NotFound)) => (Status::NotFound, libc::ENOENT),
        Ok(Err(Failure::BufferTooSmall)) => (Status::TryAgain, libc::ERANGE),
        Ok(Err(Failure::OutOfMemory)) => (Status::TryAgain, libc::ENOMEM),
        Ok(Err(Failure::Unavailable)) | Err(_) => (Status::Unavailable, libc::ENOENT),
    };
    if let Some(errno) = errno {
        *errno = code;
    }
    status
}

/// The hook belongs to this module's own copy of the Rust runtime, so a Rust host keeps its own.
///
/// A `Once` would not do: a child forked while another thread was inside it would wait for ever.
fn silence_panics() {
    static SILENCED: AtomicBool = AtomicBool::new(false);
    if !SILENCED.load(Ordering::Relaxed) && !SILENCED.swap(true, Ordering::Relaxed) {
        panic::set_hook(Box::new(|_| {}));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_means_unavailable() {
        let mut errno = 0;
        assert_eq!(guard(Some(&mut errno), &mut || panic!("a fault")), Status::Unavailable);
        assert_eq!(errno, libc::ENOENT);
    }
}

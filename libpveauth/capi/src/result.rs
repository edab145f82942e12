//! Result codes and their messages.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;

use libpveauth::login::{Refusal, RefusalKind};
use libpveauth::service::BrowserFault;
use libpveauth::{Error, ErrorKind, limits};

/// What a call came to. The numbers never change; later releases may add to them.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum pveauth_result {
    PVEAUTH_OK = 0,
    /// A pointer that must not be NULL is.
    PVEAUTH_ERR_NULL = 1,
    /// A string is not UTF-8.
    PVEAUTH_ERR_NOT_UTF8 = 2,
    /// An id, path, check tree or other argument is malformed.
    PVEAUTH_ERR_INVALID = 3,
    /// No such user, group, realm or privilege.
    PVEAUTH_ERR_NOT_FOUND = 4,
    /// It exists already.
    PVEAUTH_ERR_EXISTS = 5,
    /// The buffer is too small; call again with a larger one.
    PVEAUTH_ERR_RANGE = 6,
    /// An argument or a file is larger than its limit.
    PVEAUTH_ERR_LIMIT = 7,
    /// A file cannot be read, written or locked.
    PVEAUTH_ERR_IO = 8,
    /// A file's content cannot be understood.
    PVEAUTH_ERR_DAMAGED = 9,
    /// Others than root and the running user can write to a file or directory.
    PVEAUTH_ERR_UNTRUSTED = 10,
    /// A server, a file, the node service or the cluster file system is out of reach.
    PVEAUTH_ERR_UNAVAILABLE = 11,
    /// Wrong credentials. Until the password is proven, a user who is unknown, disabled or expired gets this
    /// too. A malformed id or an unknown realm is PVEAUTH_ERR_NOT_FOUND at once, and faults have their own codes.
    PVEAUTH_ERR_AUTH = 12,
    /// The subject lacks a privilege, or a token or a ticket is not valid.
    PVEAUTH_ERR_DENIED = 13,
    /// The user is disabled.
    PVEAUTH_ERR_DISABLED = 14,
    /// The user has expired.
    PVEAUTH_ERR_EXPIRED = 15,
    /// The conversation callback gave no answer.
    PVEAUTH_ERR_CONVERSATION = 16,
    /// A fault in pveauth itself.
    PVEAUTH_ERR_INTERNAL = 17,
    /// The account that your program runs under may not make this call. pveauth_last_error() says what to do.
    PVEAUTH_ERR_UNPRIVILEGED = 18,
}
pub use pveauth_result::*;

/// In the order of the codes.
const MESSAGES: [&CStr; PVEAUTH_ERR_UNPRIVILEGED as usize + 1] = [
    c"success",
    c"a required argument is NULL",
    c"an argument is not UTF-8",
    c"an argument is malformed",
    c"no such user, group, realm or privilege",
    c"it already exists",
    c"the buffer is too small",
    c"an argument or a file is larger than its limit",
    c"a file cannot be read, written or locked",
    c"a configuration file is damaged",
    c"a configuration file or directory is writable by others, and not trusted",
    c"a server or a file is out of reach",
    c"authentication failed",
    c"permission denied",
    c"the user is disabled",
    c"the user has expired",
    c"the conversation gave no answer",
    c"internal error",
    c"permission denied to the account of this program",
];

thread_local! {
    /// A plain array has no destructor, so it can be used from exit handlers too.
    static DETAIL: Cell<[u8; limits::C_ERROR_BYTES]> = const { Cell::new([0; limits::C_ERROR_BYTES]) };
}

/// A code with its cause.
pub(crate) struct Failure {
    code: pveauth_result,
    detail: String,
}

impl Failure {
    pub(crate) fn new(code: pveauth_result, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into() }
    }

    /// Keeps the cause for `pveauth_last_error`, on one line.
    #[cold]
    pub(crate) fn report(self) -> pveauth_result {
        let detail = self.detail.replace(char::is_control, "?");
        let kept = &detail[..detail.floor_char_boundary(limits::C_ERROR_BYTES - 1)];
        let mut bytes = [0; limits::C_ERROR_BYTES];
        bytes[..kept.len()].copy_from_slice(kept.as_bytes());
        DETAIL.set(bytes);
        self.code
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Invalid => PVEAUTH_ERR_INVALID,
            ErrorKind::NotFound => PVEAUTH_ERR_NOT_FOUND,
            ErrorKind::Exists => PVEAUTH_ERR_EXISTS,
            ErrorKind::Denied => PVEAUTH_ERR_DENIED,
            ErrorKind::Io => PVEAUTH_ERR_IO,
            ErrorKind::Damaged => PVEAUTH_ERR_DAMAGED,
            ErrorKind::Untrusted => PVEAUTH_ERR_UNTRUSTED,
            ErrorKind::Limit => PVEAUTH_ERR_LIMIT,
            ErrorKind::Unprivileged => PVEAUTH_ERR_UNPRIVILEGED,
            _ => PVEAUTH_ERR_UNAVAILABLE,
        };
        Self::new(code, error.to_string())
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal.kind {
            RefusalKind::UnknownUser => PVEAUTH_ERR_NOT_FOUND,
            RefusalKind::Disabled => PVEAUTH_ERR_DISABLED,
            RefusalKind::Expired => PVEAUTH_ERR_EXPIRED,
            RefusalKind::NotPermitted => PVEAUTH_ERR_DENIED,
            RefusalKind::Unavailable => PVEAUTH_ERR_UNAVAILABLE,
            RefusalKind::NoAnswer => PVEAUTH_ERR_CONVERSATION,
            RefusalKind::Unprivileged => PVEAUTH_ERR_UNPRIVILEGED,
            RefusalKind::NoRoom => PVEAUTH_ERR_RANGE,
            _ => PVEAUTH_ERR_AUTH,
        };
        Self::new(code, refusal.reason)
    }
}

impl From<BrowserFault> for Failure {
    fn from(fault: BrowserFault) -> Self {
        match fault {
            BrowserFault::Refused(refusal) => refusal.into(),
            BrowserFault::Failed(error) => error.into(),
        }
    }
}

/// A static sentence for a result; never NULL, whatever the number.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pveauth_strerror(result: MaybeUninit<pveauth_result>) -> *const c_char {
    // SAFETY: C passes an initialised int, which is read as such because it need not be one of the codes.
    let number = unsafe { result.as_ptr().cast::<c_int>().read() };
    usize::try_from(number).ok().and_then(|index| MESSAGES.get(index)).unwrap_or(&c"unknown result").as_ptr()
}

/// The cause of this thread's last failed call, such as the file and line at fault or the real reason
/// for a refusal; empty if there was none. It holds no secret, but is for your log, not for the person who
/// was refused. It stays valid until the thread's next failed call.
///
/// Blocks: no. Writes: nothing. Needs: nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pveauth_last_error() -> *const c_char {
    DETAIL.with(|detail| detail.as_ptr().cast_const().cast())
}

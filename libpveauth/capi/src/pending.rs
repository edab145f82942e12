//! What the handles between a begin call and a finish call share.

use std::ffi::{CString, c_char};
use std::sync::{Mutex, PoisonError};

use libpveauth::Error;

use crate::boundary::Outcome;
use crate::result::{Failure, PVEAUTH_ERR_AUTH};

/// State that only the first finish call gets, even if several threads make one at once.
pub(crate) struct Pending<T>(Mutex<Option<T>>);

impl<T> Pending<T> {
    pub(crate) fn new(state: T) -> Self {
        Self(Mutex::new(Some(state)))
    }

    pub(crate) fn take(&self) -> Outcome<T> {
        let state = self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        state.ok_or_else(spent)
    }

    pub(crate) fn put_back(&self, state: T) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(state);
    }
}

pub(crate) fn spent() -> Failure {
    Failure::new(PVEAUTH_ERR_AUTH, "the challenge has had its one attempt")
}

/// A string that a handle lends to the caller.
pub(crate) struct Text(CString);

impl Text {
    pub(crate) fn new(text: impl ToString) -> Outcome<Self> {
        Ok(Self(CString::new(text.to_string()).map_err(Error::invalid)?))
    }

    pub(crate) fn pointer(text: Option<&Self>) -> *const c_char {
        text.map_or(std::ptr::null(), |text| text.0.as_ptr())
    }
}

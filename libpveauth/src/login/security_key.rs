//! Security keys at a terminal: the command to run, and the line that is pasted back.

use super::{Candidate, Login};
use crate::factors::{Attempt, Due, Outcome};
use crate::{Error, Result, Secret};

pub(super) enum Offer {}

impl Offer {
    /// `None` if the user has no key; an error if they have one that cannot be checked.
    pub(super) fn make(_: &Login<'_>, _: &Candidate, due: &Due) -> Result<Option<Self>> {
        if due.usable.webauthn.is_empty() && due.usable.u2f.is_empty() {
            return Ok(None);
        }
        Err(Error::invalid("security keys are not supported"))
    }

    pub(super) fn instructions(&self) -> String {
        match *self {}
    }

    pub(super) fn recognises(&self, _answer: &Secret) -> bool {
        match *self {}
    }

    pub(super) fn check(self, _: &Attempt<'_>, _answer: &Secret) -> Result<Outcome> {
        match self {}
    }
}

//! The caller's proof of who they are, which a change of any credential takes.

use super::Admin;
use crate::login::{Conversation, Echo, Login, Options, Refusal, RefusalKind};
use crate::{Error, Result, Secret, limits};

impl Admin {
    /// For a caller of whom the program knows only the Linux account, as behind sudo. They must prove who they
    /// are for every credential: also for tokens, unlocks, a new user's first ones, and a realm's.
    #[must_use]
    pub fn with_unproven_caller(self) -> Self {
        Self { is_unproven: true, ..self }
    }

    /// Whether the caller counts as proven from the start. By default only `root@pam` does.
    #[must_use]
    pub(crate) fn with_confirmation(self, confirmed: bool) -> Self {
        Self { confirmed, ..self }
    }

    /// Takes over the proof that the same caller has given to `earlier`, since a code works only once.
    #[must_use]
    pub fn with_proof_of(self, earlier: &Self) -> Self {
        let confirmed = self.confirmed || (earlier.confirmed && earlier.caller == self.caller);
        self.with_confirmation(confirmed)
    }

    /// Whether the caller's login takes more than a password.
    pub fn caller_owes_factor(&self) -> Result<bool> {
        match self.as_login(|login| login.owes_factor(&self.caller, &mut Warnings(self))) {
            Err(refusal) if refusal.kind == RefusalKind::Unavailable => Err(Error::unreachable(refusal)),
            outcome => Ok(outcome.unwrap_or(true)),
        }
    }

    /// Has the caller log in, with password and second factor. `root@pam` is not asked.
    pub fn confirm_by_login(&mut self, conversation: &mut dyn Conversation) -> Result<()> {
        if self.confirmed {
            return Ok(());
        }
        let outcome = self.as_login(|login| login.authenticate(&self.caller, conversation));
        self.log_proof(outcome.as_ref().err());
        if outcome.is_err() {
            std::thread::sleep(limits::FAILURE_DELAY);
        }
        self.conclude(outcome.map(drop))
    }

    /// Checks the caller's password alone, from `ask`. This is for a program at which the caller has already
    /// logged in, with any second factor, and which limits attempts itself.
    pub fn confirm(&mut self, ask: impl FnOnce() -> Result<Secret>) -> Result<()> {
        if self.confirmed {
            return Ok(());
        }
        let password = ask()?;
        let outcome =
            self.as_login(|login| login.verify_password(&self.caller, &password, &mut Warnings(self)));
        self.log_proof(outcome.as_ref().err());
        self.conclude(outcome.map(drop))
    }

    pub(super) fn as_login<T>(&self, step: impl FnOnce(&Login<'_>) -> T) -> T {
        step(&Login { store: &self.store, options: &Options::default(), clock: &self.clock })
    }

    fn conclude(&mut self, outcome: Result<(), Refusal>) -> Result<()> {
        self.confirmed = outcome.is_ok();
        outcome.map_err(Refusal::for_the_person).map_err(|refusal| match refusal.kind {
            RefusalKind::Unavailable => Error::unreachable(refusal),
            _ => Error::denied(format_args!("permission denied for {}: {refusal}", self.caller)),
        })
    }

    pub(super) fn require_confirmation(&self) -> Result<()> {
        if self.confirmed {
            return Ok(());
        }
        Err(Error::denied(format_args!("permission denied: {} must give their own password", self.caller)))
    }

    /// For the credentials that a caller whom the program vouches for may change without more ado.
    pub(super) fn require_proof(&self) -> Result<()> {
        if self.is_unproven { self.require_confirmation() } else { Ok(()) }
    }
}

pub(super) struct Warnings<'a>(pub &'a Admin);

impl Conversation for Warnings<'_> {
    fn ask(&mut self, _: &str, _: Echo) -> Result<Secret, Refusal> {
        Err(Refusal::no_answer())
    }

    fn tell(&mut self, _: &str) {}

    fn warn(&mut self, message: &str) {
        self.0.warn(message);
    }
}

//! The caller's proof of who they are, which a change of any credential takes.

use std::time::Duration;

use super::{Admin, denied, is_local};
use crate::conversation::Observed;
use crate::login::{Conversation, Echo, FreshProof, Login, Options, Refusal, RefusalKind};
use crate::method::Method;
use crate::names::ROOT;
use crate::{Error, Result, Secret, limits};

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Proof {
    Lacking,
    /// The program vouches for the caller, and so decides for how long.
    Lasting,
    Fresh(FreshProof),
}

impl Admin {
    /// For a caller of whom the program knows only the Linux account, as behind sudo. They must prove who they
    /// are for every credential: also for tokens, unlocks, a new user's first ones, and a realm's.
    #[must_use]
    pub fn with_unproven_caller(self) -> Self {
        Self { is_unproven: true, ..self }
    }

    /// For a caller who is known by a uid of ours: nothing is done for them once their name has passed to another.
    #[must_use]
    pub fn with_uid(self, uid: u32) -> Self {
        Self { uid: Some(uid), ..self }
    }

    /// By default only `root@pam` has a proof from the start.
    #[must_use]
    pub(crate) fn with_proof(self, proof: Proof) -> Self {
        Self { proof, ..self }
    }

    pub(crate) fn proof(&self) -> Proof {
        self.proof.clone()
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.proof != Proof::Lacking
    }

    /// Whether the caller's login takes more than a password. Fails unless the caller is active.
    pub fn caller_owes_factor(&self) -> Result<bool> {
        self.read_about(&self.caller)?;
        match self.as_login(|login| login.owes_factor(&self.caller, &mut Warnings(self))) {
            Err(refusal) if refusal.kind == RefusalKind::Unavailable => Err(Error::unreachable(refusal)),
            outcome => Ok(outcome.unwrap_or(true)),
        }
    }

    /// A local account usually gets its shell without the second factor that its `@pam` user owes.
    pub fn has_skipped_factor(&self) -> Result<bool> {
        Ok(self.is_unproven && is_local(&self.caller) && self.caller != ROOT && self.caller_owes_factor()?)
    }

    /// Has the caller log in, with password and second factor. `root@pam` is not asked.
    pub fn confirm_by_login(&mut self, person: &mut dyn Conversation) -> Result<()> {
        if self.is_confirmed() {
            return Ok(());
        }
        self.prove(limits::FAILURE_DELAY, |admin, login, method| {
            login.authenticate(&admin.caller, &mut Observed { person, method })
        })
    }

    /// Checks the caller's password alone, from `ask`. This is for a program at which the caller has already
    /// logged in, with any second factor, and which limits attempts itself.
    pub fn confirm(&mut self, ask: impl FnOnce() -> Result<Secret>) -> Result<()> {
        if self.is_confirmed() {
            return Ok(());
        }
        let password = ask()?;
        self.prove(Duration::ZERO, |admin, login, method| {
            login.verify_password(
                &admin.caller,
                &password,
                &mut Observed { person: &mut Warnings(admin), method },
            )
        })
    }

    pub(super) fn as_login<T>(&self, step: impl FnOnce(&Login<'_>) -> T) -> T {
        step(&Login { store: &self.store, options: &Options::default(), clock: &self.clock })
    }

    /// As [`Self::as_login`], for a login that stands for one to the web interface.
    pub(super) fn as_proxmox_login<T>(&self, step: impl FnOnce(&Login<'_>) -> T) -> T {
        self.as_login(|login| step(&Login { options: &Options::as_in_proxmox(), ..*login }))
    }

    /// Runs `log_in`, logs how it ended, and keeps the proof. A failure is answered after `delay`.
    fn prove<T>(
        &mut self,
        delay: Duration,
        log_in: impl FnOnce(&Self, &Login<'_>, &mut Method) -> Result<T, Refusal>,
    ) -> Result<()> {
        let proof = match self.is_unproven {
            true => Proof::Fresh(FreshProof::begin(&self.store, &self.caller, self.now())?),
            false => Proof::Lasting,
        };
        let method = &mut Method::default();
        let refusal = self.as_proxmox_login(|login| log_in(self, login, method)).err();
        self.log_login(&self.caller, refusal.as_ref().map_or(Ok(&self.caller), Err), method);
        if let Some(refusal) = refusal {
            std::thread::sleep(delay);
            return Err(match refusal.kind {
                RefusalKind::Unavailable => Error::unreachable(refusal),
                _ => Error::denied(format_args!("permission denied for {}: {refusal}", self.caller)),
            });
        }
        self.proof = proof;
        self.check_proof_holds()
    }

    pub(super) fn check_proof_holds(&self) -> Result<()> {
        if let Proof::Fresh(proof) = &self.proof
            && let Some(why) = proof.lapse(&self.store, self.now())?
        {
            return Err(denied(why));
        }
        Ok(())
    }
}

/// The conversation of a step that asks nobody.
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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::sync::atomic::AtomicI64;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;
    use crate::store::File;
    use crate::{Store, names};

    #[test]
    fn a_proof_lapses_after_a_quarter_of_an_hour_unless_the_program_vouches_for_the_caller() {
        static NOW: AtomicI64 = AtomicI64::new(1_800_000_000);
        let directory = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o700)).unwrap();
        let (store, password) =
            (Store::new(&directory, directory.path().join("state")), Secret::new("pass word"));
        store.write(File::Users, b"user:joe@pve:1:0::::::\n").unwrap();
        let admin = |caller| Admin::new(store.clone(), caller, || NOW.load(Relaxed), |_| {});
        admin(names::ROOT).set_password("joe@pve", &password).unwrap();

        let (mut at_a_shell, mut vouched_for) = (admin("joe@pve").with_unproven_caller(), admin("joe@pve"));
        for joe in [&mut at_a_shell, &mut vouched_for] {
            joe.confirm(|| Ok(password.clone())).unwrap();
        }
        NOW.fetch_add(900, Relaxed);
        at_a_shell.change(|_| Ok(())).unwrap();
        NOW.fetch_add(1, Relaxed);
        let error = at_a_shell.set_password("joe@pve", &password).unwrap_err();
        assert!(error.to_string().contains("over 15 minutes ago"), "{error}");
        for _ in 0..2 {
            vouched_for.set_password("joe@pve", &password).unwrap();
        }
    }
}

//! Spares a second factor that was given not long ago, after the same key, or at sudo in a session that a factor
//! has opened.

use super::proof::factors_of;
use super::{Candidate, Conversation, Login, Refusal};
use crate::factors::remembered::ProvenKey;
use crate::factors::{Due, Locks, Remembered};
use crate::method::Offered;
use crate::store::File;
use crate::{Result, Store};

impl Login<'_> {
    /// Runs `prove` unless `remember-factor` spares it. `due` is `None` for an OpenID approval.
    pub(super) fn unless_remembered(
        &self,
        candidate: &Candidate,
        due: Option<&Due>,
        key: Option<ProvenKey<'_>>,
        person: &mut dyn Conversation,
        prove: impl FnOnce(&mut dyn Conversation) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let Candidate { user_id, user, settings, .. } = candidate;
        if settings.remember_factor_seconds == 0 {
            return prove(person);
        }
        let circumstances = person.circumstances();
        let session = circumstances.session.as_deref();
        let (seconds, factors) = (settings.remember_factor_seconds, factors_of(self.store, user_id)?);
        let remembered = Remembered::new(self.store, user_id, user, due, &factors, seconds)?;
        let holds = match key {
            Some(key) => remembered.holds_for_key(key, self.now()),
            None if circumstances.is_sudo => {
                let has_key = |fingerprint: &str| self.reread_with_key(user_id, fingerprint, person).is_ok();
                remembered.holds_for_session(
                    session,
                    circumstances.audit_session.as_deref(),
                    has_key,
                    self.now(),
                )
            }
            None => false,
        };
        // sudo runs in a session, and opens none. So a code that is given there makes no session count.
        let opened = session.filter(|_| !circumstances.is_sudo);
        // Wrong codes show that somebody else has the first factor.
        let is_locked =
            || due.is_some() && Locks::current(self.store, user_id, self.now()) != Ok(Locks::NONE);
        let noted = if holds && !is_locked() {
            person.note(Offered::Remembered);
            key.zip(opened).map_or(Ok(()), |(key, login)| remembered.note_spared(key, login, self.now()))
        } else {
            prove(person)?;
            match (key, session) {
                (None, None) if !circumstances.is_sudo => Ok(()),
                _ => remembered.note_given(key, opened, self.now()),
            }
        };
        if let Err(cause) = noted {
            person.warn(&format!("the second factor is not remembered: {cause}"));
        }
        Ok(())
    }
}

/// Erases what this node remembers of users whose factors have changed, so that undoing the change revives nothing.
pub(crate) fn forget_outdated_factors(store: &Store) -> Result<()> {
    let user_ids = Remembered::user_ids(store);
    if !user_ids.is_empty() {
        let view = store.pin(&[File::Users, File::Tfa])?;
        for user_id in user_ids {
            Remembered::forget_outdated(store, &user_id, &factors_of(&view, &user_id)?);
        }
    }
    Ok(())
}

//! The second factor: one prompt, at which the person chooses the kind by what they type.

use std::fs::File;

use super::half_login::HalfLogin;
use super::security_key::Offer;
use super::{Candidate, Conversation, Echo, Login, Options, PROOF_FILES, Refusal};
use crate::factors::{Attempt, Due, Kind, Outcome, typed};
use crate::method::Offered;
use crate::names::ROOT;
use crate::{Secret, Store};

/// What the person can answer with. There is at least one choice.
pub(super) struct Prompt<'a> {
    due: &'a Due,
    choices: Vec<&'static str>,
    offer: Option<Offer>,
}

#[doc(hidden)]
impl Login<'_> {
    /// What the user owes after the first factor; a refusal if they have nothing to answer with.
    pub fn due(&self, candidate: &Candidate) -> Result<Option<Due>, Refusal> {
        let tfa = self.store.while_mounted(Store::tfa_file)?;
        let Candidate { user_id, user, realm, settings } = candidate;
        let due = if self.options.is_as_in_proxmox {
            Due::in_file(user_id, user, realm, &tfa)?
        } else {
            Due::on_node(user_id, user, realm, &tfa, settings)?
        };
        due.as_ref().map_or(Ok(()), check_has_factor)?;
        Ok(due)
    }

    /// Whether a password is less than the whole login of this active user to the web interface.
    pub(crate) fn owes_factor(&self, user_id: &str, log: &mut dyn Conversation) -> Result<bool, Refusal> {
        let in_proxmox = Login { options: &Options::as_in_proxmox(), ..*self };
        in_proxmox.in_one_view(&PROOF_FILES, |login| Ok(login.due(&login.reread(user_id, log)?)?.is_some()))
    }

    pub fn attempt<'a>(&'a self, candidate: &'a Candidate) -> Attempt<'a> {
        let Candidate { user_id, user, realm, settings } = candidate;
        let release = self.store.release(settings);
        Attempt { store: self.store, release, realm, user_id, user, now: self.now() }
    }

    /// Fails if the user has no factor that could be checked.
    pub(super) fn prompt_for<'a>(
        &self,
        due: &'a Due,
        log: &mut dyn Conversation,
    ) -> Result<Prompt<'a>, Refusal> {
        check_has_factor(due)?;
        let typed = [
            (!due.usable.totp.is_empty(), "TOTP code"),
            (!due.usable.yubico.is_empty(), "YubiKey OTP"),
            (due.usable.recovery.is_some(), "recovery key"),
        ];
        let mut choices: Vec<_> = typed.into_iter().filter_map(|(has, name)| has.then_some(name)).collect();
        let offer = match Offer::make(self, due, None) {
            Ok(offer) => offer,
            Err(cause) if choices.is_empty() => return Err(cause.into()),
            Err(cause) => {
                log.warn(&format!("security keys are not offered: {cause}"));
                None
            }
        };
        choices.extend(offer.as_ref().map(|_| "security key line"));
        Ok(Prompt { due, choices, offer })
    }

    pub(super) fn ask_for_factor(
        &self,
        half: &HalfLogin,
        Prompt { due, choices, offer }: Prompt<'_>,
        person: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        if let Some(offer) = &offer {
            person.tell(&offer.instructions());
        }
        let answer = person.ask(&format!("Second factor ({}): ", choices.join(" or ")), Echo::Off)?;
        let _place = self.place_to_wait(&half.candidate, person)?;
        let candidate = self.judge_again(half, person)?;
        let attempt = self.attempt(&candidate);
        if let Some(offer) = offer.filter(|offer| offer.recognises(&answer)) {
            person.note(Offered::SecurityKey);
            return conclude(offer.check(&attempt, &answer)?, person);
        }
        note_typed(&answer, person);
        let (outcome, is_replay) = attempt.typed_or_replayed(due, &answer)?;
        if is_replay {
            person.tell("That code has been used already: wait for the next code.");
        }
        conclude(outcome, person)
    }

    /// For a code that came with the password.
    pub(super) fn check_appended_code(
        &self,
        candidate: &Candidate,
        due: &Due,
        code: &Secret,
        log: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        let _place = self.place_to_wait(candidate, log)?;
        note_typed(code, log);
        conclude(self.attempt(candidate).typed(due, code)?, log)
    }

    pub(super) fn place_to_wait(
        &self,
        candidate: &Candidate,
        person: &mut dyn Conversation,
    ) -> Result<Option<File>, Refusal> {
        if !person.circumstances().is_sshd || candidate.user_id == ROOT {
            return Ok(None);
        }
        let place = self.store.place_among_ssh_logins();
        Ok(place.inspect_err(|_| person.tell("The cluster is busy: try again in a few seconds."))?)
    }
}

fn check_has_factor(due: &Due) -> Result<(), Refusal> {
    due.lack().map_or(Ok(()), |lack| Err(Refusal::wrong(lack)))
}

fn note_typed(answer: &Secret, person: &mut dyn Conversation) {
    if let Some((kind, _)) = typed::understand(answer.bytes()) {
        person.note(match kind {
            Kind::Totp => Offered::Totp,
            Kind::Recovery => Offered::Recovery,
            Kind::Yubico => Offered::Yubico,
            Kind::SecurityKey => Offered::SecurityKey,
            Kind::Invitation => Offered::Invitation,
        });
    }
}

pub(super) fn conclude(outcome: Outcome, log: &mut dyn Conversation) -> Result<(), Refusal> {
    outcome.warnings.iter().for_each(|warning| log.warn(warning));
    Refusal::unless_accepted(outcome.verdict)
}

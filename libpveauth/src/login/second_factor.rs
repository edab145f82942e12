//! The second factor: one prompt, at which the person chooses the kind by what they type.

use super::security_key::Offer;
use super::{Candidate, Conversation, Echo, Login, PROOF_FILES, Refusal};
use crate::factors::{Attempt, Due, Outcome, totp};
use crate::format::tfa::UserFactors;
use crate::{Secret, Store, Verdict};

#[doc(hidden)]
impl Login<'_> {
    /// What the user owes after the first factor; a refusal if they have nothing to answer with.
    pub fn due(&self, candidate: &Candidate) -> Result<Option<Due>, Refusal> {
        let tfa = self.store.while_mounted(Store::tfa_file)?;
        let due = Due::in_file(&candidate.user_id, &candidate.user, &candidate.realm, &tfa)?;
        match due.as_ref().and_then(Due::lack) {
            Some(lack) => Err(Refusal::wrong(lack)),
            None => Ok(due),
        }
    }

    /// Whether a password is less than the whole login of this active user.
    pub(crate) fn owes_factor(&self, user_id: &str, log: &mut dyn Conversation) -> Result<bool, Refusal> {
        self.in_one_view(&PROOF_FILES, |login| Ok(login.due(&login.reread(user_id, log)?)?.is_some()))
    }

    pub fn attempt<'a>(&'a self, candidate: &'a Candidate) -> Attempt<'a> {
        let Candidate { user_id, user, realm, settings } = candidate;
        Attempt {
            store: self.store,
            release: self.store.release(settings),
            realm,
            user_id,
            user,
            now: self.now(),
        }
    }

    /// As [`Self::due`]. A person who has nothing to answer with is told so, unless no prompt was to come.
    pub(super) fn due_or_tell(
        &self,
        candidate: &Candidate,
        is_appended: bool,
        conversation: &mut dyn Conversation,
    ) -> Result<Option<Due>, Refusal> {
        self.due(candidate).inspect_err(|refusal| {
            if !is_appended {
                tell_lack(refusal, conversation);
            }
        })
    }

    /// Checks the factor that is due, with the code that came with the password or else at a prompt.
    pub(super) fn answer(
        &self,
        candidate: &Candidate,
        due: &Due,
        appended: Option<&Secret>,
        conversation: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        let Outcome { verdict, warnings } = match appended {
            Some(code) => self.attempt(candidate).typed(due, code)?,
            None => self.ask_and_check(candidate, due, conversation)?,
        };
        warnings.iter().for_each(|warning| conversation.warn(warning));
        if appended.is_none() && matches!(&verdict, Verdict::Rejected(why) if why.starts_with(totp::REPLAYED))
        {
            conversation.tell("That code has been used already: wait for the next code.");
        }
        Refusal::unless_accepted(verdict)
    }

    fn ask_and_check(
        &self,
        candidate: &Candidate,
        due: &Due,
        conversation: &mut dyn Conversation,
    ) -> Result<Outcome, Refusal> {
        let mut choices = typed_choices(&due.usable);
        let offer = match Offer::make(self, due, None) {
            Ok(offer) => offer,
            Err(cause) if choices.is_empty() => return Err(cause.into()),
            Err(cause) => {
                conversation.warn(&format!("security keys are not offered: {cause}"));
                None
            }
        };
        if let Some(offer) = &offer {
            conversation.tell(&offer.instructions());
            choices.push("security key line");
        }
        let answer = conversation.ask(&format!("Second factor ({}): ", choices.join(" or ")), Echo::Off)?;
        // A prompt can stay open for long; a key that was replaced meanwhile must not count.
        let candidate = self.reread(&candidate.user_id, conversation)?;
        let attempt = self.attempt(&candidate);
        Ok(match offer.filter(|offer| offer.recognises(&answer)) {
            Some(offer) => offer.check(&attempt, &answer)?,
            None => attempt.typed(due, &answer)?,
        })
    }
}

pub(super) fn tell_lack(refusal: &Refusal, conversation: &mut dyn Conversation) {
    if refusal.kind == super::RefusalKind::WrongCredentials {
        conversation.tell("This login needs a second factor, and your account has none that can be used.");
    }
}

fn typed_choices(usable: &UserFactors) -> Vec<&'static str> {
    let choices = [
        (!usable.totp.is_empty(), "TOTP code"),
        (!usable.yubico.is_empty(), "YubiKey OTP"),
        (usable.recovery.is_some(), "recovery key"),
    ];
    choices.into_iter().filter_map(|(usable, name)| usable.then_some(name)).collect()
}

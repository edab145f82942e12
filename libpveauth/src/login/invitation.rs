//! The login of a user who has no second factor. With an invitation they enrol TOTP; else they may be told what to do.

use super::half_login::{FirstFactor, HalfLogin};
use super::second_factor::conclude;
use super::{Candidate, Conversation, Echo, Login, PROOF_FILES, Refusal, RefusalKind};
use crate::accounts::UsersEdit;
use crate::audit::{self, Line};
use crate::factors::enrolment::{self, MARKER};
use crate::factors::{Kind, invitation, totp};
use crate::format::domains::RealmFactor;
use crate::format::invitation::Invitation;
use crate::format::tfa::{Entry, TotpKey};
use crate::method::Offered;
use crate::store::{File, Lock};
use crate::{Result, Secret, limits};

const DESCRIPTION: &str = "enrolled by invitation";

/// A login whose first factor is proven, and whose user has an invitation.
pub(super) struct Invited {
    half: HalfLogin,
    invitation: Invitation,
    /// The user owes no factor.
    may_skip: bool,
}

impl Login<'_> {
    /// For a user who has nothing to answer with. `lack` is the refusal of [`Self::due`], if they owe a factor.
    ///
    /// `None` lets them in as they are. Call this on the view in which the first factor was checked.
    pub(super) fn invited_or_lacking(
        &self,
        candidate: Candidate,
        first_factor: FirstFactor,
        lack: Option<Refusal>,
        person: &mut dyn Conversation,
    ) -> Result<Option<Invited>, Refusal> {
        if let Some(fault) = lack.as_ref().filter(|lack| lack.kind != RefusalKind::WrongCredentials) {
            return Err(fault.clone());
        }
        // A program that has one prompt must not learn that the password was right.
        let has_one_prompt = self.options.append_code && matches!(first_factor, FirstFactor::Password);
        if !has_one_prompt
            && person.circumstances().takes_invitations
            && let Some(invitation) = self.invitation_of(&candidate, person)
            && !invitation.has_expired(self.now())
            // Whom `key-alone-groups` has spared a factor is left alone.
            && (lack.is_some() || self.due(&candidate).is_ok())
        {
            let half = self.half_login(candidate, first_factor)?;
            return Ok(Some(Invited { half, invitation, may_skip: lack.is_none() }));
        }
        let Some(lack) = lack else { return Ok(None) };
        if !has_one_prompt {
            self.tell_lack(&candidate, &lack, person);
        }
        Err(lack)
    }

    /// Gives the person the next step after a refusal of [`Self::due`], unless its cause is a fault of the files.
    pub(super) fn tell_lack(&self, candidate: &Candidate, lack: &Refusal, person: &mut dyn Conversation) {
        if lack.kind != RefusalKind::WrongCredentials {
            return;
        }
        let command = format!("pveauth user invite {}", candidate.user_id);
        let next_step = match self.invitation_of(candidate, person) {
            Some(invitation) if invitation.has_expired(self.now()) => {
                format!("Your invitation has expired. Ask your administrator for a new one ({command}).")
            }
            Some(_) => "To use your invitation, log in with ssh or at a node's console.".into(),
            None if candidate.user.has_factor_marker()
                && self.store.tfa_file().is_ok_and(|tfa| tfa.is_blank()) =>
            {
                "Tell your administrator, who finds the cause in the node's log.".into()
            }
            None if enrolment::check_realm_takes(&candidate.realm, Kind::Totp).is_err() => {
                "Ask your administrator to enrol your YubiKey.".into()
            }
            None => format!("Ask your administrator for an invitation ({command})."),
        };
        person.tell(&format!(
            "This login needs a second factor, and your account has none that can be used.\n{next_step}"
        ));
    }

    /// One that cannot be read counts as none, which opens nothing.
    fn invitation_of(&self, candidate: &Candidate, log: &mut dyn Conversation) -> Option<Invitation> {
        let Candidate { user_id, user, realm, .. } = candidate;
        let found = invitation::of(self.store, user_id, user, realm);
        found.inspect_err(|cause| log.warn(&format!("the invitation is ignored: {cause}"))).ok()?
    }

    /// The rest of the login. Says whether a factor was enrolled. `password` is the one that was given, if any.
    pub(super) fn enrol(
        &self,
        Invited { half, invitation, may_skip }: &Invited,
        password: Option<&Secret>,
        person: &mut dyn Conversation,
    ) -> Result<bool, Refusal> {
        person.tell("You are invited to enrol a second factor. Have your authenticator app ready.");
        if *may_skip {
            person.tell("Press Enter to log in without it.");
        }
        let code = person.ask("Invitation code: ", Echo::Off)?;
        // Under plain password authentication sshd answers every prompt with the password, and that is no guess.
        if code.bytes().trim_ascii().is_empty() || Some(&code) == password {
            if !may_skip {
                person.tell("This login needs the invitation code, and a client that can ask for it.");
            }
            return self.check_owes_nothing(half, person).map(|()| false);
        }
        person.note(Offered::Invitation);
        let candidate = self
            .check_invitation_code(half, invitation, &code, person)
            .inspect_err(|_| person.tell("The invitation code was not accepted."))?;
        let key = key_for(&candidate)?;
        let step = self.show_and_prove(&key, person)?;
        self.finish_enrolment(half, invitation, key, step, person)
            .inspect_err(|_| person.tell("Nothing was enrolled. Remove the new entry from your app."))?;
        person.tell("Your second factor is enrolled. From now on, give the code that your app shows.");
        if let Err(cause) = self.remember_new_factor(&candidate.user_id, person) {
            person.warn(&format!("the second factor is not remembered: {cause}"));
        }
        Ok(true)
    }

    /// Under `remember-factor`, the code that has proven the key opens the session as any other would.
    fn remember_new_factor(&self, user_id: &str, person: &mut dyn Conversation) -> Result<(), Refusal> {
        let candidate = self.reread(user_id, person)?;
        self.unless_remembered(&candidate, self.due(&candidate)?.as_ref(), None, person, |_| Ok(()))
    }

    /// The prompt may have been open for long.
    fn check_owes_nothing(&self, half: &HalfLogin, log: &mut dyn Conversation) -> Result<(), Refusal> {
        self.in_one_view(&PROOF_FILES, |login| match login.due(&login.judge_again(half, log)?)? {
            Some(_) => Err(Refusal::wrong("the user has just got a second factor; begin again")),
            None => Ok(()),
        })
    }

    fn check_invitation_code(
        &self,
        half: &HalfLogin,
        invitation: &Invitation,
        code: &Secret,
        person: &mut dyn Conversation,
    ) -> Result<Candidate, Refusal> {
        let _place = self.place_to_wait(&half.candidate, person)?;
        let candidate = self.judge_again(half, person)?;
        self.check_still_invited(&candidate, invitation)?;
        let attempt = self.attempt(&candidate);
        conclude(attempt.settle(Kind::Invitation, |_| Ok(invitation::check(invitation, code)))?, person)?;
        Ok(candidate)
    }

    fn check_still_invited(&self, candidate: &Candidate, invitation: &Invitation) -> Result<(), Refusal> {
        let Candidate { user_id, user, realm, .. } = candidate;
        if invitation::of(self.store, user_id, user, realm)?.as_ref() != Some(invitation) {
            return Err(Refusal::wrong("the invitation has just been used, replaced or withdrawn"));
        }
        if invitation.has_expired(self.now()) {
            return Err(Refusal::wrong("the invitation has just expired"));
        }
        Ok(())
    }

    /// Returns the step whose code was given. A slip is no guess, since the person has just seen the secret.
    fn show_and_prove(&self, key: &TotpKey, person: &mut dyn Conversation) -> Result<i64, Refusal> {
        person.tell(&key.for_a_person()?);
        person.tell(&format!(
            "Scan the QR code, or enter the secret in your app ({} digits, every {} seconds).",
            key.digits, key.period
        ));
        person.note(Offered::Totp);
        for _ in 0..limits::ENROLMENT_TRIES {
            let code = person.ask("TOTP code: ", Echo::Off)?;
            if let Some(step) = totp::matching_step(key, &code, self.now()) {
                return Ok(step);
            }
            person.tell("That code is wrong: check the secret, and the clock of your phone.");
        }
        person.tell(
            "Nothing was enrolled, and your invitation is still good. Remove the new entry from your app.",
        );
        Err(Refusal::wrong("the new TOTP key was not proven"))
    }

    fn finish_enrolment(
        &self,
        half: &HalfLogin,
        invitation: &Invitation,
        key: TotpKey,
        step: i64,
        person: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        let _place = self.place_to_wait(&half.candidate, person)?;
        let candidate = self.judge_again(half, person)?;
        // They wait until the locks are released, since a terminal can block them for ever.
        let warnings = self.store_factor(candidate, invitation, key, step)?;
        warnings.iter().for_each(|warning| person.warn(warning));
        Ok(())
    }

    /// Of two logins with one code, the second finds the factor of the first here. Returns warnings for the log.
    fn store_factor(
        &self,
        mut candidate: Candidate,
        invitation: &Invitation,
        key: TotpKey,
        step: i64,
    ) -> Result<Vec<String>, Refusal> {
        let (store, user_id) = (self.store, &candidate.user_id.clone());
        let _tfa_lock = store.lock(Lock::Tfa)?;
        let mut users = UsersEdit::begin(store)?;
        users.cfg().check_record(user_id, self.now())?;
        candidate.user = users.cfg().user(user_id)?.clone();
        self.check_still_invited(&candidate, invitation)?;

        users.cfg_mut().user_mut(user_id)?.keys = MARKER.into();
        let with_marker = users.stage()?;
        let (release, tfa) = (users.cfg().release, store.tfa_file()?);
        let mut factors = tfa.of_user(user_id)?;
        let totp = enrolment::proven_totp(store, release, user_id, key, step, self.now())?;
        factors.totp.push(Entry::new(totp, DESCRIPTION, self.now())?);
        store.write_factors(&tfa, &[(user_id, &factors)], release)?;

        // The factor now counts and the invitation is void, whatever becomes of the rest.
        let text = format!(
            "invited-by={} command=user tfa add {} --type totp",
            audit::field(&invitation.by),
            audit::field(user_id)
        );
        audit::record(store, audit::Kind::Change, &Line::new("changed", "invitation", user_id, &text));
        let rest = with_marker.commit().and_then(|()| store.remove(File::Invitation(user_id)));
        let mut warnings = users.finish(self.now()).warnings;
        warnings.extend(rest.err().map(|cause| format!("the factor is enrolled, but: {cause}")));
        Ok(warnings)
    }
}

/// A realm that enforces TOTP says how long its codes are, and how long each lasts.
fn key_for(Candidate { user_id, realm, .. }: &Candidate) -> Result<TotpKey> {
    let key = enrolment::new_totp_key(user_id, None)?;
    Ok(match realm.enforced_factor()? {
        Some(RealmFactor::Oath { digits, step }) => TotpKey { digits, period: step, ..key },
        _ => key,
    })
}

//! A login's questions to an LDAP or AD realm, and what the person and the log are told when no server answers.

use super::{Candidate, Conversation, Login, Refusal, RefusalKind};
use crate::conversation::Nobody;
use crate::format::domains::Realm;
use crate::realms::directory::inquiry::Inquiry;
use crate::realms::directory::record_file::reason_for_leaving;
use crate::{Error, Result, Secret, Verdict, names, realms};

/// What has become of a password. Nobody has been told yet, since one answer may be tried in several ways.
pub(super) enum Checked {
    ByRealm(Verdict),
    /// With the age of the directory's last yes, or why the password does not pass.
    ByGrace(Error, Result<u64, String>),
    Unanswered(Error),
}

impl Checked {
    pub(super) fn is_wrong(&self) -> bool {
        matches!(self, Self::ByRealm(Verdict::Rejected(_)) | Self::ByGrace(_, Err(_)))
    }

    /// Every name that is refused is told the same.
    pub(super) fn conclude(self, user_id: &str, person: &mut dyn Conversation) -> Result<(), Refusal> {
        match self {
            Self::ByRealm(verdict) => Refusal::unless_accepted(verdict),
            Self::ByGrace(outage, Ok(age)) => {
                tell_of_grace(user_id, &outage, age, person);
                Ok(())
            }
            // As a wrong password, so that whatever limits guessing counts it.
            Self::ByGrace(outage, Err(why)) => {
                person.tell(&format!(
                    "{} Until it does, only the password of a recent login to this node works.",
                    silence(user_id)
                ));
                Err(Refusal::wrong(format_args!("no directory-grace, since {why}; {outage}")))
            }
            Self::Unanswered(outage) => Err(tell_of_outage(user_id, outage, person)),
        }
    }
}

fn silence(user_id: &str) -> String {
    let (_, realm) = names::split_user_id(user_id).unwrap_or_default();
    format!("The directory of realm '{realm}' does not answer.")
}

fn tell_of_outage(user_id: &str, outage: Error, person: &mut dyn Conversation) -> Refusal {
    person.tell(&format!("{} Try again later, or tell your administrator.", silence(user_id)));
    outage.into()
}

fn tell_of_grace(user_id: &str, outage: &Error, age: u64, person: &mut dyn Conversation) {
    person.tell(&format!("{} This login rests on its last answer (directory-grace).", silence(user_id)));
    person.warn(&format!("directory-grace stands in for {user_id}, who was confirmed {age} s ago; {outage}"));
}

impl Login<'_> {
    /// Unless the user `is_active`, the answer is no. It takes the usual time, and meets the usual faults.
    pub(super) fn ask_realm(
        &self,
        user_id: &str,
        realm: &Realm,
        password: &Secret,
        is_active: bool,
    ) -> Result<Checked> {
        let (name, _) = names::parse_user_id(user_id)?;
        let ask = |watch| realms::check_watched_password(self.store, realm, name, password, is_active, watch);
        if !realm.is_directory() {
            return ask(None).map(Checked::ByRealm);
        }
        let settings = self.store.settings()?;
        let inquiry = Inquiry::begin(self.store, realm, &settings, user_id, self.clock)?;
        let note_unanswered = || inquiry.note_unanswered(password);
        let verdict = match ask(Some(&note_unanswered)) {
            Ok(verdict) => verdict,
            Err(fault) if !fault.is_outage() => return Err(fault),
            Err(outage) if !inquiry.has_grace() => return Ok(Checked::Unanswered(outage)),
            Err(outage) => {
                return Ok(Checked::ByGrace(outage, inquiry.password_by_grace(password, is_active)));
            }
        };
        match &verdict {
            Verdict::Accepted => inquiry.note_accepted(password),
            Verdict::Rejected(reason) => inquiry.note_refused(password, reason, is_active),
        }
        Ok(Checked::ByRealm(verdict))
    }

    /// For a login that has given no password, and so has not met the realm's directory.
    pub(super) fn confirm_with_directory(
        &self,
        user_id: &str,
        person: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        let (realm, _) = self.open_realm(user_id)?;
        if !realm.is_directory() || !names::is_user_id(user_id) {
            return Ok(());
        }
        let settings = self.store.settings()?;
        let inquiry = Inquiry::begin(self.store, &realm, &settings, user_id, self.clock)?;
        match inquiry.ask() {
            Ok(answer) => answer.map(drop).map_err(disabled),
            Err(fault) if !fault.is_outage() => Err(fault.into()),
            Err(outage) => match inquiry.confirmation_by_grace() {
                Some(age) => {
                    tell_of_grace(user_id, &outage, age, person);
                    Ok(())
                }
                None => Err(tell_of_outage(user_id, outage, person)),
            },
        }
    }

    /// As a login by key asks the directory, with nobody to tell.
    #[doc(hidden)]
    pub fn check_with_directory(&self, user_id: &str) -> Result<(), Refusal> {
        self.confirm_with_directory(user_id, &mut Nobody)
    }

    /// The values of `directory-keys`. The inner error is an outage for which the user has no grace.
    pub(super) fn keys_in_directory(&self, user: &Candidate) -> Result<Result<Vec<String>>, Refusal> {
        let inquiry = Inquiry::begin(self.store, &user.realm, &user.settings, &user.user_id, self.clock)?;
        match inquiry.ask() {
            Ok(answer) => answer.map(Ok).map_err(disabled),
            Err(fault) if !fault.is_outage() => Err(fault.into()),
            Err(outage) => Ok(inquiry.keys_by_grace().ok_or(outage)),
        }
    }

    /// Asks again about a user who has left, so that cron and sudo notice when they are back.
    pub(super) fn ask_about_leaver(&self, subject: &str, realm: &Realm) -> Result<()> {
        let user_id = names::user_of(subject).unwrap_or(subject);
        if realm.is_directory() && reason_for_leaving(self.store, user_id)?.is_some() {
            let settings = self.store.settings()?;
            // Without an answer, the last one stands.
            let _ = Inquiry::begin(self.store, realm, &settings, user_id, self.clock)?.ask_unless_resting();
        }
        Ok(())
    }
}

fn disabled(reason: String) -> Refusal {
    Refusal::new(RefusalKind::Disabled, reason)
}

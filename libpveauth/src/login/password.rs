//! The first factor. Until it is proven, every name in a realm gets the same refusal.

use super::directory::Checked;
use super::half_login::FirstFactor;
use super::{Candidate, Conversation, Login, PROOF_FILES, Refusal, RefusalKind};
use crate::factors::{Due, Kind, recovery, typed};
use crate::format::domains::Realm;
use crate::format::user_cfg::{Inactive, last_second};
use crate::method::Offered;
use crate::names::Name;
use crate::store::File;
use crate::{Secret, Verdict, limits};

/// A YubiKey's 12-character public id and 32 characters of code.
const YUBICO_OTP_LEN: usize = 44;

/// A user whose password has yet to be judged, and who may have expired.
struct Unproven(Candidate);

#[doc(hidden)]
impl Login<'_> {
    /// Checks the password alone, without a prompt. A login must go on to the second factor.
    pub fn verify_password(
        &self,
        user_id: &str,
        password: &Secret,
        person: &mut dyn Conversation,
    ) -> Result<Candidate, Refusal> {
        person.note(Offered::Password);
        self.in_one_view(&PROOF_FILES, |login| {
            let (realm, _) = login.open_realm(user_id)?;
            let unproven = login.find_or_feign(user_id, &realm, password, person)?;
            let checked = login.ask_realm(&unproven.0.user_id, &realm, password, true)?;
            login.conclude_password(unproven, checked, person)
        })
    }

    /// The rest of a login after the prompt for the password. Without one, the caller has checked a first factor.
    pub(super) fn authenticate_with_password(
        &self,
        user_id: &str,
        password: Option<&Secret>,
        person: &mut dyn Conversation,
    ) -> Result<Name, Refusal> {
        // The realm may have changed while the prompt was open.
        let files = self.store.pin(&PROOF_FILES)?;
        let view = Login { store: &files, ..*self };
        let (realm, _) = view.open_realm(user_id)?;
        let (candidate, appended_code) = match password {
            Some(password) => view.check_password(user_id, &realm, password, person)?,
            None => (view.active_candidate(user_id, &realm, person)?, None),
        };
        let user_id = candidate.user_id.clone();
        // The stored spelling can be longer than the typed one.
        self.options.check_room_for(&user_id)?;
        let due = view.due(&candidate);
        if password.is_none() {
            self.confirm_with_directory(&user_id, person).map_err(Refusal::concealed)?;
        }
        let Ok(Some(due)) = due else {
            let invited = view.invited_or_lacking(candidate, FirstFactor::Password, due.err(), person)?;
            drop(files);
            if let Some(invited) = invited {
                self.enrol(&invited, password, person)?;
            }
            return Ok(user_id);
        };
        let half = view.half_login(candidate, FirstFactor::Password)?;
        // In the service, a view that is kept across a prompt would keep old versions of the files in memory.
        drop(files);
        self.unless_remembered(&half.candidate, Some(&due), None, person, |person| match &appended_code {
            Some(code) => self.check_appended_code(&half.candidate, &due, code, person),
            None => self.ask_for_factor(&half, self.prompt_for(&due, person)?, person),
        })?;
        Ok(user_id)
    }

    /// Returns the user, and with `append_code` the code that followed the password.
    fn check_password(
        &self,
        user_id: &str,
        realm: &Realm,
        answer: &Secret,
        person: &mut dyn Conversation,
    ) -> Result<(Candidate, Option<Secret>), Refusal> {
        person.note(Offered::Password);
        // Read before the name is looked at, so that a damaged file looks the same for every name.
        let tfa = self.options.append_code.then(|| self.store.tfa_file()).transpose()?;
        let unproven = self.find_or_feign(user_id, realm, answer, person)?;
        let candidate = &unproven.0;
        let due = tfa
            .map(|tfa| Due::in_file(&candidate.user_id, &candidate.user, realm, &tfa))
            .transpose()?
            .flatten();
        let (mut checked, mut code) = (Checked::ByRealm(Verdict::Rejected("wrong password".into())), &[][..]);
        for code_len in code_lengths(due.as_ref(), answer.bytes()) {
            let password;
            (password, code) = answer.bytes().split_at(answer.bytes().len() - code_len);
            checked = self.ask_realm(&candidate.user_id, realm, &Secret::new(password), true)?;
            if !checked.is_wrong() {
                break;
            }
        }
        let candidate = self.conclude_password(unproven, checked, person)?;
        Ok((candidate, self.options.append_code.then(|| Secret::new(code))))
    }

    /// Only after a right password does an expired user fare differently from an active one.
    fn conclude_password(
        &self,
        Unproven(candidate): Unproven,
        checked: Checked,
        person: &mut dyn Conversation,
    ) -> Result<Candidate, Refusal> {
        checked.conclude(&candidate.user_id, person)?;
        if self.now() <= last_second(candidate.user.expire) {
            return Ok(candidate);
        }
        // A program that has one prompt must not learn that the password was right, whatever code followed it.
        if self.options.append_code {
            return Err(Refusal::from(Inactive::Expired).concealed());
        }
        Err(tell_of_expiry(person))
    }

    /// The enabled user, expired or not; for any other name, a refusal that takes as long as a wrong password.
    fn find_or_feign(
        &self,
        user_id: &str,
        realm: &Realm,
        password: &Secret,
        person: &mut dyn Conversation,
    ) -> Result<Unproven, Refusal> {
        let before_any_expiry = Login { clock: &|| i64::MIN, ..*self };
        before_any_expiry.active_candidate(user_id, realm, person).map(Unproven).or_else(|refusal| {
            if refusal.kind != RefusalKind::Unavailable {
                let always_no = self.ask_realm(user_id, realm, password, false)?.conclude(user_id, person);
                if let Some(outage) = always_no.err().filter(|no| no.kind == RefusalKind::Unavailable) {
                    return Err(outage);
                }
            }
            Err(refusal.concealed())
        })
    }

    /// A token's secret is its password, and it needs no second factor.
    pub(super) fn authenticate_token(
        &self,
        token_id: &str,
        person: &mut dyn Conversation,
    ) -> Result<Name, Refusal> {
        let secret = person.password()?;
        person.note(Offered::Token);
        self.check_tokens_allowed(token_id).map_err(Refusal::concealed)?;
        self.in_one_view(&[File::Users, File::Domains, File::Settings, File::Tokens], |login| {
            let (realm, _) = login.open_realm(token_id)?;
            let found = login.active_candidate(token_id, &realm, person).map_err(Refusal::concealed);
            let stored_id = found.as_ref().map_or(token_id, |candidate| &candidate.user_id);
            let matches = login.store.token_secret_matches(stored_id, secret.bytes())?;
            found.and_then(|candidate| {
                matches.then_some(candidate.user_id).ok_or_else(|| Refusal::wrong("wrong token secret"))
            })
        })
    }
}

/// For a person who has given the right password. The program gets the result that it has always got.
pub(super) fn tell_of_expiry(person: &mut dyn Conversation) -> Refusal {
    person.tell("Your account has expired. Ask your administrator to extend it.");
    Refusal::from(Inactive::Expired).concealed()
}

/// The lengths that a code at the end of `answer` can have for this user; just 0 if none fits.
///
/// Each is tried with the password. Choosing by the code instead would let wrong codes go uncounted.
fn code_lengths(due: Option<&Due>, answer: &[u8]) -> Vec<usize> {
    let mut lengths = Vec::new();
    // An answer that is too long, or is only a code, must fare as it does for a name that has no factor.
    if let Some(Due { usable, .. }) = due.filter(|_| answer.len() <= limits::PASSWORD_BYTES) {
        let totp = usable.totp.iter().map(|entry| (Kind::Totp, usize::from(entry.entry.key.digits)));
        let recovery = usable
            .recovery
            .iter()
            .flat_map(|_| [recovery::KEY_LEN, recovery::HEX_DIGITS].map(|len| (Kind::Recovery, len)));
        let yubico = usable.yubico.iter().map(|_| (Kind::Yubico, YUBICO_OTP_LEN));
        for (kind, len) in totp.chain(recovery).chain(yubico) {
            let tail = answer.len().checked_sub(len).filter(|&start| start > 0).map(|start| &answer[start..]);
            if tail.and_then(typed::understand).is_some_and(|(found, _)| found == kind)
                && !lengths.contains(&len)
            {
                lengths.push(len);
            }
        }
    }
    if lengths.is_empty() { vec![0] } else { lengths }
}

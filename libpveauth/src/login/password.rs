//! The first factor. Until it is proven, every name in a realm gets the same refusal.

use super::{Candidate, Conversation, Login, PROOF_FILES, Refusal, RefusalKind};
use crate::factors::{Due, Kind, recovery, typed};
use crate::format::domains::Realm;
use crate::names::{self, Name};
use crate::store::File;
use crate::{Secret, Verdict, realms};

/// A YubiKey's 12-character public id and 32 characters of code.
const YUBICO_OTP_LEN: usize = 44;

#[doc(hidden)]
impl Login<'_> {
    /// Checks the password alone, without a prompt. A login must go on to the second factor.
    pub fn verify_password(
        &self,
        user_id: &str,
        password: &Secret,
        conversation: &mut dyn Conversation,
    ) -> Result<Candidate, Refusal> {
        self.in_one_view(&PROOF_FILES, |login| {
            let (realm, _) = login.open_realm(user_id)?;
            let candidate = login.find_or_feign(user_id, &realm, password, conversation)?;
            Refusal::unless_accepted(login.ask_realm(&candidate.user_id, &realm, password, true)?)?;
            Ok(candidate)
        })
    }

    /// Returns the user, and with `append_code` the code that followed the password.
    pub(super) fn check_password(
        &self,
        user_id: &str,
        realm: &Realm,
        answer: &Secret,
        conversation: &mut dyn Conversation,
    ) -> Result<(Candidate, Option<Secret>), Refusal> {
        // Read before the name is looked at, so that a damaged file looks the same for every name.
        let tfa = self.options.append_code.then(|| self.store.tfa_file()).transpose()?;
        let candidate = self.find_or_feign(user_id, realm, answer, conversation)?;
        let due = tfa
            .map(|tfa| Due::in_file(&candidate.user_id, &candidate.user, realm, &tfa))
            .transpose()?
            .flatten();
        let mut reason = "wrong password".to_owned();
        for code_len in code_lengths(due.as_ref(), answer.bytes()) {
            let (password, code) = answer.bytes().split_at(answer.bytes().len() - code_len);
            match self.ask_realm(&candidate.user_id, realm, &Secret::new(password), true)? {
                Verdict::Accepted => {
                    return Ok((candidate, self.options.append_code.then(|| Secret::new(code))));
                }
                Verdict::Rejected(why) => reason = why,
            }
        }
        Err(Refusal::wrong(reason))
    }

    /// The active user; for any other name, a refusal that takes as long as a wrong password.
    fn find_or_feign(
        &self,
        user_id: &str,
        realm: &Realm,
        password: &Secret,
        conversation: &mut dyn Conversation,
    ) -> Result<Candidate, Refusal> {
        self.active_candidate(user_id, realm, conversation).or_else(|refusal| {
            if refusal.kind != RefusalKind::Unavailable {
                let _always_no = self.ask_realm(user_id, realm, password, false)?;
            }
            Err(refusal.concealed())
        })
    }

    fn ask_realm(
        &self,
        user_id: &str,
        realm: &Realm,
        password: &Secret,
        may_log_in: bool,
    ) -> crate::Result<Verdict> {
        realms::check_password(self.store, realm, names::parse_user_id(user_id)?.0, password, may_log_in)
    }

    /// A token's secret is its password, and it needs no second factor.
    pub(super) fn authenticate_token(
        &self,
        token_id: &str,
        conversation: &mut dyn Conversation,
    ) -> Result<Name, Refusal> {
        let secret = conversation.password()?;
        self.check_tokens_allowed(token_id).map_err(Refusal::concealed)?;
        self.in_one_view(&[File::Users, File::Domains, File::Settings, File::Tokens], |login| {
            let (realm, _) = login.open_realm(token_id)?;
            let found = login.active_candidate(token_id, &realm, conversation).map_err(Refusal::concealed);
            let stored_id = found.as_ref().map_or(token_id, |candidate| &candidate.user_id);
            let matches = login.store.token_secret_matches(stored_id, secret.bytes())?;
            found.and_then(|candidate| {
                matches.then_some(candidate.user_id).ok_or_else(|| Refusal::wrong("wrong token secret"))
            })
        })
    }
}

/// The lengths that a code at the end of `answer` can have for this user; just 0 if none fits.
///
/// Each is tried with the password. Choosing by the code instead would let wrong codes go uncounted.
fn code_lengths(due: Option<&Due>, answer: &[u8]) -> Vec<usize> {
    let mut lengths = Vec::new();
    if let Some(Due { usable, .. }) = due {
        let totp = usable.totp.iter().map(|entry| (Kind::Totp, usize::from(entry.entry.key.digits)));
        let recovery = usable
            .recovery
            .iter()
            .flat_map(|_| [recovery::KEY_LEN, recovery::HEX_DIGITS].map(|len| (Kind::Recovery, len)));
        let yubico = usable.yubico.iter().map(|_| (Kind::Yubico, YUBICO_OTP_LEN));
        for (kind, len) in totp.chain(recovery).chain(yubico) {
            let tail = answer.len().checked_sub(len).map(|start| &answer[start..]);
            if tail.and_then(typed::understand).is_some_and(|(found, _)| found == kind)
                && !lengths.contains(&len)
            {
                lengths.push(len);
            }
        }
    }
    if lengths.is_empty() { vec![0] } else { lengths }
}

//! The one login dialogue. PAM, the C interface and the command line all drive it.

mod account;
mod admission;
mod conversation;
pub mod local;
mod openid;
mod owner;
mod password;
mod password_change;
mod refusal;
mod second_factor;
pub mod security_key;

pub use account::Candidate;
pub use conversation::{Conversation, Echo};
pub use owner::{claim, has_account};
pub use refusal::{Refusal, RefusalKind};

use crate::Store;
use crate::format::domains::RealmKind;
use crate::names::{Name, Privileges};

/// How one service differs from the default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// In place of `login-privilege`; an empty set lets every active user in.
    pub require: Option<Privileges>,
    /// In place of `login-path`.
    pub path: Option<String>,
    /// The second factor follows the password in one answer.
    pub append_code: bool,
    /// A token id logs in, with its secret as the password.
    pub allow_tokens: bool,
    /// The caller has already checked a first factor, such as an SSH key.
    pub second_factor_only: bool,
}

/// Each step reads the files afresh, so a revocation holds at once.
pub struct Login<'a> {
    pub store: &'a Store,
    pub options: &'a Options,
    /// Unix time. It is asked again after each prompt.
    pub clock: &'a dyn Fn() -> i64,
}

impl Login<'_> {
    /// A whole login: [`Self::authenticate`], then [`Self::check_account`]. Returns the stored user id.
    pub fn log_in(&self, typed: &str, conversation: &mut dyn Conversation) -> Result<Name, Refusal> {
        let subject = self.authenticate(&self.qualify(typed)?, conversation)?;
        self.check_account(&subject, conversation)
    }

    /// Proves that the person is the active user, or holds the token, `subject`. Returns its stored spelling.
    pub fn authenticate(&self, subject: &str, conversation: &mut dyn Conversation) -> Result<Name, Refusal> {
        let (realm, kind) = self.open_realm(subject)?;
        if crate::names::split_token_id(subject).is_some() {
            return self.authenticate_token(subject, &realm, conversation);
        }
        if self.options.second_factor_only {
            let candidate = self.active_candidate(subject, &realm, conversation)?;
            self.second_factor(&candidate, None, conversation)?;
            return Ok(candidate.user_id);
        }
        if kind == RealmKind::OpenId {
            return openid::authenticate(self, &realm, subject, conversation);
        }
        let answer = conversation.password()?;
        // The realm may have changed while the prompt was open.
        let (realm, _) = self.open_realm(subject)?;
        let (candidate, code) = self.check_password(subject, &realm, &answer, conversation)?;
        self.second_factor(&candidate, code.as_ref(), conversation)?;
        Ok(candidate.user_id)
    }

    pub fn now(&self) -> i64 {
        (self.clock)()
    }
}

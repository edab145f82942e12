//! The one login dialogue. PAM, the C interface and the command line all drive it.

mod account;
mod autocreate;
mod directory;
mod gateway;
mod half_login;
mod invitation;
mod key_limits;
#[doc(hidden)]
pub mod local;
mod openid;
mod owner;
mod password;
mod password_change;
mod proof;
mod remembering;
mod second_factor;
#[doc(hidden)]
pub mod security_key;
mod ssh_key;

#[doc(hidden)]
pub use account::Candidate;
pub(crate) use account::prepare;
#[doc(hidden)]
pub use owner::{claim, has_account, local_account};
pub(crate) use proof::FreshProof;
pub(crate) use remembering::forget_outdated_factors;
#[doc(hidden)]
pub use ssh_key::AfterKey;

use crate::Store;
#[doc(hidden)]
pub use crate::conversation::Circumstances;
pub use crate::conversation::{Conversation, Echo, Origin};
use crate::format::domains::RealmKind;
use crate::names::{Name, Privileges};
pub use crate::refusal::{Refusal, RefusalKind};
use crate::store::File;

/// What says whether a user exists, and may log in.
const ACCOUNT_FILES: [File<'static>; 3] = [File::Users, File::Domains, File::Settings];
/// What says, besides, what a user must prove.
const PROOF_FILES: [File<'static>; 5] =
    [File::Users, File::Domains, File::Settings, File::Passwords, File::Tfa];

/// How a login differs from the default, which is the rule for a shell. Start from `Options::default()`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// What the user must hold, in place of the setting `login-privilege`; an empty set lets every active user in.
    pub require: Option<Privileges>,
    /// Where they must hold it, in place of the setting `login-path`.
    pub path: Option<String>,
    /// The second factor follows the password in one answer.
    pub append_code: bool,
    /// A token id logs in, with its secret as the password.
    pub allow_tokens: bool,
    /// The caller has already checked a first factor, such as an SSH key.
    pub second_factor_only: bool,
    /// The bytes that the caller has for the user id, with its NUL.
    #[doc(hidden)]
    pub room_for_id: Option<usize>,
    /// The login opens nothing on a node, so `require-factor` does not apply. No caller of the service can set it.
    #[doc(hidden)]
    pub is_as_in_proxmox: bool,
}

#[doc(hidden)]
impl Options {
    /// For a ticket, or the confirmation of a change: these take what Proxmox's web interface would.
    pub(crate) fn as_in_proxmox() -> Self {
        Self { is_as_in_proxmox: true, ..Self::default() }
    }

    /// Comes before any second factor, which a login whose result is lost would spend.
    pub fn check_room_for(&self, subject: &str) -> Result<(), Refusal> {
        if self.room_for_id.is_some_and(|room| subject.len() >= room) {
            let reason =
                format_args!("the buffer is too small: the user id takes {} bytes", subject.len() + 1);
            return Err(Refusal::new(RefusalKind::NoRoom, reason));
        }
        Ok(())
    }
}

/// A login that runs in this process, which must be able to read the files. It neither logs its outcome nor delays a
/// failure. [`Client`](crate::service::Client) is the safer choice on a Proxmox node.
///
/// Each step between two prompts takes a new view of the files, so a revocation holds at once.
pub struct Login<'a> {
    /// Where the files are.
    pub store: &'a Store,
    /// Who may log in, and how.
    pub options: &'a Options,
    /// Unix time. It is asked again after each prompt.
    pub clock: &'a dyn Fn() -> i64,
}

impl Login<'_> {
    /// A whole login: [`Self::authenticate`], then [`Self::check_account`]. Returns the stored user id.
    pub fn log_in(&self, typed: &str, person: &mut dyn Conversation) -> Result<Name, Refusal> {
        let subject = self.authenticate(&self.qualify(typed)?, person)?;
        self.check_account(&subject, person)
    }

    /// Proves that the person is the active user, or holds the token, `subject`. Returns its stored spelling.
    pub fn authenticate(&self, subject: &str, person: &mut dyn Conversation) -> Result<Name, Refusal> {
        self.options.check_room_for(subject)?;
        let (_, kind) = self.open_realm(subject)?;
        if crate::names::split_token_id(subject).is_some() {
            return self.authenticate_token(subject, person);
        }
        if let Some(outcome) = self.authenticate_by_shown_key(subject, person) {
            return outcome;
        }
        if kind == RealmKind::OpenId && !self.options.second_factor_only {
            return openid::authenticate(self, subject, person);
        }
        let password = if self.options.second_factor_only { None } else { Some(person.password()?) };
        self.authenticate_with_password(subject, password.as_ref(), person)
    }

    /// Runs `decide` on `files` as they are at one moment. It must not prompt.
    fn in_one_view<T>(
        &self,
        files: &[File<'_>],
        decide: impl FnOnce(&Login<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        decide(&Login { store: &self.store.pin(files)?, ..*self })
    }

    #[doc(hidden)]
    pub fn now(&self) -> i64 {
        (self.clock)()
    }
}

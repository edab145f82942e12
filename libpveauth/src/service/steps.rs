//! What each step of the protocol asks of the login dialogue, and what the log says of it, wherever it runs.

use super::protocol::{LoginRequest, Passed, Step, Terms};
use crate::audit::logins::keeper;
use crate::audit::{Event, Reporter};
use crate::conversation::Observed;
use crate::login::local::Check;
use crate::login::{Circumstances, Conversation, Login, Options, Origin, Refusal};
use crate::method::{Method, Offered};
use crate::names::{Name, Privilege};
use crate::realms::directory::ssh_places::Asker;
use crate::wire::Directory;
use crate::{Error, Store, clock};

impl Step {
    pub(super) fn decide(
        self,
        name: &str,
        store: &Store,
        options: &Options,
        person: &mut dyn Conversation,
        method: &mut Method,
    ) -> Result<Passed, Refusal> {
        let person = &mut Observed { person, method };
        let login = Login { store, options, clock: &clock::unix_now };
        let _asker = Asker::begin(matches!(self, Self::SshKeys { .. }) || person.circumstances().is_sshd);
        let mut passed = Passed::bare(name);
        match self {
            Self::LogIn => passed.name = login.log_in(name, person)?,
            Self::Authenticate => passed.name = login.authenticate(name, person)?,
            Self::CheckAccount => passed.name = login.check_account(name, person)?,
            Self::CheckLinuxAccount { by_key_alone } => {
                if by_key_alone {
                    person.note(Offered::Key(None));
                }
                passed.name = login.check_linux_account(name, person)?;
                if by_key_alone {
                    login.check_key_was_enough(&passed.name, person)?;
                }
            }
            Self::SshKeys { alone } => passed.ssh_keys = login.ssh_key_lines(name, alone, person)?,
            Self::CheckLocal { with_factor } => {
                let check = if with_factor { Check::ActiveAndFactor } else { Check::Active };
                passed.has_checked_local_factor = login.check_local(name, check, person)?;
            }
            Self::CheckPasswordIsOurs => login.check_password_is_ours(name)?,
            Self::VerifyPassword => {
                passed.name = login.verify_password(name, &person.password()?, person)?.user_id
            }
            Self::ChangePassword { with_old } => login.ask_and_change_password(name, with_old, person)?,
        }
        // OpenSSH names the key only to the session hook, which then writes the line.
        let is_unfinished = self == Self::CheckLinuxAccount { by_key_alone: true }
            && person.circumstances().ssh_connection.is_some();
        passed.method = (!is_unfinished).then(|| person.method.clone());
        Ok(passed)
    }

    /// Counts an authentication whose line has been written. One for sudo is no login.
    pub(super) fn count(self, store: &Store, person: &dyn Conversation, method: &Method, has_passed: bool) {
        let is_authentication =
            matches!(self, Self::LogIn | Self::Authenticate | Self::CheckLinuxAccount { by_key_alone: true });
        if is_authentication && !person.circumstances().is_sudo {
            keeper::count(store, method, has_passed);
        }
    }

    /// Writes the line for this verdict, and says whether it has one.
    pub fn report(self, reporter: &Reporter<'_>, name: &str, verdict: &Result<Passed, Refusal>) -> bool {
        let user = verdict.as_ref().map_or(name, |passed| &passed.name);
        self.event(verdict).map(|event| reporter.record(user, event)).is_some()
    }

    fn event(self, verdict: &Result<Passed, Refusal>) -> Option<Event<'_>> {
        use Step::*;
        Some(match (self, verdict) {
            // sshd asks for the keys of any name that a stranger gives.
            (SshKeys { .. }, _) => return None,
            (LogIn | Authenticate, Ok(passed)) => Event::LoggedIn(passed.method.as_ref()),
            (CheckLinuxAccount { by_key_alone: true }, Ok(passed)) => {
                Event::LoggedIn(Some(passed.method.as_ref()?))
            }
            (CheckLocal { .. }, Ok(passed)) if passed.has_checked_local_factor => {
                Event::FactorAccepted(passed.method.as_ref())
            }
            (ChangePassword { with_old: true }, Ok(_)) => Event::PasswordChanged,
            (ChangePassword { with_old: false }, Ok(_)) => Event::PasswordSetByRoot,
            (_, Ok(_)) => return None,
            (LogIn | Authenticate | CheckLocal { with_factor: true }, Err(why)) => Event::LoginRefused(why),
            (CheckPasswordIsOurs | VerifyPassword | ChangePassword { .. }, Err(why)) => {
                Event::PasswordUnchanged(why)
            }
            (CheckAccount | CheckLinuxAccount { .. } | CheckLocal { .. }, Err(why)) => {
                Event::AccountRefused(why)
            }
        })
    }
}

impl Passed {
    /// For a step that finds out nothing more.
    pub fn bare(name: &str) -> Self {
        Self { name: name.into(), has_checked_local_factor: false, ssh_keys: Vec::new(), method: None }
    }
}

impl Terms {
    pub(super) fn new(store: &Store, options: &Options, origin: Origin) -> Self {
        // Taken apart, so that an option that is added cannot be left behind.
        let Options {
            require,
            ref path,
            append_code,
            allow_tokens,
            second_factor_only,
            room_for_id,
            is_as_in_proxmox: _,
        } = *options;
        Self {
            config_dir: Directory::at(store.config_dir()),
            state_dir: Directory::at(store.state_dir()),
            shares_failures: store.shares_failures(),
            require: require.map(|all| all.iter().map(|privilege| privilege.name().into()).collect()),
            path: path.clone(),
            append_code,
            allow_tokens,
            second_factor_only,
            room_for_id,
            origin: Some(origin.or_this_program()),
        }
    }

    pub(super) fn options(&self) -> Result<Options, Refusal> {
        let named = |name: &Name| Privilege::named(name).ok_or_else(|| Error::not_found("privilege", name));
        Ok(Options {
            require: self.require.as_ref().map(|names| names.iter().map(named).collect()).transpose()?,
            path: self.path.clone(),
            append_code: self.append_code,
            allow_tokens: self.allow_tokens,
            second_factor_only: self.second_factor_only,
            room_for_id: self.room_for_id,
            is_as_in_proxmox: false,
        })
    }

    /// The directories that the caller has named. Only root may name others than the service's own.
    pub(super) fn store(&self) -> Store {
        let store = Store::new(&self.config_dir.path, &self.state_dir.path);
        if self.shares_failures { store } else { store.with_own_failure_counts() }
    }
}

impl LoginRequest {
    pub(super) fn new(step: Step, name: &str, terms: Terms, circumstances: Circumstances) -> Self {
        let Circumstances { has_fixed_account, draws_blocks, ref held_gids, .. } = circumstances;
        let held_gids = held_gids.clone();
        Self { terms, step, name: name.into(), circumstances, has_fixed_account, draws_blocks, held_gids }
    }

    pub(super) fn circumstances(&self) -> Circumstances {
        let Self { has_fixed_account, draws_blocks, ref held_gids, .. } = *self;
        Circumstances {
            has_fixed_account,
            draws_blocks,
            held_gids: held_gids.clone(),
            ..self.circumstances.clone()
        }
    }
}

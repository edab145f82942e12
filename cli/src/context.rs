//! What every command is given: where the files are, and who is asking.

use std::env;

use libpveauth::admin::{self, Action, Admin};
use libpveauth::names::{self, Name, PAM_REALM, ROOT};
use libpveauth::store::{CONFIG_DIR, STATE_DIR};
use libpveauth::{Error, Result, Secret, Store, clock};

use crate::syntax::{Args, Command};
use crate::terminal::Terminal;
use crate::{Entry, action, console, output};

pub struct Context {
    pub entry: Entry,
    store: Store,
    /// The user whose permissions apply.
    caller: Name,
    /// That of the caller's account, if it is one of ours.
    uid: Option<u32>,
    command_line: String,
    /// The login that the caller has given before the command began.
    first_login: Option<Admin>,
}

impl Context {
    pub fn new(entry: Entry, command: &Command, args: &Args) -> Result<Self> {
        let store = store_of(args)?;
        let uid = match entry {
            Entry::Direct => None,
            Entry::Sudo => Some(sudo_uid()?),
            Entry::Service => {
                Some(console::remote().ok_or_else(|| Error::denied("only the node service may do that"))?.uid)
            }
        };
        let caller = match uid {
            Some(uid) => admin::user_of_uid(&store, uid)?,
            None => args.text("as").unwrap_or(ROOT).into(),
        };
        if caller != ROOT && !command.delegable {
            return Err(Error::denied(format_args!(
                "permission denied: only {ROOT} may run '{}'",
                command.name
            )));
        }
        let (uid, command_line) = (uid.filter(|_| !is_local(&caller)), action::describe(command, args));
        let mut context = Self { entry, store, caller, uid, command_line, first_login: None };
        // sudoers had to name a local account, but the service takes any, and its shell came without the factor.
        if entry == Entry::Service
            && !command.only_asks
            && is_local(&context.caller)
            && context.admin().caller_owes_factor()?
        {
            context.first_login = Some(context.confirmed_admin(&Args::default(), "", |_| Ok(()))?);
        }
        Ok(context)
    }

    fn action(&self) -> Action {
        let service = if self.entry == Entry::Sudo { "pveauth-sudo" } else { "pveauth" };
        Action {
            service: service.into(),
            account: Some(action::account()),
            command: self.command_line.clone(),
        }
    }

    /// For a change that is not made through [`Self::admin`].
    pub fn log_change(&self) {
        self.action().log(&self.store, &self.caller, None);
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The uid and gid of the user who ran sudo.
    pub fn ids_behind_sudo(&self) -> Option<(u32, u32)> {
        const NOBODY: u32 = 65_534;
        let id = |name| env::var(name).ok().and_then(|id| id.parse().ok()).unwrap_or(NOBODY);
        (self.entry == Entry::Sudo).then(|| (id("SUDO_UID"), id("SUDO_GID")))
    }

    /// A node without quorum still answers, from files that the others may have changed since.
    pub fn warn_without_quorum(&self, command: &Command) {
        let says_so_itself_or_reads_nothing =
            ["doctor", "setup", "help", "completion", "complete", "oathkeygen", "key-command"]
                .contains(&command.name);
        if !says_so_itself_or_reads_nothing && self.store.has_quorum() == Ok(false) {
            output::warn("this node has no quorum, so its files may be out of date");
        }
    }

    /// The library's operations, for the caller. Warnings go to standard error.
    pub fn admin(&self) -> Admin {
        let admin =
            Admin::new(self.store.clone(), &self.caller, clock::unix_now, |warning| output::warn(warning))
                .doing(self.action())
                .only_while(console::is_attended);
        let admin = self.uid.into_iter().fold(admin, Admin::with_uid);
        let admin = self.first_login.iter().fold(admin, Admin::with_proof_of);
        if self.entry.is_delegated() { admin.with_unproven_caller() } else { admin }
    }

    /// As [`Self::admin`], once `may` has passed and the caller has logged in.
    ///
    /// Their password comes from `option`, else from a prompt. `root@pam` is not asked.
    pub fn confirmed_admin(
        &self,
        args: &Args,
        option: &str,
        may: impl FnOnce(&Admin) -> Result<()>,
    ) -> Result<Admin> {
        let mut admin = self.admin();
        may(&admin)?;
        let password_prompt = format!("Your password ({}): ", self.caller);
        admin.confirm_by_login(&mut Terminal {
            password_prompt,
            password: args.text(option).map(Secret::new),
        })?;
        Ok(admin)
    }

    /// As [`Self::confirmed_admin`] for a credential that `--as` changes on root's word, and only a user is asked for.
    pub fn proven_admin(
        &self,
        is_of_credentials: bool,
        may: impl FnOnce(&Admin) -> Result<()>,
    ) -> Result<Admin> {
        let must_log_in = is_of_credentials && self.entry.is_delegated();
        if must_log_in { self.confirmed_admin(&Args::default(), "", may) } else { Ok(self.admin()) }
    }
}

pub fn is_local(user_id: &str) -> bool {
    names::split_user_id(user_id).is_some_and(|(_, realm)| realm == PAM_REALM)
}

pub fn store_of(args: &Args) -> Result<Store> {
    let directory = |option, default| match args.text(option) {
        Some("") => Err(Error::invalid(format_args!("--{option} needs a directory"))),
        given => Ok(given.unwrap_or(default)),
    };
    Ok(Store::new(directory("config-dir", CONFIG_DIR)?, directory("state-dir", STATE_DIR)?))
}

/// Only root can be told apart from a user who set the variable, and sudo always sets it anew.
fn sudo_uid() -> Result<u32> {
    let uid = env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
    uid.filter(|_| nix::unistd::getuid().is_root())
        .ok_or_else(|| Error::denied("this program must be run as root through sudo, which sets SUDO_UID"))
}

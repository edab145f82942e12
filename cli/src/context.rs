//! What every command is given: where the files are, and who is asking.

use std::cell::Cell;

pub use libpveauth::admin::is_local;
use libpveauth::admin::{self, Action, Admin};
use libpveauth::internal::has_gateway;
use libpveauth::names::{Name, ROOT};
use libpveauth::store::{CONFIG_DIR, STATE_DIR};
use libpveauth::{Error, Result, Secret, Store, clock};

use crate::person::Person;
use crate::syntax::{Args, Command, Needs};
use crate::{Entry, action, console, gateway, output};

pub struct Context {
    pub entry: Entry,
    pub store: Store,
    command: &'static Command,
    /// The user whose permissions apply.
    caller: Name,
    /// Set if the command ends without an error, but with a no: a privilege is lacking, or a fault was found.
    pub answer_is_no: Cell<bool>,
    /// The exit status, where the output is for a tool that has its own meanings for it.
    pub own_status: Cell<Option<u8>>,
}

impl Context {
    pub fn new(entry: Entry, command: &'static Command, args: &Args) -> Result<Self> {
        let store = store_of(args)?;
        let caller = match console::remote() {
            Some(user) => admin::user_of_uid(&store, user.uid)?,
            None => args.text("as").unwrap_or(ROOT).into(),
        };
        if caller != ROOT && command.is_for_root() {
            let name = command.name;
            return Err(Error::denied(format_args!("permission denied: only {ROOT} may run '{name}'")));
        }
        if console::remote().is_some() && has_gateway(&store, &caller, clock::unix_now())? {
            gateway::check_account_command(command, args, &caller)?;
        }
        Ok(Self {
            entry,
            store,
            command,
            caller,
            answer_is_no: Cell::new(false),
            own_status: Cell::new(None),
        })
    }

    /// The library's operations, for the caller. This is where they log in, if the command needs that.
    pub fn admin(&self, args: &Args) -> Result<Admin> {
        let warn = |warning: &str| output::warn(warning);
        let mut admin =
            Admin::new(self.store.clone(), &self.caller, clock::unix_now, warn).doing(self.action(args));
        if let Some(user) = console::remote() {
            admin = admin.with_unproven_caller().only_while(console::is_attended);
            if !is_local(&self.caller) {
                admin = admin.with_uid(user.uid);
            }
        }
        let must_log_in = match self.command.needs {
            Needs::Nothing | Needs::Root => false,
            Needs::Permission => admin.has_skipped_factor()?,
            Needs::Confirmation(operation) => {
                admin.must_confirm(&operation(args)?)? || admin.has_skipped_factor()?
            }
        };
        if must_log_in {
            let mut person = Person::new(format!("Your password ({}): ", self.caller));
            person.password =
                self.command.own_password.and_then(|option| args.text(option.name)).map(Secret::new);
            admin.confirm_by_login(&mut person)?;
        }
        Ok(admin)
    }

    fn action(&self, args: &Args) -> Action {
        let service = if self.entry == Entry::Sudo { "pveauth-sudo" } else { "pveauth" };
        let command = action::describe(self.command, args);
        Action { service: service.into(), account: Some(action::account()), command }
    }

    /// For a change that is not made through [`Self::admin`].
    pub fn log_change(&self, args: &Args) {
        self.action(args).log(&self.store, &self.caller, None);
    }
}

pub fn store_of(args: &Args) -> Result<Store> {
    let directory = |option, default| match args.text(option) {
        Some("") => Err(Error::invalid(format_args!("--{option} needs a directory"))),
        given => Ok(given.unwrap_or(default)),
    };
    Ok(Store::new(directory("config-dir", CONFIG_DIR)?, directory("state-dir", STATE_DIR)?))
}

//! Everything that `pveauth` lists and changes, on behalf of a caller whose permissions are checked.

mod access;
mod account;
mod acl;
mod enrolment;
mod factors;
mod groups;
mod guard;
mod invitation;
mod key_edit;
mod log;
mod operation;
mod passwords;
mod pools;
mod proof;
pub mod realm_keys;
mod realm_values;
mod realms;
mod roles;
pub mod security_key;
mod settings;
mod shells;
mod ssh_keys;
pub mod sync;
mod terminal_client;
mod ticket;
mod tokens;
mod transaction;
mod users;

use std::cell::{Cell, RefCell};
use std::fmt::Display;

pub use access::{Answer, Because, EntryEffect, Explained, Held, HolderRecord, TokenLimits};
pub use account::{is_local, user_of_uid};
pub use acl::{AclChange, AclRecord};
pub use enrolment::{TotpOptions, random_oath_key};
pub use factors::FactorRecord;
pub use groups::GroupRecord;
pub use guard::Guard;
pub use invitation::Invited;
pub use log::Action;
pub use operation::Operation;
pub use pools::{PoolChange, PoolMember, PoolRecord};
pub(crate) use proof::Proof;
pub use realms::{RealmChange, RealmRecord};
pub use roles::RoleRecord;
pub use settings::{ChangeOnNodes, SettingChange, SettingOutcome, SettingValues};
pub use shells::ShellRecord;
pub use ssh_keys::{KeyRecord, full_fingerprint};
pub use terminal_client::TerminalClientRecord;
pub use tokens::{TokenChange, TokenRecord};
pub use transaction::Transaction;
pub use users::{UserChange, UserRecord};

pub use crate::compat::inactivity;
use crate::format::user_cfg::{Inactive, UserCfg};
use crate::names::{self, Name, ROOT};
use crate::standing::{self, Bar};
use crate::store::{File, SignalHold};
use crate::{Error, Result, Store, accounts};

/// One caller's session. It keeps no file: each operation reads what it needs, a change under its locks.
pub struct Admin {
    store: Store,
    caller: Name,
    clock: fn() -> i64,
    /// That of the caller's account, if it is one of ours.
    uid: Option<u32>,
    /// How the caller has proven again who they are.
    proof: Proof,
    /// The program knows only the caller's Linux account, and does not vouch for the person.
    is_unproven: bool,
    on_warning: Box<dyn Fn(&str)>,
    /// Set while warnings must wait.
    waiting_warnings: RefCell<Option<Vec<String>>>,
    /// The faults in user.cfg are reported on its first reading only.
    reported_faults: Cell<bool>,
    action: Option<Action>,
    /// What the line of the change under way says after its command.
    details: Cell<String>,
    is_wanted: fn() -> bool,
}

impl Admin {
    /// The program has established who `caller` is.
    pub fn new(store: Store, caller: &str, clock: fn() -> i64, on_warning: impl Fn(&str) + 'static) -> Self {
        Self {
            store,
            caller: caller.into(),
            clock,
            uid: None,
            proof: if caller == ROOT { Proof::Lasting } else { Proof::Lacking },
            is_unproven: false,
            on_warning: Box::new(on_warning),
            waiting_warnings: RefCell::new(None),
            reported_faults: Cell::new(false),
            action: None,
            details: Cell::default(),
            is_wanted: || true,
        }
    }

    /// For a caller in another process: no change is begun once `is_wanted` says that they have left.
    #[must_use]
    pub fn only_while(self, is_wanted: fn() -> bool) -> Self {
        Self { is_wanted, ..self }
    }

    fn check_is_wanted(&self) -> Result<()> {
        if (self.is_wanted)() { Ok(()) } else { Err(Error::invalid("interrupted")) }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn caller(&self) -> &str {
        &self.caller
    }

    pub(crate) fn now(&self) -> i64 {
        (self.clock)()
    }

    pub(crate) fn warn(&self, warning: impl Display) {
        if let Some(waiting) = &mut *self.waiting_warnings.borrow_mut() {
            return waiting.push(warning.to_string());
        }
        (self.on_warning)(&warning.to_string());
    }

    /// For a change and its line in the log. Warnings come afterwards, since a terminal can block them forever.
    fn uninterrupted<T>(&self, signals: SignalHold, change: impl FnOnce() -> T) -> T {
        let outer = self.waiting_warnings.replace(Some(Vec::new()));
        let result = change();
        drop(signals);
        self.waiting_warnings.replace(outer).into_iter().flatten().for_each(|warning| self.warn(warning));
        result
    }

    /// user.cfg, and what it lets the caller do. Fails unless the caller is active.
    fn read(&self) -> Result<(UserCfg, Guard)> {
        self.guarded(self.store.user_cfg()?)
    }

    /// As [`Self::read`], for questions about the permissions of one user or their tokens.
    fn read_about(&self, user_id: &str) -> Result<(UserCfg, Guard)> {
        // Any other caller's own permissions are needed too.
        if self.caller != ROOT && self.caller != user_id {
            return self.read();
        }
        let release = self.store.release(&self.store.settings()?);
        self.guarded(self.store.load(File::Users, |file| UserCfg::parse_about(file, release, user_id))?)
    }

    fn guarded(&self, users: UserCfg) -> Result<(UserCfg, Guard)> {
        let guard = self.guard_for(&users)?;
        Ok((users, guard))
    }

    pub(crate) fn guard_for(&self, users: &UserCfg) -> Result<Guard> {
        if self.caller != ROOT {
            self.check_caller_is_active(users)?;
        } else if !self.reported_faults.replace(true) {
            // The warnings quote names that another caller may not see.
            for warning in &users.warnings {
                self.warn(format_args!("{}: {warning}", self.store.path(File::Users).display()));
            }
        }
        Ok(Guard::new(users, &self.caller))
    }

    fn check_caller_is_active(&self, users: &UserCfg) -> Result<()> {
        let caller = &self.caller;
        names::parse_user_id(caller)?;
        let domains = self.store.domains()?;
        let active = standing::check_active(&domains, users, caller, self.now());
        active.and_then(|()| standing::check_has_not_left(&self.store, &domains, caller)).map_err(|bar| {
            match bar {
                Bar::Inactive(Inactive::Unknown) => denied(format_args!(
                    "user '{caller}' does not exist; ask root to run `pveauth user add {caller}`"
                )),
                Bar::Inactive(why) => denied(format_args!("user '{caller}' is {why}")),
                other => denied(format_args!("user '{caller}' is not active: {other}")),
            }
        })?;
        match self.uid {
            Some(uid) if accounts::is_former_holder(&self.store, uid, caller)? => Err(denied(format_args!(
                "the user who had the id {uid} was deleted, and {caller} is now another"
            ))),
            _ => Ok(()),
        }
    }
}

fn denied(why: impl Display) -> Error {
    Error::denied(format_args!("permission denied: {why}"))
}

/// The rule for the names of groups and roles.
fn check_word(what: &str, name: &str) -> Result<()> {
    if names::is_word(name) {
        return Ok(());
    }
    let name = name.escape_debug();
    Err(Error::invalid(format_args!("'{name}' is not a {what} name: use letters, digits, '.', '-' and '_'")))
}

/// Proxmox's limits count characters.
fn check_length(what: &str, text: &str, most: usize) -> Result<()> {
    if text.chars().count() > most {
        return Err(Error::limit(format_args!("{what} may have at most {most} characters")));
    }
    Ok(())
}

/// A field that listings leave out when it is empty.
fn unless_empty(text: &Name) -> Option<Name> {
    (!text.is_empty()).then(|| text.clone())
}

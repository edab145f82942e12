//! What the log says of a caller's changes.

use super::Admin;
use super::sync::Change;
use crate::audit::{self, Kind, Line, Reporter};
use crate::conversation::Origin;
use crate::method::Method;
use crate::refusal::Refusal;
use crate::{Error, Store};

/// What a program has been asked to do. It holds no secret.
#[derive(Clone, Debug)]
pub struct Action {
    pub service: String,
    /// The Linux account of whoever asks, if the program knows it.
    pub account: Option<String>,
    /// In the words of a `pveauth` command.
    pub command: String,
}

impl Action {
    /// For a program that holds this library.
    pub fn of_this_program(command: impl Into<String>) -> Self {
        Self { service: audit::program_name(), account: None, command: command.into() }
    }

    /// Logs the change as `user`'s. With a `fault`, it may have been made in part.
    pub fn log(&self, store: &Store, user: &str, fault: Option<&Error>) {
        self.log_from(&self.origin().host, store, user, fault);
    }

    /// As [`Self::log`], for the service, whose callers each have a host of their own.
    pub(crate) fn log_from(&self, host: &str, store: &Store, user: &str, fault: Option<&Error>) {
        let event = if fault.is_some() { "change failed" } else { "changed" };
        let account = self.account.as_ref().map(|account| format!("account={account} ")).unwrap_or_default();
        let reason = fault.map(|fault| format!(" reason={fault}")).unwrap_or_default();
        let (service, text) = (&self.service, &format!("{account}command={}{reason}", self.command));
        audit::record(store, Kind::Change, &Line { event, service, host, user, text });
    }

    /// A program that knows no account may serve others than the person who has started it, so it names no host.
    fn origin(&self) -> Origin {
        let host = self.account.as_ref().and_then(|_| audit::remote_host()).unwrap_or_default();
        Origin { service: self.service.clone(), host }
    }
}

impl Admin {
    /// Says what the log calls this session's changes.
    #[must_use]
    pub fn doing(self, action: Action) -> Self {
        Self { action: Some(action), ..self }
    }

    fn action(&self) -> Action {
        self.action.clone().unwrap_or_else(|| Action::of_this_program("-"))
    }

    /// For what the command's words do not show, such as the keys in a file.
    pub(super) fn add_to_log(&self, fields: String) {
        self.details.set(fields);
    }

    pub(super) fn log_change(&self, fault: Option<&Error>) {
        let (mut action, details) = (self.action(), self.details.take());
        if !details.is_empty() {
            action.command += &format!(" {details}");
        }
        action.log(&self.store, &self.caller, fault);
    }

    pub(super) fn log_removed_users(&self, realm: &str, changes: &[Change]) {
        let removed = changes.iter().filter_map(|change| match change {
            Change::RemoveUser { userid } => Some(userid.as_str()),
            _ => None,
        });
        audit::changes::log_removed_users(
            &self.action().service,
            &self.caller,
            realm,
            &removed.collect::<Vec<_>>(),
        );
    }

    pub(super) fn log_login(&self, typed: &str, outcome: Result<&str, &Refusal>, method: &Method) {
        let action = self.action();
        Reporter { account: action.account.clone(), ..Reporter::new(&self.store, action.origin()) }.login(
            typed,
            outcome,
            Some(method),
        );
    }
}

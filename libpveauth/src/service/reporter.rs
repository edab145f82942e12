//! Logs a login in the name of the program that has asked for it.

use super::caller::Caller;
use crate::Store;
use crate::admin::Action;
use crate::audit::{self, Kind, Line};
use crate::login::{Origin, Refusal, RefusalKind};

pub(super) struct Reporter<'a> {
    store: &'a Store,
    origin: Origin,
    /// That of the service's caller: the one thing here that is not its own word.
    account: Option<String>,
}

impl<'a> Reporter<'a> {
    pub(super) fn of_this_program(store: &'a Store) -> Self {
        Self { store, origin: Origin { service: audit::program_name(), host: String::new() }, account: None }
    }

    pub(super) fn of_caller(store: &'a Store, caller: &Caller, origin: Option<&Origin>) -> Self {
        Self { store, origin: origin.cloned().unwrap_or_default(), account: Some(caller.shown_name()) }
    }

    pub(super) fn action(&self, command: String) -> Action {
        Action { service: self.origin.service.clone(), account: self.account.clone(), command }
    }

    pub(super) fn login(&self, typed: &str, outcome: Result<&str, &Refusal>) {
        match outcome {
            Ok(user) => self.record(Kind::Login, audit::SUCCEEDED, user, ""),
            Err(refusal) => self.refusal(audit::FAILED, typed, refusal),
        }
    }

    pub(super) fn refusal(&self, event: &str, typed: &str, refusal: &Refusal) {
        // That is the program's own slip, and no attempt.
        if refusal.kind != RefusalKind::NoRoom {
            let text = format!("reason={refusal}");
            let (user, text) = audit::without_secret_name(typed, &text);
            self.record(Kind::Refusal, event, user, text);
        }
    }

    /// For syslog alone.
    pub(super) fn warning(&self, text: &str) {
        audit::to_syslog(Kind::Refusal, &Line::new("warning", &self.origin.service, "", text));
    }

    pub(super) fn record(&self, kind: Kind, event: &str, user: &str, text: &str) {
        let account = self.account.as_ref().map(|account| format!("account={account} ")).unwrap_or_default();
        let Origin { service, host } = &self.origin;
        audit::record(self.store, kind, &Line { event, service, host, user, text: &(account + text) });
    }
}

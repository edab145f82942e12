//! The log line of a login. Whoever decides a login writes it, in the name of the program that has asked.

use super::{Kind, Line, field, program_name, send_to_syslog, to_cluster_log, without_secret_name};
use crate::conversation::Origin;
use crate::method::Method;
use crate::refusal::{Refusal, RefusalKind};
use crate::store::Role;
use crate::wire::peer;
use crate::{Store, limits};

pub const SUCCEEDED: &str = "authentication succeeded";
pub const FAILED: &str = "authentication failure";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event<'a> {
    /// A service from before an upgrade does not say how.
    LoggedIn(Option<&'a Method>),
    /// That of a local account, whose password another module checks.
    FactorAccepted(Option<&'a Method>),
    PasswordChanged,
    PasswordSetByRoot,
    LoginRefused(&'a Refusal),
    AccountRefused(&'a Refusal),
    SessionRefused(&'a Refusal),
    PasswordUnchanged(&'a Refusal),
    Warning(&'a str),
    Debug(&'a str),
}

impl Event<'_> {
    /// Its name, its text, its kind in the cluster log if it goes there, and why it is a refusal.
    fn words(self) -> (&'static str, String, Option<Kind>, Option<RefusalKind>) {
        let passed = |name, text: &str, kind| (name, text.to_owned(), kind, None);
        let fields = |method: Option<&Method>| method.map(Method::to_string).unwrap_or_default();
        let refused = |name, why: &Refusal| {
            // A reason may quote what was typed.
            let reason = why.reason.replace("method=", "method?").replace("key=", "key?");
            (name, format!("reason={reason}"), Some(Kind::Refusal), Some(why.kind))
        };
        match self {
            Self::LoggedIn(method) => passed(SUCCEEDED, &fields(method), Some(Kind::Login)),
            Self::FactorAccepted(method) => {
                passed("second factor accepted", &fields(method), Some(Kind::Login))
            }
            Self::PasswordChanged => passed("password changed", "", Some(Kind::Change)),
            Self::PasswordSetByRoot => passed("password changed", "account=root", Some(Kind::Change)),
            Self::LoginRefused(why) => refused(FAILED, why),
            Self::AccountRefused(why) => refused("account refused", why),
            Self::SessionRefused(why) => refused("session refused", why),
            Self::PasswordUnchanged(why) => refused("password change refused", why),
            Self::Warning(text) => passed("warning", text, None),
            Self::Debug(text) => passed("debug", text, None),
        }
    }
}

#[derive(Clone)]
pub struct Reporter<'a> {
    pub(crate) store: &'a Store,
    pub(crate) origin: Origin,
    /// The Linux account that the program runs for, by the kernel's word, if that is not simply root.
    pub(crate) account: Option<String>,
    /// The process that asks. `None` for a caller of the service that could have made its name up.
    pub(crate) pid: Option<u32>,
    pub(crate) pam_hook: Option<String>,
}

impl<'a> Reporter<'a> {
    /// For a login that this process has asked for.
    pub fn new(store: &'a Store, origin: Origin) -> Self {
        // The service asks for nothing itself, and no caller gets a line of root's under a name that it has chosen.
        let pid = (!Role::Service.is_reached()).then(std::process::id);
        Self { store, origin: origin.or_this_program(), account: None, pid, pam_hook: None }
    }

    /// Makes the lines look as libpam's do, which the fail2ban filter relies on.
    #[must_use]
    pub fn in_pam_hook(self, pam_hook: Option<String>) -> Self {
        Self { pam_hook, ..self }
    }

    /// A whole login, of the stored user id or else of the name as it was typed.
    pub fn login(&self, typed: &str, outcome: Result<&str, &Refusal>, method: Option<&Method>) {
        match outcome {
            Ok(user_id) => self.record(user_id, Event::LoggedIn(method)),
            Err(refusal) => self.record(typed, Event::LoginRefused(refusal)),
        }
    }

    pub fn record(&self, user: &str, event: Event<'_>) {
        let (name, text, kind, refusal) = event.words();
        let severity = match (event, refusal) {
            // A buffer that is too small is the program's own slip, and no attempt.
            (_, Some(RefusalKind::NoRoom)) => return,
            (_, Some(RefusalKind::Unavailable | RefusalKind::Unprivileged)) => libc::LOG_ERR,
            (Event::Debug(_), _) => libc::LOG_DEBUG,
            _ => kind.map_or(libc::LOG_WARNING, Kind::severity),
        };
        let is_admitted = matches!(kind, Some(Kind::Login | Kind::Change));
        let (user, text) = if is_admitted { (user, &*text) } else { without_secret_name(user, &text) };
        let account = self.account.as_ref().map(|account| format!("account={account} ")).unwrap_or_default();
        let Origin { service, host } = &self.origin;
        let line = Line { event: name, service, host, user, text: &(account + text) };

        let hook =
            self.pam_hook.as_ref().map(|hook| format!("pam_pve({}:{}): ", field(service), field(hook)));
        let message = hook.unwrap_or_default() + &line.format(limits::PAM_LOG_TEXT_BYTES);
        match self.pid {
            Some(pid) => send_to_syslog(severity, service, pid, &message),
            None => send_to_syslog(severity, peer::PROGRAM, std::process::id(), &message),
        }
        if let Some(kind) = kind {
            to_cluster_log(self.store, kind, &line);
        }
    }
}

impl Origin {
    pub(crate) fn or_this_program(self) -> Self {
        if self.service.is_empty() { Self { service: program_name(), ..self } } else { self }
    }
}

//! The conversation with whoever logs in, and what is known of them.

use std::cell::OnceCell;
use std::ffi::CStr;

use libpveauth::internal::{
    Event, Reporter, SshConnection, audit_session, note_audit_session, origin_of_ssh_connection,
    session_of_this_process,
};
use libpveauth::login::{Circumstances, Conversation, Echo, Origin, Refusal};
use libpveauth::{Secret, Store};
use nix::unistd;
use pam::constants::{
    PAM_ERROR_MSG, PAM_PROMPT_ECHO_OFF, PAM_PROMPT_ECHO_ON, PAM_SILENT, PAM_TEXT_INFO, PamFlag,
    PamMessageStyle,
};
use pam::conv::Conv;
use pam::items::{ItemType, RUser};
use pam::module::PamHandle;

use crate::{libpam, services, session};

#[derive(Clone, Copy, PartialEq)]
pub enum Hook {
    Auth,
    Credentials,
    Account,
    Password,
    Session,
}

impl Hook {
    /// As libpam spells it in the log.
    fn name(self) -> String {
        String::from(match self {
            Self::Auth => "auth",
            Self::Credentials => "setcred",
            Self::Account => "account",
            Self::Password => "chauthtok",
            Self::Session => "session",
        })
    }
}

/// Whoever is at the other end of the conversation.
pub struct Person<'a> {
    pub pamh: &'a mut PamHandle,
    /// The name as typed.
    pub name: String,
    /// Whether they have been asked for anything but a password.
    pub was_asked: bool,
    /// In a change of password, the old one is asked for before the new.
    pub owes_old_password: bool,
    hook: Hook,
    store: Store,
    is_silent: bool,
    /// The lines that wait for the next prompt.
    held_back: String,
    /// Finding them out takes a walk through `/proc`.
    circumstances: OnceCell<Circumstances>,
}

impl<'a> Person<'a> {
    pub fn new(hook: Hook, pamh: &'a mut PamHandle, name: String, flags: PamFlag, store: Store) -> Self {
        let is_silent = flags & PAM_SILENT != 0;
        Self {
            pamh,
            name,
            was_asked: false,
            owes_old_password: false,
            hook,
            store,
            is_silent,
            held_back: String::new(),
            circumstances: OnceCell::new(),
        }
    }

    fn send(&self, style: PamMessageStyle, text: &str) -> Option<Secret> {
        let conversation = self.pamh.get_item::<Conv<'_>>().ok()??;
        conversation.send(style, text).ok()?.map(|answer| Secret::new(answer.as_bytes()))
    }

    /// Sends what no prompt has taken along.
    pub fn tell_the_rest(&mut self) {
        if let Some(text) = std::mem::take(&mut self.held_back).strip_suffix('\n') {
            self.send(PAM_TEXT_INFO, text);
        }
    }

    pub fn complain(&self, text: &str) {
        if !self.is_silent {
            self.send(PAM_ERROR_MSG, text);
        }
    }

    pub fn log(&self, event: Event<'_>) {
        Reporter::new(&self.store, self.origin())
            .in_pam_hook(Some(self.hook.name()))
            .record(&self.name, event);
    }

    /// Remembers, for the account hook, that this login has met the user's realm.
    pub fn note_authenticated(&mut self) {
        let _ = self.pamh.set_data(&self.authenticated_key(), Box::new(()));
    }

    /// Whether sshd has let the person in by a key alone, without our auth hook.
    ///
    /// sshd runs a keyboard-interactive login in a child, but it runs the account hook there too, and only there.
    pub fn came_by_key(&self) -> bool {
        self.is_at_sshd() && !libpam::has_data(self.pamh, &self.authenticated_key())
    }

    /// For the session hook, so that sudo knows a session that a second factor has opened.
    pub fn note_session_of(&mut self, user_id: &str) {
        if session::opens_a_login(self.pamh)
            && let Err(cause) = note_audit_session(&self.store, user_id)
        {
            self.warn(&format!("the second factor is not remembered for the whole session: {cause}"));
        }
    }

    fn is_at_sshd(&self) -> bool {
        services::is_sshd(&libpam::service(self.pamh), &libpam::terminal(self.pamh))
    }

    fn authenticated_key(&self) -> String {
        format!("pam_pve authenticated {}", self.name)
    }

    /// The last key that sshd has accepted on this connection, as `TYPE BASE64`.
    pub fn shown_key(&self) -> Option<String> {
        services::last_key_in(&libpam::variable(self.pamh, c"SSH_AUTH_INFO_0")?).map(str::to_owned)
    }

    fn find_circumstances(&self) -> Circumstances {
        let service = libpam::service(self.pamh);
        let is_sshd = self.is_at_sshd();
        let mut found = Circumstances::of_this_program();
        found.pam_hook = Some(self.hook.name());
        (found.is_sshd, found.has_fixed_account) = (is_sshd, is_sshd);
        found.held_gids = self.groups_that_go_on(&service);
        if is_sshd && (self.hook == Hook::Account || self.shown_key().is_some()) {
            found.ssh_connection = self.ssh_connection();
        }
        // A key or a session can spare a proof in a login, but never in a change of password.
        if self.hook == Hook::Auth {
            found.is_sudo = services::is_sudo(&service);
            found.audit_session = found.is_sudo.then(audit_session).flatten();
            found.takes_invitations = is_sshd || service == "login";
            found.shown_key = self.shown_key().filter(|_| is_sshd);
            found.session =
                (is_sshd || found.is_sudo || service == "login").then(session_of_this_process).flatten();
        }
        found
    }

    fn ssh_connection(&self) -> Option<SshConnection> {
        let (began, listener) = origin_of_ssh_connection()?;
        Some(SshConnection {
            addresses: libpam::variable(self.pamh, c"SSH_CONNECTION")?,
            began,
            listener,
            name: self.name.clone(),
            host: libpam::remote_host(self.pamh),
            pam_service: libpam::service(self.pamh),
        })
    }

    fn groups_that_go_on(&self, service: &str) -> Vec<u32> {
        let caller = self.pamh.get_item::<RUser<'_>>().ok().flatten().map(|caller| caller.0.to_bytes());
        if !services::keeps_callers_groups(service, caller, &self.name) {
            return Vec::new();
        }
        unistd::getgroups().into_iter().flatten().chain([unistd::getgid()]).map(unistd::Gid::as_raw).collect()
    }
}

impl Conversation for Person<'_> {
    fn ask(&mut self, prompt: &str, echo: Echo) -> Result<Secret, Refusal> {
        self.was_asked = true;
        let style = if echo == Echo::On { PAM_PROMPT_ECHO_ON } else { PAM_PROMPT_ECHO_OFF };
        let text = std::mem::take(&mut self.held_back) + prompt;
        self.send(style, &text).ok_or_else(Refusal::no_answer)
    }

    /// Sent even under `PAM_SILENT`, which sudo sets: the next prompt cannot be answered without it.
    ///
    /// From OpenSSH 10.3, sshd sends a message as an instruction, which older clients mangle, and `ssh -q` hides. Every
    /// client shows a prompt as it is.
    fn tell(&mut self, message: &str) {
        if self.is_at_sshd() {
            self.held_back += &format!("{message}\n");
        } else {
            self.send(PAM_TEXT_INFO, message);
        }
    }

    fn password(&mut self) -> Result<Secret, Refusal> {
        let (item, prompt): (_, Option<&CStr>) = match self.hook {
            Hook::Password if std::mem::take(&mut self.owes_old_password) => {
                (ItemType::OldAuthTok, Some(c"Current password: "))
            }
            // libpam words the two prompts for a new password itself.
            Hook::Password => (ItemType::AuthTok, None),
            _ => (ItemType::AuthTok, Some(c"Password: ")),
        };
        libpam::token(self.pamh, item, prompt).ok_or_else(Refusal::no_answer)
    }

    fn warn(&mut self, message: &str) {
        self.log(Event::Warning(message));
    }

    fn origin(&self) -> Origin {
        Origin { service: libpam::service(self.pamh), host: libpam::remote_host(self.pamh) }
    }

    fn circumstances(&self) -> Circumstances {
        self.circumstances.get_or_init(|| self.find_circumstances()).clone()
    }
}

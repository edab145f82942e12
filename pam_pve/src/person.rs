//! The conversation with whoever logs in, and what is known of them.

use std::ffi::CStr;

use libpveauth::Secret;
use libpveauth::login::{Circumstances, Conversation, Echo, Origin, Refusal};
use nix::unistd;
use pam::constants::{
    PAM_ERROR_MSG, PAM_PROMPT_ECHO_OFF, PAM_PROMPT_ECHO_ON, PAM_SILENT, PAM_TEXT_INFO, PamFlag,
    PamMessageStyle,
};
use pam::conv::Conv;
use pam::items::{ItemType, RUser};
use pam::module::PamHandle;

use crate::{libpam, log, services, session};

/// Whoever is at the other end of the conversation.
pub struct Person<'a> {
    pub pamh: &'a mut PamHandle,
    /// The name as typed.
    pub name: String,
    /// Whether they have been asked for anything but a password.
    pub was_asked: bool,
    /// Whether the node service has logged the last step, and delayed its failure.
    pub is_logged: bool,
    silent: bool,
}

impl<'a> Person<'a> {
    pub fn new(pamh: &'a mut PamHandle, name: String, flags: PamFlag) -> Self {
        Self { pamh, name, was_asked: false, is_logged: false, silent: flags & PAM_SILENT != 0 }
    }

    fn send(&self, style: PamMessageStyle, text: &str) -> Option<Secret> {
        let conversation = self.pamh.get_item::<Conv<'_>>().ok()??;
        conversation.send(style, text).ok()?.map(|answer| Secret::new(answer.as_bytes()))
    }

    pub fn complain(&self, text: &str) {
        if !self.silent {
            self.send(PAM_ERROR_MSG, text);
        }
    }

    pub fn token(&mut self, item: ItemType, prompt: Option<&CStr>) -> Result<Secret, Refusal> {
        libpam::token(self.pamh, item, prompt).ok_or_else(Refusal::no_answer)
    }

    /// Remembers, for the account hook, that this login has met the user's realm.
    pub fn note_authenticated(&mut self) {
        let _ = self.pamh.set_data(&self.authenticated_key(), Box::new(()));
    }

    /// Whether sshd has let the person in by a key alone, without our auth hook.
    pub fn came_by_key(&self) -> bool {
        self.has_fixed_account() && !libpam::has_data(self.pamh, &self.authenticated_key())
    }

    fn authenticated_key(&self) -> String {
        format!("pam_pve authenticated {}", self.name)
    }

    /// Whether sshd has already accepted a key on this connection.
    pub fn check_has_shown_key(&self) -> Result<(), Refusal> {
        if self.shown_key().is_some() {
            return Ok(());
        }
        Err(Refusal::wrong("second_factor_only, but no SSH key came first"))
    }

    /// The last key that sshd has accepted on this connection, as `TYPE BASE64`.
    fn shown_key(&self) -> Option<String> {
        services::last_key_in(&libpam::variable(self.pamh, c"SSH_AUTH_INFO_0")?).map(str::to_owned)
    }
}

impl Conversation for Person<'_> {
    fn ask(&mut self, prompt: &str, echo: Echo) -> Result<Secret, Refusal> {
        self.was_asked = true;
        let style = if echo == Echo::On { PAM_PROMPT_ECHO_ON } else { PAM_PROMPT_ECHO_OFF };
        self.send(style, prompt).ok_or_else(Refusal::no_answer)
    }

    /// Sent even under `PAM_SILENT`, which sudo sets: the next prompt cannot be answered without it.
    fn tell(&mut self, message: &str) {
        self.send(PAM_TEXT_INFO, message);
    }

    fn password(&mut self) -> Result<Secret, Refusal> {
        self.token(ItemType::AuthTok, Some(c"Password: "))
    }

    fn has_fixed_account(&self) -> bool {
        services::is_sshd(&libpam::service(self.pamh))
    }

    fn circumstances(&self) -> Circumstances {
        let (service, mut found) = (libpam::service(self.pamh), Circumstances::default());
        let is_sshd = self.has_fixed_account();
        found.is_sudo = services::is_sudo(&service);
        found.shown_key = self.shown_key().filter(|_| is_sshd);
        found.session =
            (is_sshd || found.is_sudo || service == "login").then(session::of_this_process).flatten();
        found
    }

    fn held_gids(&self) -> Vec<u32> {
        let service = libpam::service(self.pamh);
        let caller = self.pamh.get_item::<RUser<'_>>().ok().flatten().map(|caller| caller.0.to_bytes());
        let is_own = services::keeps_callers_groups(&service, caller, &self.name);
        let gids = is_own.then(|| unistd::getgroups().into_iter().flatten().chain([unistd::getgid()]));
        gids.into_iter().flatten().map(unistd::Gid::as_raw).collect()
    }

    fn warn(&mut self, message: &str) {
        log::line(self.pamh, libc::LOG_WARNING, "warning", &self.name, message);
    }

    fn origin(&self) -> Origin {
        Origin { service: libpam::service(self.pamh), host: libpam::remote_host(self.pamh) }
    }

    fn note_logged(&mut self) {
        self.is_logged = true;
    }
}

/// The person who changes a password: the first one that they are asked for is the old, if there is one.
pub struct Changing<'a, 'b> {
    pub person: &'a mut Person<'b>,
    pub old: Option<Secret>,
}

impl Conversation for Changing<'_, '_> {
    fn password(&mut self) -> Result<Secret, Refusal> {
        self.old.take().map_or_else(|| self.person.token(ItemType::AuthTok, None), Ok)
    }

    fn ask(&mut self, prompt: &str, echo: Echo) -> Result<Secret, Refusal> {
        self.person.ask(prompt, echo)
    }

    fn tell(&mut self, message: &str) {
        self.person.tell(message);
    }

    fn warn(&mut self, message: &str) {
        self.person.warn(message);
    }

    fn origin(&self) -> Origin {
        self.person.origin()
    }

    fn note_logged(&mut self) {
        self.person.note_logged();
    }
}

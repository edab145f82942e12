//! One call of a hook: whose name it is about, and the conversation with them.

use std::ffi::CStr;

use libpveauth::login::{self, Circumstances, Conversation, Echo, Origin, Refusal};
use libpveauth::names::Name;
use libpveauth::realms::host_account;
use libpveauth::service::Client;
use libpveauth::{Secret, Store};
use nix::unistd;
use pam::constants::{
    PAM_ERROR_MSG, PAM_PROMPT_ECHO_OFF, PAM_PROMPT_ECHO_ON, PAM_SILENT, PAM_TEXT_INFO, PamFlag,
    PamMessageStyle, PamResultCode,
};
use pam::conv::Conv;
use pam::items::{ItemType, RUser, User};
use pam::module::PamHandle;

use crate::arguments::Arguments;
use crate::{libpam, log, session};

pub enum Owner {
    /// With the user id or token id, or why it cannot be served.
    Ours(Result<Name, Refusal>),
    /// A local account, under `realm=pam`. With its own name, which need not be the typed one.
    Local(Result<Name, Refusal>),
}

pub struct Call<'a> {
    pub owner: Owner,
    pub person: Person<'a>,
    pub setup: Setup,
}

pub struct Setup {
    pub arguments: Arguments,
    pub store: Store,
}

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

impl<'a> Call<'a> {
    /// Fails with the code to return at once: `PAM_IGNORE` for a name that is none of our business.
    pub fn begin(pamh: &'a mut PamHandle, words: &[&CStr], flags: PamFlag) -> Result<Self, PamResultCode> {
        libpveauth::silence_panics();
        // Proxmox checks pam realm passwords under this service, and so does our helper.
        if log::service(pamh) == host_account::SERVICE {
            return Err(PamResultCode::PAM_IGNORE);
        }
        let name = pamh.get_user(None).map_err(|code| match pamh.get_item::<User<'_>>() {
            // A name that is not UTF-8 can only be a local one.
            Ok(Some(_)) => PamResultCode::PAM_IGNORE,
            _ => code,
        })?;
        let arguments = Arguments::parse(words);
        let store = arguments.store();
        let owner = owner(&store, &arguments, &name).ok_or(PamResultCode::PAM_IGNORE)?;
        let mut person =
            Person { pamh, name, was_asked: false, is_logged: false, silent: flags & PAM_SILENT != 0 };
        for word in &arguments.unknown {
            person.warn(&format!("unknown module argument '{word}'"));
        }
        if let (true, Owner::Ours(Ok(subject))) = (arguments.debug, &owner) {
            let text = format!("the name stands for {subject} in {}", store.config_dir().display());
            log::line(person.pamh, libc::LOG_DEBUG, "debug", &person.name, &text);
        }
        Ok(Self { owner, person, setup: Setup { arguments, store } })
    }
}

fn owner(store: &Store, arguments: &Arguments, name: &str) -> Option<Owner> {
    if arguments.is_for_local_accounts() {
        let account = login::local_account(name).map_err(Refusal::from);
        let is_root = account.as_ref().is_ok_and(|account| account == "root");
        let is_local = if is_root { arguments.include_root } else { !login::has_account(store, name) };
        return is_local.then_some(Owner::Local(account));
    }
    let subject = login::claim(store, name, arguments.realm.as_deref()).transpose()?;
    Some(Owner::Ours(arguments.fault.clone().map_or(subject, Err).map_err(Refusal::from)))
}

impl Setup {
    pub fn login(&self) -> Client<'_> {
        Client { store: &self.store, options: &self.arguments.options }
    }
}

impl Person<'_> {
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
        let methods = libpam::variable(self.pamh, c"SSH_AUTH_INFO_0")?;
        let mut keys = methods.lines().map(|line| line.split_once(' ').unwrap_or((line, "")));
        keys.rfind(|(method, _)| *method == "publickey").map(|(_, key)| key.to_owned())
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
        log::service(self.pamh).contains("ssh")
    }

    fn circumstances(&self) -> Circumstances {
        let (service, mut found) = (log::service(self.pamh), Circumstances::default());
        let is_sshd = self.has_fixed_account();
        found.is_sudo = service == "sudo" || service == "sudo-i";
        found.shown_key = self.shown_key().filter(|_| is_sshd);
        found.session =
            (is_sshd || found.is_sudo || service == "login").then(session::of_this_process).flatten();
        found
    }

    /// sudo and doas take the groups from their process, not from NSS. su starts with new ones.
    fn held_gids(&self) -> Vec<u32> {
        let service = log::service(self.pamh);
        let is_own = match self.pamh.get_item::<RUser<'_>>().ok().flatten() {
            Some(caller) => {
                caller.0.to_bytes() == self.name.as_bytes() && !matches!(&*service, "su" | "su-l")
            }
            None => matches!(&*service, "sudo" | "sudo-i"),
        };
        let gids = is_own.then(|| unistd::getgroups().into_iter().flatten().chain([unistd::getgid()]));
        gids.into_iter().flatten().map(unistd::Gid::as_raw).collect()
    }

    fn warn(&mut self, message: &str) {
        log::line(self.pamh, libc::LOG_WARNING, "warning", &self.name, message);
    }

    fn origin(&self) -> Origin {
        Origin { service: log::service(self.pamh), host: log::remote_host(self.pamh) }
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

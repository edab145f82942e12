//! One call of a hook: whose name it is about, and the conversation with them.

use std::ffi::CStr;

use libpveauth::internal::{Event, Passed, Step, check_name_cache};
use libpveauth::login::{Conversation, Refusal, RefusalKind};
use libpveauth::names::Name;
use libpveauth::realms::host_account;
use libpveauth::service::Client;
use libpveauth::store::STATE_DIR;
use libpveauth::{Store, limits};
use pam::constants::{PamFlag, PamResultCode};
use pam::items::User;
use pam::module::PamHandle;

use crate::arguments::Arguments;
use crate::libpam;
use crate::owner::Owner;
use crate::person::{Hook, Person};

pub struct Call<'a> {
    pub owner: Owner,
    pub person: Person<'a>,
    pub arguments: Arguments,
    pub store: Store,
    /// Whether the node service has delayed the failure of the last step.
    is_supervised: bool,
}

impl<'a> Call<'a> {
    /// Fails with the code to return at once: `PAM_IGNORE` for a name that is none of our business.
    pub fn begin(
        hook: Hook,
        pamh: &'a mut PamHandle,
        words: &[&CStr],
        flags: PamFlag,
    ) -> Result<Self, PamResultCode> {
        libpveauth::silence_panics();
        // Proxmox checks pam realm passwords under this service, and so does our helper.
        if libpam::service(pamh) == host_account::SERVICE {
            return Err(PamResultCode::PAM_IGNORE);
        }
        let name = pamh.get_user(None).map_err(|code| match pamh.get_item::<User<'_>>() {
            // A name that is not UTF-8 can only be a local one.
            Ok(Some(_)) => PamResultCode::PAM_IGNORE,
            _ => code,
        })?;
        let arguments = Arguments::parse(words);
        let store = arguments.store();
        let owner = Owner::of(&store, &arguments, &name);
        let mut person = Person::new(hook, pamh, name, flags, store.clone());
        // A slip in an argument may be the very reason why the name is left alone, as with `include_root=1`.
        if owner.is_some() || hook == Hook::Auth {
            for word in &arguments.unknown {
                person.warn(&format!("unknown module argument '{word}'"));
            }
        }
        let Some(owner) = owner else {
            if let (Hook::Auth, Some(fault)) = (hook, &arguments.fault) {
                person.warn(&format!("the name is left to other modules: {fault}"));
            }
            return Err(PamResultCode::PAM_IGNORE);
        };
        if let (true, Owner::Ours(Ok(subject))) = (arguments.debug, &owner) {
            person.log(Event::Debug(&format!(
                "the name stands for {subject} in {}",
                store.config_dir().display()
            )));
        }
        Ok(Self { owner, person, arguments, store, is_supervised: false })
    }

    /// Has the step decided, and logged. A refusal that only the module can give is logged here.
    pub fn take(&mut self, step: Step) -> Result<Passed, Refusal> {
        let client = Client { store: &self.store, options: &self.arguments.options };
        let subject = self.subject(step);
        let verdict = match (subject, &self.arguments.fault) {
            (Ok(subject), None) => {
                let ruling = client.take(step, &subject, libpam::take(self.person.pamh), &mut self.person);
                self.person.tell_the_rest();
                if let Some(connection) = ruling.connection {
                    libpam::keep(self.person.pamh, connection);
                }
                self.is_supervised = ruling.is_supervised;
                return ruling.verdict.inspect_err(|refusal| self.explain_fault(refusal));
            }
            // Only a local account gets this far with a bad argument, which must not keep them all out.
            (Ok(account), Some(fault)) => {
                client.without_cluster(&account, fault, &mut self.person).map(|()| Passed::bare(&account))
            }
            (Err(refusal), _) => Err(refusal),
        };
        step.report(&client.reporter(&self.person), &self.person.name, &verdict);
        verdict.inspect_err(|refusal| self.explain_fault(refusal))
    }

    fn subject(&self, step: Step) -> Result<Name, Refusal> {
        let is_first_factor = matches!(step, Step::Authenticate | Step::CheckLocal { with_factor: true });
        if is_first_factor && self.arguments.options.second_factor_only && self.person.shown_key().is_none() {
            return Err(Refusal::wrong("second_factor_only, but no SSH key came first"));
        }
        // Only this process can tell what NSS says to it, and NSS reads the system's snapshot alone.
        if let (Step::CheckLinuxAccount { .. }, Owner::Ours(Ok(_))) = (step, &self.owner) {
            check_name_cache(STATE_DIR.as_ref(), &self.person.name)
                .inspect_err(|cause| self.person.complain(&format!("pveauth: {cause}")))?;
        }
        let (Owner::Ours(subject) | Owner::Local(subject)) = &self.owner;
        subject.clone()
    }

    /// Whoever is behind a screen locker cannot read the log.
    fn explain_fault(&self, refusal: &Refusal) {
        if !matches!(refusal.kind, RefusalKind::Unavailable | RefusalKind::Unprivileged) {
            return;
        }
        if self.is_supervised {
            self.person.complain("pveauth: this login cannot be checked now; the system's log says why.");
        } else if !nix::unistd::geteuid().is_root() {
            self.person.complain(&format!("pveauth: {refusal}"));
        }
    }

    pub fn delay_failure(&mut self) {
        if !self.arguments.nodelay && !self.is_supervised {
            libpam::delay_failure(self.person.pamh, limits::FAILURE_DELAY.as_micros() as u32);
        }
    }
}

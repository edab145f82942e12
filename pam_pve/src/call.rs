//! One call of a hook: whose name it is about, and the conversation with them.

use std::ffi::CStr;

use libpveauth::Store;
use libpveauth::login::Conversation;
use libpveauth::realms::host_account;
use libpveauth::service::Client;
use pam::constants::{PamFlag, PamResultCode};
use pam::items::User;
use pam::module::PamHandle;

use crate::arguments::Arguments;
use crate::owner::Owner;
use crate::person::Person;
use crate::{libpam, log};

pub struct Call<'a> {
    pub owner: Owner,
    pub person: Person<'a>,
    pub setup: Setup,
}

pub struct Setup {
    pub arguments: Arguments,
    pub store: Store,
}

impl<'a> Call<'a> {
    /// Fails with the code to return at once: `PAM_IGNORE` for a name that is none of our business.
    pub fn begin(pamh: &'a mut PamHandle, words: &[&CStr], flags: PamFlag) -> Result<Self, PamResultCode> {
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
        let owner = Owner::of(&store, &arguments, &name).ok_or(PamResultCode::PAM_IGNORE)?;
        let mut person = Person::new(pamh, name, flags);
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

impl Setup {
    pub fn login(&self) -> Client<'_> {
        Client { store: &self.store, options: &self.arguments.options }
    }
}

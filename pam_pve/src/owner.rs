//! Whose name a call is about: one of ours, a local account that we guard, or none of our business.

use libpveauth::Store;
use libpveauth::login::{self, Refusal};
use libpveauth::names::Name;

use crate::arguments::Arguments;

#[derive(Debug, PartialEq)]
pub enum Owner {
    /// With the user id or token id, or why it cannot be served.
    Ours(Result<Name, Refusal>),
    /// A local account, under `realm=pam`. With its own name, which need not be the typed one.
    Local(Result<Name, Refusal>),
}

impl Owner {
    /// `None` for a name that the module leaves alone.
    pub fn of(store: &Store, arguments: &Arguments, name: &str) -> Option<Self> {
        if arguments.is_for_local_accounts() {
            let account = login::local_account(name).map_err(Refusal::from);
            let is_root = account.as_ref().is_ok_and(|account| account == "root");
            let is_local = if is_root { arguments.include_root } else { !login::has_account(store, name) };
            return is_local.then_some(Self::Local(account));
        }
        let subject = login::claim(store, name, arguments.realm.as_deref()).transpose()?;
        Some(Self::Ours(arguments.fault.clone().map_or(subject, Err).map_err(Refusal::from)))
    }
}

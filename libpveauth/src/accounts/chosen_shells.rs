//! Which shell a user has on this node, once it is decided that they get one.

use pveauth_snapshot::Snapshot;

use super::snapshot_file::own_snapshot;
use crate::format::settings::Settings;
use crate::format::user_shells::UserShells;
use crate::system::shells;
use crate::{Error, ErrorKind, Result, Store};

pub(crate) struct ChosenShells<'a> {
    setting: &'a str,
    installed: Vec<String>,
    choices: UserShells,
    /// Why the choices cannot be read. That must neither hold up a revocation nor lift a restriction, so each
    /// account then keeps the shell that it has in `last_snapshot`.
    pub fault: Option<Error>,
    last_snapshot: Option<Snapshot>,
}

impl<'a> ChosenShells<'a> {
    pub(crate) fn read(store: &Store, settings: &'a Settings) -> Result<Self> {
        let (choices, fault) = match store.user_shells() {
            Ok(choices) => (choices, None),
            Err(cause) if cause.kind() == ErrorKind::Unreachable => return Err(cause),
            Err(cause) => (UserShells::default(), Some(cause)),
        };
        let last_snapshot = fault.as_ref().and_then(|_| own_snapshot(store));
        Ok(Self { setting: &settings.shell, installed: shells::installed()?, choices, fault, last_snapshot })
    }

    pub(crate) fn of(&self, uid: u32, user_id: &str) -> &str {
        if let Some(snapshot) = &self.last_snapshot {
            let account = snapshot.user_by_id(uid).ok().flatten().filter(|account| account.name == user_id);
            return account.map_or(self.setting, |account| self.if_installed(&account.shell));
        }
        match self.choices.get(uid, user_id) {
            // The setting may have been restricted since the user chose.
            Some(choice) if choice.is_own && shells::is_restricted(self.setting) => self.setting,
            Some(choice) => self.if_installed(&choice.shell),
            None => self.setting,
        }
    }

    fn if_installed(&self, shell: &str) -> &str {
        self.installed.iter().find(|installed| *installed == shell).map_or(self.setting, String::as_str)
    }

    /// A warning, if the user gets an ordinary shell here in place of a manager's restricted one.
    pub(super) fn lost_restriction(&self, uid: u32, user_id: &str) -> Option<String> {
        let Self { setting, .. } = self;
        let shell = &self.choices.get(uid, user_id).filter(|choice| !choice.is_own)?.shell;
        let is_lost = shells::is_restricted(shell)
            && !self.installed.contains(shell)
            && !shells::is_restricted(setting);
        is_lost.then(|| {
            format!(
                "{user_id} has {setting} here in place of {shell}, which is not installed or not in {}",
                shells::FILE
            )
        })
    }
}

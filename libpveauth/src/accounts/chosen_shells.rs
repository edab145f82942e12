//! Which shell a user has on this node, once it is decided that they get one.

use pveauth_snapshot::Snapshot;

use super::node_accounts::NO_SHELL;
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
    /// account then keeps the shell that it has in `last_snapshot`, and one that has none there gets none.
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
        if self.fault.is_some() {
            return self.last_of(uid, user_id).unwrap_or(NO_SHELL);
        }
        match self.choices.get(uid, user_id) {
            // The setting may have been restricted since the user chose.
            Some(choice) if choice.is_own && shells::is_restricted(self.setting) => self.setting,
            Some(choice) => self.if_installed(&choice.shell),
            None => self.setting,
        }
    }

    fn last_of(&self, uid: u32, user_id: &str) -> Option<&str> {
        let account =
            self.last_snapshot.as_ref()?.user_by_id(uid).ok()?.filter(|account| account.name == user_id)?;
        let mut known = self.installed.iter().map(String::as_str).chain([self.setting]);
        let last = known.find(|&shell| account.shell == shell)?;
        Some(if shells::is_restricted(self.setting) && !shells::is_restricted(last) {
            self.setting
        } else {
            last
        })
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

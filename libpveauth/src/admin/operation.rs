//! Each kind of change, and what it takes: a permission, and for a credential the caller's confirmation.

use super::{Admin, Guard, RealmChange, Transaction, denied};
use crate::Result;
use crate::factors::Kind;
use crate::format::user_cfg::UserCfg;
use crate::names::{self, PAM_REALM, PVE_REALM, ROOT};
use crate::store::Lock;

/// A change, with as much of it as decides who may make it. A lone `&str` is a user id, unless it says otherwise.
#[derive(Debug)]
pub enum Operation<'a> {
    AddUser {
        id: &'a str,
        groups: Vec<&'a str>,
        with_credential: bool,
    },
    ModifyUser {
        id: &'a str,
        groups: Vec<&'a str>,
        with_keys: bool,
    },
    DeleteUser(&'a str),
    SetPassword(&'a str),
    AddFactor(&'a str, Kind),
    ChangeFactors(&'a str),
    Unlock(&'a str),
    ChangeSshKeys(&'a str),
    ChangeTokens(&'a str),
    ChangeShell(&'a str),
    ChangeGroups,
    ChangeRoles,
    ChangeAcl {
        path: &'a str,
    },
    ChangePool {
        pool: &'a str,
    },
    /// Sets or deletes these keys. A realm that is added gets the key `type`.
    ConfigureRealm {
        keys: Vec<&'a str>,
    },
    /// Deletes a realm, or changes its terminal client.
    ChangeRealms,
    SyncRealm {
        realm: &'a str,
    },
}

impl Admin {
    /// Whether the caller has yet to confirm. Fails as the operation would, so that nobody logs in for it in vain.
    pub fn must_confirm(&self, operation: &Operation<'_>) -> Result<bool> {
        let (users, guard) = self.read()?;
        self.judge(operation, &users, &guard)
    }

    /// Makes a change: `edit` runs under the locks, and only if the caller may. It must not wait for a person.
    pub(super) fn perform<T>(
        &self,
        operation: &Operation<'_>,
        edit: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        // Whoever would be refused must not get to hold a lock of the cluster first.
        if self.caller != ROOT {
            self.admit(operation)?;
        }
        let outermost = match operation {
            Operation::DeleteUser(_)
            | Operation::ModifyUser { with_keys: true, .. }
            | Operation::AddFactor(..)
            | Operation::ChangeFactors(_) => Lock::Tfa,
            _ => Lock::Users,
        };
        self.transact(outermost, |tx| {
            self.admit_under_locks(operation, tx)?;
            edit(tx)
        })
    }

    /// Fails unless the caller may go ahead. It takes no lock, so it is for the work that comes before one.
    pub(super) fn admit(&self, operation: &Operation<'_>) -> Result<()> {
        self.refuse_unconfirmed(self.must_confirm(operation)?)
    }

    pub(super) fn admit_under_locks(&self, operation: &Operation<'_>, tx: &Transaction<'_>) -> Result<()> {
        self.refuse_unconfirmed(self.judge(operation, tx.users(), &tx.guard)?)
    }

    fn refuse_unconfirmed(&self, must_confirm: bool) -> Result<()> {
        if must_confirm {
            return Err(denied(format_args!("{} must give their own password", self.caller)));
        }
        Ok(())
    }

    /// As [`Self::must_confirm`], for user.cfg as it has been read.
    fn judge(&self, operation: &Operation<'_>, users: &UserCfg, guard: &Guard) -> Result<bool> {
        guard.permit(operation)?;
        match *operation {
            Operation::SetPassword(user) => self.check_has_password(users, user)?,
            Operation::AddFactor(user, kind) => self.check_could_use_factor(users, user, kind)?,
            Operation::ChangeShell(user) => super::shells::check_is_ours(users, user)?,
            Operation::ChangeSshKeys(user) => super::ssh_keys::check_has_keys(users, user)?,
            _ => {}
        }
        Ok(!self.is_confirmed() && self.takes_confirmation(operation, users))
    }

    fn takes_confirmation(&self, operation: &Operation<'_>, users: &UserCfg) -> bool {
        use Operation::*;
        match *operation {
            ChangeGroups | ChangeRoles | ChangeAcl { .. } | ChangePool { .. } | SyncRealm { .. } => false,
            ChangeShell(_) => false,
            SetPassword(_) | AddFactor(..) | ChangeFactors(_) | ChangeSshKeys(_) => true,
            ModifyUser { with_keys, .. } => with_keys,
            Unlock(user) if user == self.caller => true,
            // For the rest, the word of a program that vouches for the caller is enough.
            _ if !self.is_unproven => false,
            Unlock(_) | ChangeTokens(_) | ChangeRealms => true,
            ConfigureRealm { ref keys } => !keys.iter().all(|key| RealmChange::is_cosmetic(key)),
            AddUser { id, with_credential, .. } => with_credential || self.addition_sheds_a_factor(id),
            DeleteUser(id) => self.deletion_sheds_a_factor(users, id),
        }
    }

    /// Outside the pve realm the password outlives the user, who could be added again without the factor.
    pub(crate) fn deletion_sheds_a_factor(&self, users: &UserCfg, id: &str) -> bool {
        match names::split_user_id(id) {
            Some((_, PVE_REALM)) => false,
            // Without its entry, a local account owes nothing, even where the realm enforces a factor.
            Some((_, PAM_REALM)) => true,
            _ if users.users.get(id).is_some_and(|user| !user.keys.is_empty()) => true,
            // A sync keeps the factors of a user whom it removes, so the user need not exist.
            _ => self.has_factors_under(|key| key == id || key == users.spellings.key_in_tfa(id)),
        }
    }

    /// A directory takes the password for a name in any letter case, but a factor belongs to one spelling.
    fn addition_sheds_a_factor(&self, id: &str) -> bool {
        let is_other_spelling = |key: &str| key != id && names::same_but_for_case(key, id);
        names::split_user_id(id).is_none_or(|(_, realm)| realm != PVE_REALM)
            && self.has_factors_under(is_other_spelling)
    }

    /// A tfa.cfg that cannot be read may have anything.
    fn has_factors_under(&self, is_wanted: impl Fn(&str) -> bool) -> bool {
        self.store.tfa().map_or(true, |tfa| tfa.users.keys().any(|key| is_wanted(key)))
    }
}

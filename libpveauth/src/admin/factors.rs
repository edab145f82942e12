//! Lists, deletes and unlocks second factors.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Admin, Operation, Transaction};
pub(super) use crate::factors::enrolment::MARKER;
use crate::factors::{reset_failures, totp};
use crate::format::tfa::{Entry, TfaCfg, UserFactors};
use crate::format::user_cfg::UserCfg;
use crate::names::Name;
use crate::store::{File, Lock, SignalHold};
use crate::{Error, ErrorKind, Result, random_uuid};

/// A user has at most one set of recovery keys, and this is its id.
pub(super) const RECOVERY_ID: &str = "recovery";

#[derive(Serialize)]
pub struct FactorRecord {
    pub userid: Name,
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub id: String,
    /// Recovery keys have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    pub created: i64,
    pub enable: u8,
}

impl FactorRecord {
    fn new<T>(user: &Name, kind: &'static str, entry: &Entry<T>) -> Self {
        let (id, description) = (entry.id.clone(), Some(entry.description.clone()));
        Self {
            userid: user.clone(),
            kind,
            id,
            description,
            created: entry.created,
            enable: entry.enable.into(),
        }
    }

    /// In pveum's order.
    fn all_of(user: &Name, factors: &UserFactors) -> Vec<Self> {
        let recovery = factors.recovery.iter().map(|set| Self {
            userid: user.clone(),
            kind: "recovery",
            id: RECOVERY_ID.to_owned(),
            description: None,
            created: set.created,
            enable: 1,
        });
        let mut records = Vec::from_iter(recovery);
        records.extend(factors.totp.iter().map(|entry| Self::new(user, "totp", entry)));
        records.extend(factors.webauthn.iter().map(|entry| Self::new(user, "webauthn", entry)));
        records.extend(factors.u2f.iter().map(|entry| Self::new(user, "u2f", entry)));
        records.extend(factors.yubico.iter().map(|entry| Self::new(user, "yubico", entry)));
        records
    }
}

pub(super) fn factors_of<'a>(tfa: &'a TfaCfg, users: &UserCfg, user_id: &str) -> Option<&'a UserFactors> {
    tfa.users.get(&tfa.key_of(user_id, &users.spellings))
}

/// Removes the first entry with this id.
fn remove(factors: &mut UserFactors, id: &str) -> bool {
    fn from<T>(entries: &mut Vec<Entry<T>>, id: &str) -> bool {
        entries.iter().position(|entry| entry.id == id).map(|index| entries.remove(index)).is_some()
    }
    from(&mut factors.totp, id)
        || from(&mut factors.webauthn, id)
        || from(&mut factors.u2f, id)
        || from(&mut factors.yubico, id)
        || factors.recovery.take_if(|_| id == RECOVERY_ID).is_some()
}

impl Transaction<'_> {
    /// For a user with factors in tfa.cfg. Release 7 asks for none while the user's `keys` is empty.
    pub(super) fn mark_factors(&mut self, id: &str) -> Result<()> {
        let keys = &mut self.users_mut().user_mut(id)?.keys;
        if keys.is_empty() {
            *keys = MARKER.into();
        }
        Ok(())
    }
}

impl Admin {
    /// Those of one user, or of every user whom the caller manages.
    pub fn list_factors(&self, only: Option<&str>) -> Result<Vec<FactorRecord>> {
        let (users, guard) = self.read()?;
        let is_wanted = guard.sees_credentials_of(only)?;
        let tfa = self.store.tfa()?;
        // tfa.cfg may have another spelling for a name outside ASCII.
        let outside_ascii = users.users.keys().filter(|id| !id.is_ascii());
        let user_of: BTreeMap<_, _> =
            outside_ascii.map(|id| (tfa.key_of(id, &users.spellings), id)).collect();
        let mut records = Vec::new();
        for (key, factors) in &tfa.users {
            let user = user_of.get(key).copied().unwrap_or(key);
            if is_wanted(user) {
                records.extend(FactorRecord::all_of(user, factors));
            }
        }
        Ok(records)
    }

    /// Deletes one entry, or all of a user's, old-style keys and any invitation included.
    pub fn delete_factors(&self, user: &str, id: Option<&str>) -> Result<()> {
        let has_none_left = self.perform(&Operation::ChangeFactors(user), |tx| {
            let key = &tx.key_in_tfa(user)?;
            let stored = &mut tx.tfa_mut()?.users;
            if let Some(id) = id {
                if !stored.get_mut(key).is_some_and(|factors| remove(factors, id)) {
                    return Err(Error::not_found("second factor", id).context("no such entry"));
                }
                if stored.get(key).is_some_and(UserFactors::has_entries) {
                    return Ok(false);
                }
            }
            stored.remove(key);
            tx.remove(File::Invitation(user));
            // The marker goes with the last entry, but old-style keys go only when all factors do.
            if let Some(record) = tx.users().users.get(user)
                && (record.has_factor_marker() || id.is_none() && !record.keys.is_empty())
            {
                tx.users_mut().user_mut(user)?.keys.clear();
            }
            Ok(true)
        })?;
        if has_none_left {
            self.forget_failures(user);
        }
        Ok(())
    }

    /// The locks in tfa.cfg go with a user's last factor, and so must the counts that lock on this node.
    pub(super) fn forget_failures(&self, user: &str) {
        if self.store.has_failure_file(user)
            && let Err(cause) = reset_failures(&self.store, user)
        {
            self.warn(cause);
        }
    }

    /// Lifts the locks on every node, and resets this node's counts.
    pub fn unlock_factors(&self, user: &str) -> Result<()> {
        self.admit(&Operation::Unlock(user))?;
        self.check_is_wanted()?;
        self.uninterrupted(SignalHold::from_now(), || {
            // The first half needs no quorum. It is a change already, so a failure of the second is logged too.
            let outcome = reset_failures(&self.store, user).and_then(|()| self.unlock_in_cluster(user));
            // A user without factors had nothing to unlock.
            if !outcome.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::NotFound) {
                self.log_change(outcome.as_ref().err());
            }
            outcome
        })
    }

    fn unlock_in_cluster(&self, user: &str) -> Result<()> {
        let users = self.store.user_cfg()?;
        let has_old_keys =
            users.users.get(user).is_some_and(|record| record.old_style_keys().next().is_some());
        let is_listed = factors_of(&self.store.tfa()?, &users, user).is_some();
        if !is_listed && !has_old_keys {
            return Err(Error::new(
                ErrorKind::NotFound,
                format_args!("no such user: '{user}' does not exist in tfa.cfg"),
            ));
        }
        let unlock = |tx: &mut Transaction<'_>| {
            self.admit_under_locks(&Operation::Unlock(user), tx)?;
            let key = tx.key_in_tfa(user)?;
            if let Some(factors) = tx.tfa_mut()?.users.get_mut(&key) {
                (factors.totp_locked, factors.tfa_locked_until) = (false, None);
                totp::forget_future_steps(factors, self.now());
            }
            // This opens the locks of the nodes that could not put them in tfa.cfg.
            tx.write(File::LastUnlock(user), random_uuid()?.as_bytes())
        };
        match self.under_locks(Lock::Tfa, unlock, &mut None) {
            Err(cause) if !is_listed => self.warn(format_args!("only this node is unlocked: {cause}")),
            outcome => outcome?,
        }
        Ok(())
    }
}

//! When too many failures lock a user's factors, and what opens them again.
//!
//! Failures are counted on each node. A count that is full sets a flag in tfa.cfg, which is then the lock:
//! whoever clears the flag, anywhere, opens this node too. Where the flag cannot be written, the count itself
//! locks, until the user is unlocked with `pveauth` or has used a recovery key.

use super::failures::Failures;
use super::node_lock::{NodeLock, Openings};
use super::{Kind, NodeState};
use crate::format::tfa::UserFactors;
use crate::names::Release;
use crate::store::Store;
use crate::{ErrorKind, Result, limits};

impl Failures {
    pub(super) fn lock_totp(&self) -> bool {
        self.totp_failures >= limits::TOTP_FAILURES_TO_LOCK
    }

    pub(super) fn lock_all(&self) -> bool {
        self.tfa_failures >= limits::FAILURES_TO_LOCK
    }

    fn lock_all_until(&self, node: &NodeState) -> i64 {
        node.locked_until.unwrap_or(self.changed.saturating_add(limits::FACTOR_LOCK_SECONDS))
    }

    /// Zeroes the full counts whose lock was opened elsewhere, and says whether there were any.
    ///
    /// `can_publish` decides for a count that pveauth did not fill: Proxmox shares them.
    pub(super) fn follow_openings(
        &mut self,
        store: &Store,
        user_id: &str,
        stored: &UserFactors,
        node: &NodeState,
        can_publish: bool,
        now: i64,
    ) -> Result<bool> {
        let (opens_totp, opens_all) = match &node.lock {
            _ if !self.lock_totp() && !self.lock_all() => return Ok(false),
            Some(NodeLock::Unpublished(then)) => {
                let since = Openings::of(store, user_id, stored)?;
                let is_opened = since.last_unlock != then.last_unlock || since.spent_keys > then.spent_keys;
                (is_opened, is_opened)
            }
            None if !can_publish => (false, false),
            // Proxmox also drops a time that has passed, which is no unlock.
            _ => (!stored.totp_locked, stored.tfa_locked_until.is_none() && now < self.lock_all_until(node)),
        };
        let (opens_totp, opens_all) = (opens_totp && self.lock_totp(), opens_all && self.lock_all());
        self.totp_failures *= u32::from(!opens_totp);
        self.tfa_failures *= u32::from(!opens_all);
        Ok(opens_totp || opens_all)
    }
}

/// Why no answer of this kind is looked at now.
pub(super) fn reason(
    kind: Kind,
    stored: &UserFactors,
    failures: &Failures,
    node: &NodeState,
    now: i64,
) -> Option<String> {
    let on_node = failures.lock_all().then(|| failures.lock_all_until(node));
    if let Some(until) = stored.tfa_locked_until.max(on_node).filter(|&until| now < until) {
        return Some(format!(
            "second factors are locked for {} more seconds, after too many failures",
            until - now
        ));
    }
    (kind == Kind::Totp && (stored.totp_locked || failures.lock_totp())).then(|| {
        "TOTP is locked after too many failures; a recovery key or 'pveauth user tfa unlock' opens it".into()
    })
}

/// Whether this node's own count keeps the user's TOTP locked, whatever tfa.cfg says.
pub fn is_totp_locked_here(store: &Store, user_id: &str) -> bool {
    let is_locked = || -> Result<bool> {
        let mut failures = Failures::read(&store.lock_failures(user_id)?, &mut Vec::new())?;
        if failures.lock_totp() {
            let (stored, node) = (store.tfa_file()?.of_user(user_id)?, NodeState::load(store, user_id)?);
            let can_publish = store.release(&store.settings()?) != Release::Seven && store.has_quorum()?;
            failures.follow_openings(
                store,
                user_id,
                &stored,
                &node,
                can_publish,
                crate::clock::unix_now(),
            )?;
        }
        Ok(failures.lock_totp())
    };
    store.has_failure_file(user_id) && is_locked().unwrap_or(false)
}

/// This node's half of an unlock: the counters go to zero, and damaged state starts afresh.
pub fn reset_failures(store: &Store, user_id: &str) -> Result<()> {
    let file = store.lock_failures(user_id)?;
    let mut failures = Failures::read(&file, &mut Vec::new())?;
    (failures.totp_failures, failures.tfa_failures) = (0, 0);
    failures.write(&file)?;
    match NodeState::load(store, user_id) {
        Ok(node) if node.locked_until.is_none() && node.lock.is_none() => Ok(()),
        Ok(node) => node.unlocked().save(store, user_id),
        Err(cause) if cause.kind() == ErrorKind::Damaged => NodeState::default().save(store, user_id),
        Err(cause) => Err(cause),
    }
}

//! When too many failures lock a user's factors, and what opens them again.
//!
//! Failures are counted on each node. A count that is full sets a flag in tfa.cfg, which is then the lock:
//! whoever clears the flag, anywhere, opens this node too. Where the flag cannot be written, the count itself
//! locks, until the user is unlocked with `pveauth` or has used a recovery key.

use super::failures::Failures;
use super::node_state::{NodeLock, Openings};
use super::{Kind, NodeState};
use crate::format::tfa::UserFactors;
use crate::names::Release;
use crate::{ErrorKind, Result, Store, limits};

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

/// Which of a user's factors are locked on this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Locks {
    totp: bool,
    /// For how many more seconds all of them are.
    all_for: Option<i64>,
}

impl Locks {
    pub(crate) const NONE: Self = Self { totp: false, all_for: None };

    /// `failures` have been through [`Failures::follow_openings`].
    pub(super) fn of(stored: &UserFactors, failures: &Failures, node: &NodeState, now: i64) -> Self {
        let on_node = failures.lock_all().then(|| failures.lock_all_until(node));
        let until = stored.tfa_locked_until.max(on_node).filter(|&until| now < until);
        Self { totp: stored.totp_locked || failures.lock_totp(), all_for: until.map(|until| until - now) }
    }

    /// What an attempt would find now. Nothing is changed.
    pub(crate) fn current(store: &Store, user_id: &str, now: i64) -> Result<Self> {
        let (mut failures, mut node) = (Failures::default(), NodeState::default());
        if store.has_failure_file(user_id) {
            failures = Failures::read(&store.lock_failures(user_id)?, &mut Vec::new())?;
        }
        let stored = store.tfa_file()?.of_user(user_id)?;
        if failures.lock_totp() || failures.lock_all() {
            node = NodeState::load(store, user_id)?;
            let can_publish = store.release(&store.settings()?) != Release::Seven && store.has_quorum()?;
            failures.follow_openings(store, user_id, &stored, &node, can_publish, now)?;
        }
        Ok(Self::of(&stored, &failures, &node, now))
    }

    /// Why no answer of this kind is looked at.
    pub(crate) fn reason(self, kind: Kind) -> Option<String> {
        if let Some(seconds) = self.all_for {
            return Some(format!(
                "second factors are locked for {seconds} more seconds, after too many failures"
            ));
        }
        (kind.locks_as_totp() && self.totp).then(|| {
            "TOTP is locked after too many failures; a recovery key or 'pveauth user tfa unlock' opens it"
                .into()
        })
    }
}

/// Whether the user has failed on this node, and their TOTP is locked here. tfa.cfg need not show that.
pub fn is_totp_locked_here(store: &Store, user_id: &str) -> bool {
    store.has_failure_file(user_id)
        && Locks::current(store, user_id, crate::clock::unix_now()).is_ok_and(|locks| locks.totp)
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

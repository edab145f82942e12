//! Records the use of a factor, or a lock, in every place that can be written: the node, a marker and tfa.cfg.

use super::failures::Failures;
use super::node_state::{NodeLock, Openings};
use super::{Due, NodeState, unmarked};
use crate::format::tfa::UserFactors;
use crate::names::Release;
use crate::store::{LockGuard, Store, TfaFile, spare_root};
use crate::{Error, ErrorKind, Result, Verdict};

/// What a check sees under the locks. Its changes are recorded if it accepts.
pub struct Evidence<'a> {
    pub due: &'a Due,
    /// The user's part of tfa.cfg.
    pub stored: &'a mut UserFactors,
    pub node: &'a mut NodeState,
    /// Early versions of release 7 refuse a tfa.cfg with `last-count` or a lock key.
    pub(super) tfa_holds_counters: bool,
    /// For a right TOTP code: whether its marker could be written.
    pub(super) marked: Option<crate::Result<()>>,
    /// For an answer that is refused: it is no wrong guess, and so does not count towards a lock.
    pub(super) was_right_once: bool,
}

/// The user's records on the cluster and the node, as they were read under the locks.
pub(super) struct Records<'a> {
    pub store: &'a Store,
    pub release: Release,
    pub user_id: &'a str,
    /// `None` in a turn that is shared with other logins.
    pub cluster_lock: Result<Option<LockGuard>>,
    pub tfa: TfaFile,
    pub stored: UserFactors,
    pub node: NodeState,
    pub warnings: Vec<String>,
    pub deferred: Option<Deferred>,
}

/// A user's new entry, for a code that already has its marker.
pub(super) struct Deferred {
    pub entry: UserFactors,
    due: Due,
}

impl Deferred {
    /// For when tfa.cfg could not be written. Gives the line for the log.
    pub(super) fn make_up_later(&self, store: &Store, user_id: &str, cause: &Error) -> String {
        if may_pass(cause)
            && let Ok(_failures) = store.lock_failures(user_id)
        {
            unmarked::note(store, user_id, &self.due);
        }
        not_in_tfa_cfg(cause)
    }
}

fn may_pass(fault: &Error) -> bool {
    matches!(fault.kind(), ErrorKind::Unreachable | ErrorKind::Io)
}

fn not_in_tfa_cfg(cause: &Error) -> String {
    format!("the use is not recorded in tfa.cfg, so the web interface still takes the code: {cause}")
}

impl Records<'_> {
    pub(super) fn tfa_holds_counters(&self) -> bool {
        self.release != Release::Seven
    }

    pub(super) fn check(
        &mut self,
        due: &Due,
        check: impl FnOnce(&mut Evidence<'_>) -> Result<Verdict>,
    ) -> Result<Verdict> {
        let (mut stored, mut node) = (self.stored.clone(), self.node.clone());
        let tfa_holds_counters = self.tfa_holds_counters();
        let mut evidence = Evidence {
            due,
            stored: &mut stored,
            node: &mut node,
            tfa_holds_counters,
            marked: None,
            was_right_once: false,
        };
        let verdict = check(&mut evidence)?;
        if verdict != Verdict::Accepted {
            return Ok(verdict);
        }
        let marked = evidence.marked;
        let used_recovery_key = stored.recovery != self.stored.recovery;
        let changes_cluster = stored != self.stored;
        if changes_cluster {
            stored.totp_locked &= !used_recovery_key;
            stored.tfa_locked_until = None;
        }
        node.locked_until = None;
        node.lock.take_if(|_| marked.is_some() || used_recovery_key);
        let on_node = self.save_node(node);
        let mut in_tfa = None;
        if changes_cluster && marked == Some(Ok(())) && matches!(self.cluster_lock, Ok(None)) {
            self.deferred = Some(Deferred { entry: stored, due: due.clone() });
        } else if changes_cluster {
            in_tfa = Some(self.save_cluster(stored));
        }
        let mut outcomes = marked.iter().chain(&in_tfa);
        if marked.is_some() && outcomes.any(|outcome| outcome.as_ref().is_err_and(may_pass)) {
            unmarked::note(self.store, self.user_id, due);
        }
        let on_cluster = match (marked, in_tfa) {
            (_, Some(Err(cause))) if used_recovery_key => return Err(cause),
            (Some(Ok(())), Some(Err(cause))) => {
                self.warnings.push(not_in_tfa_cfg(&cause));
                Some(Ok(()))
            }
            (marked, in_tfa) => in_tfa.or(marked),
        };
        match (on_node, on_cluster) {
            (Err(cause), None | Some(Err(_))) => self.unless_root(cause, "the use is recorded nowhere")?,
            (Ok(()), Some(Err(cause))) => {
                self.warnings.push(format!("the use is recorded on this node alone: {cause}"))
            }
            (Err(cause), Some(Ok(()))) => {
                self.warnings.push(format!("the use is recorded on the cluster alone: {cause}"))
            }
            (Ok(()), None | Some(Ok(()))) => {}
        }
        Ok(Verdict::Accepted)
    }

    /// The user's entry with the flags that `failures` call for.
    fn flagged(&self, failures: &Failures, locked_until: Option<i64>) -> UserFactors {
        let mut stored = self.stored.clone();
        stored.totp_locked |= failures.lock_totp();
        stored.tfa_locked_until = stored.tfa_locked_until.max(locked_until.filter(|_| failures.lock_all()));
        stored
    }

    /// Comes before a count is filled. Otherwise a login that is killed would leave what looks like an unlock.
    pub(super) fn expect_lock(&mut self, failures: &Failures, locked_until: i64) -> Result<()> {
        if self.flagged(failures, Some(locked_until)) == self.stored {
            return Ok(());
        }
        let openings = Openings::of(self.store, self.user_id, &self.stored)?;
        let mut node = self.node.clone();
        node.lock = Some(NodeLock::Unpublished(openings));
        node.locked_until = failures.lock_all().then_some(locked_until);
        self.save_node(node).or_else(|cause| self.unless_root(cause, "a lock may not be recorded"))
    }

    fn unless_root(&mut self, cause: Error, effect: &str) -> Result<()> {
        spare_root(self.user_id, cause.clone())?;
        self.warnings.push(format!("{effect}: {cause}"));
        Ok(())
    }

    /// Sets the locks that the counts call for.
    pub(super) fn lock(&mut self, failures: &Failures, locked_until: Option<i64>) {
        if !failures.lock_totp() && !failures.lock_all() {
            return;
        }
        let (stored, mut node) = (self.flagged(failures, locked_until), self.node.clone());
        node.locked_until = locked_until.filter(|_| failures.lock_all());
        let published = match stored == self.stored {
            true => Some(Ok(())),
            false => self.tfa_holds_counters().then(|| self.save_cluster(stored)),
        };
        // Without its time, the lock on all factors is in no flag.
        if published == Some(Ok(())) && (node.locked_until.is_some() || !failures.lock_all()) {
            node.lock = Some(NodeLock::Published);
        } else if node.lock.is_none() {
            node.lock = Openings::of(self.store, self.user_id, &self.stored).ok().map(NodeLock::Unpublished);
        }
        if let Err(cause) = self.save_node(node).and(published.unwrap_or(Ok(()))) {
            self.warnings.push(format!("the lock holds on this node alone: {cause}"));
        }
    }

    pub(super) fn save_node(&mut self, node: NodeState) -> Result<()> {
        if node != self.node {
            node.save(self.store, self.user_id)?;
            self.node = node;
        }
        Ok(())
    }

    pub(super) fn save_cluster(&self, stored: UserFactors) -> Result<()> {
        self.cluster_lock.as_ref().map_err(Clone::clone)?;
        let Self { store, user_id, release, .. } = *self;
        store.write_factors(&self.tfa, &[(user_id, &stored)], release)
    }
}

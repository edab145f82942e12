//! One answer to a second factor: lock, read again, check, record.

use super::failures::Failures;
use super::{Due, NodeState, recovery, totp, yubico};
use crate::format::domains::{Realm, RealmFactor};
use crate::format::tfa::{TfaCfg, UserFactors};
use crate::format::user_cfg::User;
use crate::names::Release;
use crate::store::{File, Lock, LockGuard, Store};
use crate::{ErrorKind, Result, Secret, Verdict};

const TOTP_FAILURES_TO_LOCK: u32 = 8;
const FAILURES_TO_LOCK: u32 = 100;
const LOCK_SECONDS: i64 = 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    Totp,
    Recovery,
    Yubico,
    SecurityKey,
}

pub struct Attempt<'a> {
    pub store: &'a Store,
    pub release: Release,
    pub realm: &'a Realm,
    pub user_id: &'a str,
    pub user: &'a User,
    pub now: i64,
}

/// What a check sees under the locks. Its changes are recorded if it accepts.
pub struct Evidence<'a> {
    pub due: &'a Due,
    /// The user's part of tfa.cfg.
    pub stored: &'a mut UserFactors,
    pub node: &'a mut NodeState,
    /// Early versions of release 7 refuse a tfa.cfg with `last-count` or a lock key.
    pub(super) tfa_holds_counters: bool,
}

#[derive(Debug)]
pub struct Outcome {
    pub verdict: Verdict,
    /// For the log: what could not be recorded, or was found damaged.
    pub warnings: Vec<String>,
}

impl Outcome {
    fn rejected(reason: impl Into<String>) -> Self {
        Self { verdict: Verdict::Rejected(reason.into()), warnings: Vec::new() }
    }
}

impl Kind {
    /// The kind of a typed answer, by its shape or by a tag as in Proxmox's API, and the answer without the tag.
    pub fn of_typed(answer: &[u8]) -> Option<(Self, &[u8])> {
        let is_otp = (32..=48).contains(&answer.len()) && answer.iter().all(u8::is_ascii_alphabetic);
        let kinds = [
            (Self::Totp, "totp:", totp::has_shape(answer)),
            (Self::Recovery, "recovery:", recovery::has_shape(answer)),
            (Self::Yubico, "yubico:", is_otp),
        ];
        kinds.into_iter().find_map(|(kind, tag, has_shape)| {
            Some((kind, answer.strip_prefix(tag.as_bytes()).or(has_shape.then_some(answer))?))
        })
    }

    fn is_usable(self, factors: &UserFactors) -> bool {
        match self {
            Self::Totp => !factors.totp.is_empty(),
            Self::Recovery => factors.recovery.is_some(),
            Self::Yubico => !factors.yubico.is_empty(),
            Self::SecurityKey => !factors.webauthn.is_empty() || !factors.u2f.is_empty(),
        }
    }
}

impl Attempt<'_> {
    /// Checks a TOTP code, a recovery key or a YubiKey OTP.
    ///
    /// An answer that is none of these cannot be a guess, so it is not counted: under plain password
    /// authentication sshd answers every prompt with the password.
    pub fn typed(&self, due: &Due, answer: &Secret) -> Result<Outcome> {
        let Some((kind, answer)) =
            Kind::of_typed(answer.bytes()).map(|(kind, bare)| (kind, Secret::new(bare)))
        else {
            return Ok(Outcome::rejected("the answer is no TOTP code, recovery key or YubiKey OTP"));
        };
        match (kind, &due.enforced) {
            (Kind::Totp, _) => self.settle(kind, |evidence| Ok(totp::check(evidence, &answer, self.now))),
            (Kind::Recovery, _) => self.settle(kind, |evidence| recovery::check(evidence, &answer)),
            (_, Some(RealmFactor::Yubico(account))) => {
                let is_own = |due: &Due| {
                    let public_id = answer.bytes().get(..12).unwrap_or(b"\0");
                    due.usable
                        .yubico
                        .iter()
                        .any(|entry| entry.entry.as_bytes().eq_ignore_ascii_case(public_id))
                };
                // The server is asked before the locks are taken, so that a slow one holds up nobody else.
                let is_locked = due.usable.tfa_locked_until.is_some_and(|until| self.now < until);
                let of_server =
                    (is_own(due) && !is_locked).then(|| yubico::verify(account, &answer)).transpose()?;
                let foreign = || Verdict::Rejected("the YubiKey is not one of the user's".into());
                self.settle(kind, |evidence| {
                    Ok(of_server.filter(|_| is_own(evidence.due)).unwrap_or_else(foreign))
                })
            }
            _ => Ok(Outcome::rejected("the realm takes no YubiKey OTP")),
        }
    }

    /// Runs `check` under the locks and the lockout rules. It is accepted only once its use is recorded.
    pub fn settle(
        &self,
        kind: Kind,
        check: impl FnOnce(&mut Evidence<'_>) -> Result<Verdict>,
    ) -> Result<Outcome> {
        let Self { store, user_id, .. } = *self;
        let cluster_lock = store.lock(Lock::Tfa);
        let tfa = store.tfa()?;
        let Some(due) =
            Due::of(user_id, self.user, self.realm, &tfa)?.filter(|due| kind.is_usable(&due.usable))
        else {
            return Ok(Outcome::rejected("the user has no usable factor of the kind that was given"));
        };
        if let (Kind::Recovery, Err(cause)) = (kind, &cluster_lock) {
            return Err(cause.clone().context("a recovery key cannot be marked as used in tfa.cfg"));
        }
        let mut warnings = Vec::new();
        let file = store.lock_failures(user_id)?;
        let before = Failures::read(&file, &mut warnings)?;
        let node = NodeState::load(store, user_id)?;
        let stored = tfa.users.get(user_id).cloned().unwrap_or_default();
        if let Some(lockout) = self.lockout(kind, &stored, &before, &node) {
            return Ok(Outcome { warnings, ..Outcome::rejected(lockout) });
        }

        // The failure is counted before the check, so that killing su at the right moment gains no free guess.
        let mut failures = before.clone();
        failures.totp_failures = failures.totp_failures.saturating_add((kind == Kind::Totp).into());
        failures.tfa_failures = failures.tfa_failures.saturating_add(1);
        failures.write(&file)?;

        let mut records = Records { attempt: self, cluster_lock, tfa, stored, node, warnings };
        let verdict = records.check(&due, check);
        let verdict = match verdict {
            Ok(Verdict::Rejected(reason)) => Verdict::Rejected(reason + records.lock_if_due(kind, &failures)),
            Ok(Verdict::Accepted) => {
                let totp_failures =
                    if matches!(kind, Kind::Totp | Kind::Recovery) { 0 } else { before.totp_failures };
                (failures.totp_failures, failures.tfa_failures) = (totp_failures, 0);
                failures.write(&file)?;
                Verdict::Accepted
            }
            // The answer was right or never looked at, so it is no failure.
            Err(cause) => return before.write(&file).and(Err(cause)),
        };
        Ok(Outcome { verdict, warnings: records.warnings })
    }

    fn lockout(
        &self,
        kind: Kind,
        stored: &UserFactors,
        failures: &Failures,
        node: &NodeState,
    ) -> Option<String> {
        let on_node = (failures.tfa_failures >= FAILURES_TO_LOCK)
            .then(|| node.locked_until.unwrap_or(failures.changed.saturating_add(LOCK_SECONDS)));
        if let Some(until) = stored.tfa_locked_until.max(on_node).filter(|&until| self.now < until) {
            return Some(format!(
                "second factors are locked for {} more seconds, after too many failures",
                until - self.now
            ));
        }
        (kind == Kind::Totp && (stored.totp_locked || failures.totp_failures >= TOTP_FAILURES_TO_LOCK)).then(
            || {
                "TOTP is locked after too many failures; a recovery key or 'pveauth user tfa unlock' opens it"
                    .into()
            },
        )
    }
}

/// The user's records on the cluster and the node, as they were read under the locks.
struct Records<'a> {
    attempt: &'a Attempt<'a>,
    cluster_lock: Result<LockGuard>,
    tfa: TfaCfg,
    stored: UserFactors,
    node: NodeState,
    warnings: Vec<String>,
}

impl Records<'_> {
    fn tfa_holds_counters(&self) -> bool {
        self.attempt.release != Release::Seven
    }

    fn check(
        &mut self,
        due: &Due,
        check: impl FnOnce(&mut Evidence<'_>) -> Result<Verdict>,
    ) -> Result<Verdict> {
        let (mut stored, mut node) = (self.stored.clone(), self.node.clone());
        let tfa_holds_counters = self.tfa_holds_counters();
        let verdict = check(&mut Evidence { due, stored: &mut stored, node: &mut node, tfa_holds_counters })?;
        if verdict != Verdict::Accepted {
            return Ok(verdict);
        }
        let used_recovery_key = stored.recovery != self.stored.recovery;
        let changes_cluster = stored != self.stored;
        if changes_cluster {
            stored.totp_locked &= !used_recovery_key;
            stored.tfa_locked_until = None;
        }
        node.locked_until = None;
        let on_node = self.save_node(node);
        match (on_node, changes_cluster.then(|| self.save_cluster(stored))) {
            (_, Some(Err(cause))) if used_recovery_key => return Err(cause),
            (Err(cause), None | Some(Err(_))) => return Err(cause),
            (Ok(()), Some(Err(cause))) => {
                self.warnings.push(format!("the use is recorded on this node alone: {cause}"))
            }
            (Err(cause), Some(Ok(()))) => {
                self.warnings.push(format!("the use is recorded in tfa.cfg alone: {cause}"))
            }
            (Ok(()), None | Some(Ok(()))) => {}
        }
        Ok(Verdict::Accepted)
    }

    /// Sets the locks that the counts call for, and returns what to add to the reason.
    fn lock_if_due(&mut self, kind: Kind, failures: &Failures) -> &'static str {
        let (mut stored, mut node, mut note) = (self.stored.clone(), self.node.clone(), "");
        if kind == Kind::Totp && failures.totp_failures >= TOTP_FAILURES_TO_LOCK {
            stored.totp_locked = true;
            note = "; TOTP is now locked";
        }
        if failures.tfa_failures >= FAILURES_TO_LOCK {
            stored.tfa_locked_until = Some(self.attempt.now.saturating_add(LOCK_SECONDS));
            node.locked_until = stored.tfa_locked_until;
            note = "; all second factors are now locked for an hour";
        }
        let on_cluster =
            (stored != self.stored && self.tfa_holds_counters()).then(|| self.save_cluster(stored));
        if let Err(cause) = self.save_node(node).and(on_cluster.unwrap_or(Ok(()))) {
            self.warnings.push(format!("the lock holds on this node alone: {cause}"));
        }
        note
    }

    fn save_node(&self, node: NodeState) -> Result<()> {
        if node == self.node { Ok(()) } else { node.save(self.attempt.store, self.attempt.user_id) }
    }

    fn save_cluster(&mut self, stored: UserFactors) -> Result<()> {
        self.cluster_lock.as_ref().map_err(Clone::clone)?;
        self.tfa.users.insert(self.attempt.user_id.into(), stored);
        self.attempt.store.write(File::Tfa, self.tfa.to_bytes(self.attempt.release)?.bytes())
    }
}

/// Whether this node's own count keeps the user's TOTP locked, whatever tfa.cfg says.
pub fn is_totp_locked_here(store: &Store, user_id: &str) -> bool {
    let read = || Failures::read(&store.lock_failures(user_id)?, &mut Vec::new());
    store.has_failure_file(user_id)
        && read().is_ok_and(|failures| failures.totp_failures >= TOTP_FAILURES_TO_LOCK)
}

/// This node's half of an unlock: the counters go to zero, and damaged state starts afresh.
pub fn reset_failures(store: &Store, user_id: &str) -> Result<()> {
    let file = store.lock_failures(user_id)?;
    let mut failures = Failures::read(&file, &mut Vec::new())?;
    (failures.totp_failures, failures.tfa_failures) = (0, 0);
    failures.write(&file)?;
    match NodeState::load(store, user_id) {
        Ok(mut node) => node.locked_until.take().map_or(Ok(()), |_| node.save(store, user_id)),
        Err(cause) if cause.kind() == ErrorKind::Damaged => NodeState::default().save(store, user_id),
        Err(cause) => Err(cause),
    }
}

//! One answer to a second factor: lock, read again, check, record.

use super::failures::Failures;
use super::records::{Deferred, Records};
use super::{Due, Evidence, Kind, Locks, NodeState, recovery, shared_write, totp, typed, yubico};
use crate::format::domains::{Realm, RealmFactor};
use crate::format::user_cfg::User;
use crate::names::{ROOT, Release};
use crate::store::cluster::Haste;
use crate::store::{Lock, Store};
use crate::{ErrorKind, Result, Secret, Verdict, limits};

pub struct Attempt<'a> {
    pub store: &'a Store,
    pub release: Release,
    pub realm: &'a Realm,
    pub user_id: &'a str,
    pub user: &'a User,
    pub now: i64,
}

#[derive(Debug)]
pub struct Outcome {
    pub verdict: Verdict,
    /// For the log: what could not be recorded, or was found damaged.
    pub warnings: Vec<String>,
}

/// Whose turn at the lock on tfa.cfg an answer is checked in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Turn {
    Own,
    /// The caller holds the lock, and writes what is deferred before it lets go.
    Shared,
}

pub(super) struct Settled {
    pub outcome: Outcome,
    pub deferred: Option<Deferred>,
}

impl From<Outcome> for Settled {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, deferred: None }
    }
}

impl Outcome {
    fn rejected(reason: impl Into<String>) -> Self {
        Self { verdict: Verdict::Rejected(reason.into()), warnings: Vec::new() }
    }
}

impl Attempt<'_> {
    /// Checks a TOTP code, a recovery key or a YubiKey OTP.
    ///
    /// An answer that is none of these cannot be a guess, so it is not counted: under plain password
    /// authentication sshd answers every prompt with the password.
    pub fn typed(&self, due: &Due, answer: &Secret) -> Result<Outcome> {
        Ok(self.typed_or_replayed(due, answer)?.0)
    }

    /// As [`Self::typed`]. Also says whether the answer was a right TOTP code that had been used before.
    pub(crate) fn typed_or_replayed(&self, due: &Due, answer: &Secret) -> Result<(Outcome, bool)> {
        let outcome = match typed::understand(answer.bytes()) {
            None => Outcome::rejected("the answer is no TOTP code, recovery key or YubiKey OTP"),
            Some((Kind::Totp, code)) => {
                let alone = || {
                    self.totp_code(&code, Turn::Own).map(|(settled, is_replay)| (settled.outcome, is_replay))
                };
                return shared_write::check(self, &code).unwrap_or_else(alone);
            }
            Some((Kind::Recovery, key)) => {
                self.settle(Kind::Recovery, |evidence| recovery::check(evidence, &key))?
            }
            Some((_, otp)) => self.yubico_otp(due, &otp)?,
        };
        Ok((outcome, false))
    }

    /// Also says whether the code was right, but had been used before.
    pub(super) fn totp_code(&self, code: &Secret, turn: Turn) -> Result<(Settled, bool)> {
        let mut is_replay = false;
        let settled = self.settle_in(turn, Kind::Totp, |evidence| {
            let found = totp::check(self, evidence, code);
            is_replay = found == totp::Found::Replayed;
            evidence.was_right_once = found != totp::Found::Wrong;
            Ok(found.into())
        })?;
        Ok((settled, is_replay))
    }

    fn yubico_otp(&self, due: &Due, otp: &Secret) -> Result<Outcome> {
        let Some(RealmFactor::Yubico(account)) = &due.enforced else {
            return Ok(Outcome::rejected("the realm takes no YubiKey OTP"));
        };
        let is_own = |due: &Due| {
            let public_id = otp.bytes().get(..12).unwrap_or(b"\0");
            due.usable.yubico.iter().any(|entry| entry.entry.as_bytes().eq_ignore_ascii_case(public_id))
        };
        // The server is asked before the locks are taken, so that a slow one holds up nobody else.
        let is_locked = Locks::current(self.store, self.user_id, self.now)?.reason(Kind::Yubico).is_some();
        let of_server = if is_own(due) && !is_locked { Some(yubico::verify(account, otp)?) } else { None };
        self.settle(Kind::Yubico, |evidence| match of_server {
            Some(verdict) if is_own(evidence.due) => Ok(verdict),
            _ => Ok(Verdict::Rejected("the YubiKey is not one of the user's".into())),
        })
    }

    /// Runs `check` under the locks and the lockout rules. It is accepted only once its use is recorded.
    pub fn settle(
        &self,
        kind: Kind,
        check: impl FnOnce(&mut Evidence<'_>) -> Result<Verdict>,
    ) -> Result<Outcome> {
        Ok(self.settle_in(Turn::Own, kind, check)?.outcome)
    }

    fn settle_in(
        &self,
        turn: Turn,
        kind: Kind,
        check: impl FnOnce(&mut Evidence<'_>) -> Result<Verdict>,
    ) -> Result<Settled> {
        let Self { store, release, user_id, now, .. } = *self;
        // Only a recovery key cannot be recorded without the lock.
        let _haste = (user_id == ROOT && kind != Kind::Recovery).then(Haste::begin);
        let cluster_lock = match turn {
            Turn::Shared => Ok(None),
            Turn::Own if kind == Kind::Recovery => store.lock(Lock::Tfa).map(Some),
            Turn::Own => store.lock_briefly(Lock::Tfa).map(Some),
        };
        let mut warnings = Vec::new();
        let file = store.lock_failures(user_id)?;
        let mut before = Failures::read(&file, &mut warnings)?;
        // After the counts: an entry from before a lock, with the count from after, would look like an unlock.
        let tfa = store.tfa_file()?;
        let stored = tfa.of_user(user_id)?;
        let due = Due::among(user_id, self.user, self.realm, stored.clone())?;
        let due = due.unwrap_or_else(Due::without_any_factor);
        if !kind.is_usable(&due.usable) {
            return Ok(Outcome::rejected("the user has no usable factor of the kind that was given").into());
        }
        if let (Kind::Recovery, Err(cause)) = (kind, &cluster_lock) {
            return Err(cause.clone().context("a recovery key cannot be marked as used in tfa.cfg"));
        }
        let is_read_only = cluster_lock.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::Unreachable);
        let node = NodeState::load(store, user_id)?;
        let mut records =
            Records { store, release, user_id, cluster_lock, tfa, stored, node, warnings, deferred: None };
        let can_publish = records.tfa_holds_counters() && !is_read_only;
        if before.follow_openings(store, user_id, &records.stored, &records.node, can_publish, now)? {
            before.write(&file)?;
        }
        if let Some(reason) = Locks::of(&records.stored, &before, &records.node, now).reason(kind) {
            // A lock that could not be published when it was set may be by now.
            records.lock(&before, records.node.locked_until.or(records.stored.tfa_locked_until));
            return Ok(Outcome { warnings: records.warnings, ..Outcome::rejected(reason) }.into());
        }

        // The failure is counted before the check, so that killing su at the right moment gains no free guess.
        let (mut failures, locked_until) = (before.clone(), now.saturating_add(limits::FACTOR_LOCK_SECONDS));
        failures.totp_failures = failures.totp_failures.saturating_add(kind.locks_as_totp().into());
        failures.tfa_failures = failures.tfa_failures.saturating_add(1);
        let node_before = records.node.clone();
        records.expect_lock(&failures, locked_until)?;
        failures.write(&file)?;

        let mut was_right_once = false;
        let checked = records.check(&due, |evidence| {
            let verdict = check(evidence);
            was_right_once = evidence.was_right_once;
            verdict
        });
        let verdict = match checked {
            // A program that reconnects with the code that it was given makes no guess.
            Ok(rejected @ Verdict::Rejected(_)) if was_right_once => {
                before.write(&file)?;
                if let Err(cause) = records.save_node(node_before) {
                    records.warnings.push(cause.to_string());
                }
                rejected
            }
            Ok(Verdict::Rejected(reason)) => {
                records.lock(&failures, Some(locked_until));
                Verdict::Rejected(match kind.locks_as_totp() {
                    _ if failures.lock_all() => reason + "; all second factors are now locked for an hour",
                    true if failures.lock_totp() => reason + "; TOTP is now locked",
                    _ => reason,
                })
            }
            Ok(Verdict::Accepted) => {
                let totp_failures =
                    if kind.locks_as_totp() || kind == Kind::Recovery { 0 } else { before.totp_failures };
                (failures.totp_failures, failures.tfa_failures) = (totp_failures, 0);
                failures.write(&file)?;
                Verdict::Accepted
            }
            // The answer was right or never looked at, so it is no failure.
            Err(cause) => return before.write(&file).and(Err(cause)),
        };
        Ok(Settled { outcome: Outcome { verdict, warnings: records.warnings }, deferred: records.deferred })
    }
}

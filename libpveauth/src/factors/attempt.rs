//! One answer to a second factor: lock, read again, check, record.

use super::failures::Failures;
use super::records::Records;
use super::{Due, Evidence, Kind, NodeState, lockout, recovery, totp, typed, yubico};
use crate::format::domains::{Realm, RealmFactor};
use crate::format::user_cfg::User;
use crate::names::Release;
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
        let Some((kind, answer)) = typed::understand(answer.bytes()) else {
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
        let Self { store, release, user_id, now, .. } = *self;
        // Only a recovery key cannot be recorded without the lock.
        let cluster_lock =
            if kind == Kind::Recovery { store.lock(Lock::Tfa) } else { store.lock_briefly(Lock::Tfa) };
        let mut warnings = Vec::new();
        let file = store.lock_failures(user_id)?;
        let mut before = Failures::read(&file, &mut warnings)?;
        // After the counts: an entry from before a lock, with the count from after, would look like an unlock.
        let tfa = store.tfa_file()?;
        let stored = tfa.of_user(user_id)?;
        let due = Due::among(user_id, self.user, self.realm, stored.clone())?;
        let Some(due) = due.filter(|due| kind.is_usable(&due.usable)) else {
            return Ok(Outcome::rejected("the user has no usable factor of the kind that was given"));
        };
        if let (Kind::Recovery, Err(cause)) = (kind, &cluster_lock) {
            return Err(cause.clone().context("a recovery key cannot be marked as used in tfa.cfg"));
        }
        let is_read_only = cluster_lock.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::Unreachable);
        let node = NodeState::load(store, user_id)?;
        let mut records = Records { store, release, user_id, now, cluster_lock, tfa, stored, node, warnings };
        let can_publish = records.tfa_holds_counters() && !is_read_only;
        if before.follow_openings(store, user_id, &records.stored, &records.node, can_publish, now)? {
            before.write(&file)?;
        }
        if let Some(reason) = lockout::reason(kind, &records.stored, &before, &records.node, now) {
            // A lock that could not be published when it was set may be by now.
            records.lock(&before, records.node.locked_until.or(records.stored.tfa_locked_until));
            return Ok(Outcome { warnings: records.warnings, ..Outcome::rejected(reason) });
        }

        // The failure is counted before the check, so that killing su at the right moment gains no free guess.
        let (mut failures, locked_until) = (before.clone(), now.saturating_add(limits::FACTOR_LOCK_SECONDS));
        failures.totp_failures = failures.totp_failures.saturating_add((kind == Kind::Totp).into());
        failures.tfa_failures = failures.tfa_failures.saturating_add(1);
        records.expect_lock(&failures, locked_until)?;
        failures.write(&file)?;

        let verdict = match records.check(&due, check) {
            Ok(Verdict::Rejected(reason)) => {
                records.lock(&failures, Some(locked_until));
                Verdict::Rejected(match kind {
                    _ if failures.lock_all() => reason + "; all second factors are now locked for an hour",
                    Kind::Totp if failures.lock_totp() => reason + "; TOTP is now locked",
                    _ => reason,
                })
            }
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
}

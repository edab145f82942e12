//! TOTP codes (RFC 6238), each good once.

use std::ops::RangeInclusive;

use zeroize::Zeroizing;

use super::node_state::{fingerprint, start_of};
use super::{Attempt, Evidence, NodeState};
use crate::format::tfa::{Algorithm, Totp, TotpKey, UserFactors};
use crate::store::File;
use crate::store::messages::{Marker, SingleUse};
use crate::{Secret, Verdict, limits};

pub const DIGITS: RangeInclusive<u8> = 6..=9;

pub fn has_shape(answer: &[u8]) -> bool {
    !answer.is_empty() && answer.iter().all(u8::is_ascii_digit)
}

/// Without the blanks that an app shows between digits, or that a paste adds.
pub(super) fn without_blanks(typed: &[u8]) -> Zeroizing<Vec<u8>> {
    let mut kept = Zeroizing::new(Vec::with_capacity(typed.len()));
    match str::from_utf8(typed) {
        Ok(text) => text.split(char::is_whitespace).for_each(|piece| kept.extend(piece.as_bytes())),
        Err(_) => kept.extend(typed),
    }
    kept
}

/// The step, at most one away from the present, for which `code` is right.
pub fn matching_step(key: &TotpKey, code: &Secret, now: i64) -> Option<i64> {
    let usable = DIGITS.contains(&key.digits) && key.period > 0 && !key.secret.is_empty();
    let code = without_blanks(code.bytes());
    let code = str::from_utf8(&code)
        .ok()
        .filter(|code| usable && has_shape(code.as_bytes()) && code.len() == usize::from(key.digits))?;
    let generator = totp_rs::Builder::new()
        .with_algorithm(match key.algorithm {
            Algorithm::Sha1 => totp_rs::Algorithm::SHA1,
            Algorithm::Sha256 => totp_rs::Algorithm::SHA256,
            Algorithm::Sha512 => totp_rs::Algorithm::SHA512,
        })
        .with_digits(key.digits)
        .with_step_duration(key.period)
        .with_skew(0)
        .with_secret(totp_rs::Secret::new(key.secret.bytes().into()))
        .build_noncompliant();
    let present = u64::try_from(now).ok()? / key.period;
    let is_right =
        |step: &u64| step.checked_mul(key.period).is_some_and(|time| generator.check(code, time).is_some());
    (present.saturating_sub(1)..=present + 1).find(is_right)?.try_into().ok()
}

pub(super) fn present_step(key: &TotpKey, now: i64) -> i64 {
    now / i64::try_from(key.period).unwrap_or(i64::MAX).max(1)
}

/// The step to fall back to, if the last one that was used lies ahead of every code that is right now.
fn instead_of_future(key: &TotpKey, last_used: Option<i64>, now: i64) -> Option<i64> {
    let present = present_step(key, now);
    (last_used? > present.saturating_add(1)).then_some(present - 1)
}

/// The part of an unlock that undoes a login while a clock was ahead.
pub(crate) fn forget_future_steps(stored: &mut UserFactors, now: i64) {
    for totp in stored.totp.iter_mut().map(|stored| &mut stored.entry) {
        totp.last_count = instead_of_future(&totp.key, totp.last_count, now).or(totp.last_count);
    }
}

pub(super) fn raise_last_count(stored: &mut UserFactors, key: &TotpKey, step: i64) {
    for stored in stored.totp.iter_mut().filter(|stored| stored.entry.key == *key) {
        stored.entry.last_count = stored.entry.last_count.max(Some(step));
    }
}

/// What marks `step` as used for the whole cluster. Its name tells nothing of the secret.
pub(crate) fn markers(user_id: &str, key: &TotpKey, step: i64, now: i64) -> SingleUse {
    let marker = |step| {
        let start = start_of(key, step);
        let named = Secret::new([format!("{user_id}:{start}:").as_bytes(), key.secret.bytes()].concat());
        let until = start_of(key, step.saturating_add(2)).saturating_add(limits::USED_CODE_SLACK_SECONDS);
        Marker { fingerprint: fingerprint(named.bytes()), needed_until: until.try_into().unwrap_or(i64::MAX) }
    };
    let present = present_step(key, now);
    SingleUse { own: marker(step), later: (step + 1..=present + 1).map(marker).collect(), now }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Right,
    Wrong,
    Replayed,
    BehindTheRecord,
}

impl From<Found> for Verdict {
    fn from(found: Found) -> Self {
        match found {
            Found::Right => Self::Accepted,
            Found::Wrong => Self::Rejected("wrong TOTP code".into()),
            Found::Replayed => {
                Self::Rejected("replayed TOTP code: it, or a later one, was already used".into())
            }
            Found::BehindTheRecord => Self::Rejected(
                "replayed TOTP code: a later one was used while a clock was ahead, or this node's clock is behind; \
                 once the clocks are right, 'pveauth user tfa unlock' lifts this"
                    .into(),
            ),
        }
    }
}

/// Whether the code is one that was used, however long ago: lately on this node, or last on any.
fn is_repeat(totp: &Totp, node: &NodeState, code: &Secret) -> bool {
    let is_last = |last: i64| {
        let then = start_of(&totp.key, last).try_into().unwrap_or(i64::MAX);
        matching_step(&totp.key, code, then) == Some(last)
    };
    node.knows_code(&totp.key, code) || totp.last_count.max(node.last_step(&totp.key)).is_some_and(is_last)
}

/// The first entry that the code fits decides. A right code is marked as used.
pub(super) fn check(attempt: &Attempt<'_>, evidence: &mut Evidence<'_>, code: &Secret) -> Found {
    let Attempt { store, user_id, now, .. } = *attempt;
    let mut entries = evidence.due.usable.totp.iter().map(|entry| &entry.entry);
    // Repeats are not counted, so one must not pass even if it happens to be right again.
    if entries.clone().any(|totp| is_repeat(totp, evidence.node, code)) {
        return Found::Replayed;
    }
    let Some((totp, step)) = entries.find_map(|totp| Some((totp, matching_step(&totp.key, code, now)?)))
    else {
        return Found::Wrong;
    };
    if let Some(earlier) = instead_of_future(&totp.key, evidence.node.last_step(&totp.key), now)
        && let Ok(Some((_, unlocked))) = store.read_dated(File::LastUnlock(user_id))
        && now.abs_diff(unlocked) < limits::UNLOCK_LIFTS_SECONDS
    {
        evidence.node.set_back(&totp.key, earlier);
    }
    let last_used = totp.last_count.max(evidence.node.last_step(&totp.key));
    if instead_of_future(&totp.key, last_used, now).is_some() {
        return Found::BehindTheRecord;
    }
    if Some(step) <= last_used {
        return Found::Replayed;
    }
    match store.use_once(markers(user_id, &totp.key, step, now)) {
        Ok(false) => return Found::Replayed,
        marked => evidence.marked = Some(marked.map(drop)),
    }
    evidence.node.mark_used(&totp.key, step);
    evidence.node.note_code(&totp.key, code);
    if evidence.tfa_holds_counters {
        raise_last_count(evidence.stored, &totp.key, step);
    }
    Found::Right
}

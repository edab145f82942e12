//! What this node remembers of a user's factors. It works without quorum, and on releases whose tfa.cfg
//! has no room for it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::format::tfa::{TotpKey, UserFactors};
use crate::state_record::StateRecord;
use crate::store::{File, StateFile, Store};
use crate::{Result, Secret, limits};

/// Keys are known by a fingerprint, so that the file holds no secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct NodeState {
    /// The time at which each secret's last used step began; it outlasts a change of digits or period.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    totp_used: BTreeMap<String, u64>,
    /// The last codes that were accepted here, oldest first. Older releases drop them, and then count a repeat.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    known_codes: Vec<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    signature_counters: BTreeMap<String, u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) locked_until: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) lock: Option<NodeLock>,
}

fn record(user_id: &str) -> StateRecord<'_> {
    StateRecord { file: StateFile::Factors(user_id), remedy: "'pveauth user tfa unlock' starts it afresh" }
}

pub(super) fn fingerprint(bytes: &[u8]) -> String {
    data_encoding::HEXLOWER.encode(&Sha256::new_with_prefix("pveauth").chain_update(bytes).finalize()[..16])
}

fn fingerprint_of_code(key: &TotpKey, code: &Secret) -> String {
    fingerprint(Secret::new([code.bytes(), b":", key.secret.bytes()].concat()).bytes())
}

pub(super) fn start_of(key: &TotpKey, step: i64) -> u64 {
    u64::try_from(step).unwrap_or(0).saturating_mul(key.period)
}

/// Deleted keys would pile up, so a new one takes the place of the lowest number once there are many.
fn raise<T: Copy + Ord>(numbers: &mut BTreeMap<String, T>, key: String, number: T) {
    if numbers.len() >= limits::RECORDED_KEYS && !numbers.contains_key(&key) {
        let lowest = numbers.iter().min_by_key(|(_, number)| **number).map(|(key, _)| key.clone());
        numbers.remove(&lowest.unwrap_or_default());
    }
    let known = numbers.entry(key).or_insert(number);
    *known = number.max(*known);
}

impl NodeState {
    pub(super) fn load(store: &Store, user_id: &str) -> Result<Self> {
        record(user_id).load_json(store)
    }

    pub(super) fn save(&self, store: &Store, user_id: &str) -> Result<()> {
        record(user_id).save_json(store, self)
    }

    pub(super) fn unlocked(self) -> Self {
        Self { locked_until: None, lock: None, ..self }
    }

    /// Records a step that was used outside a login, as the code that confirms an enrolment is.
    pub fn record_totp(store: &Store, user_id: &str, key: &TotpKey, step: i64) -> Result<()> {
        let _lock = store.lock_failures(user_id)?;
        let mut state = Self::load(store, user_id)?;
        state.mark_used(key, step);
        state.save(store, user_id)
    }

    pub(super) fn last_step(&self, key: &TotpKey) -> Option<i64> {
        let used = self.totp_used.get(&fingerprint(key.secret.bytes()))?;
        Some((used / key.period.max(1)).try_into().unwrap_or(i64::MAX))
    }

    pub(super) fn mark_used(&mut self, key: &TotpKey, step: i64) {
        raise(&mut self.totp_used, fingerprint(key.secret.bytes()), start_of(key, step));
    }

    pub(super) fn knows_code(&self, key: &TotpKey, code: &Secret) -> bool {
        self.known_codes.contains(&fingerprint_of_code(key, code))
    }

    pub(super) fn note_code(&mut self, key: &TotpKey, code: &Secret) {
        self.known_codes.push(fingerprint_of_code(key, code));
        self.known_codes.drain(..self.known_codes.len().saturating_sub(limits::KNOWN_CODES));
    }

    pub(super) fn set_back(&mut self, key: &TotpKey, step: i64) {
        self.totp_used.insert(fingerprint(key.secret.bytes()), start_of(key, step));
    }

    /// The highest counter that the credential has signed here; 0 if none.
    pub fn signature_counter(&self, credential_id: &[u8]) -> u32 {
        self.signature_counters.get(&fingerprint(credential_id)).copied().unwrap_or(0)
    }

    pub fn raise_signature_counter(&mut self, credential_id: &[u8], counter: u32) {
        if counter > self.signature_counter(credential_id) {
            raise(&mut self.signature_counters, fingerprint(credential_id), counter);
        }
    }
}

/// What became of this node's last lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum NodeLock {
    Published,
    /// With the traces that openings had left by then.
    Unpublished(Openings),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Openings {
    pub last_unlock: String,
    pub spent_keys: usize,
}

impl Openings {
    pub(super) fn of(store: &Store, user_id: &str, stored: &UserFactors) -> Result<Self> {
        Ok(Self {
            last_unlock: store
                .load(File::LastUnlock(user_id), |id| Ok(String::from_utf8_lossy(id).into_owned()))?,
            spent_keys: stored
                .recovery
                .iter()
                .flat_map(|set| &set.entries)
                .filter(|key| key.is_none())
                .count(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_come_and_go_do_not_pile_up() {
        let mut node = NodeState::default();
        node.raise_signature_counter(b"kept", 500);
        (1..200u8).for_each(|key| node.raise_signature_counter(&[key], 1));
        assert_eq!(node.signature_counters.len(), limits::RECORDED_KEYS);
        assert_eq!([node.signature_counter(b"kept"), node.signature_counter(&[199])], [500, 1]);
    }
}

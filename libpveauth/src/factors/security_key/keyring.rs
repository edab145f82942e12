//! A user's keys, and the check of an answer against them.

use serde::Deserialize;
use serde_json::{Value, json};

use super::jobs::{CheckAssertion, Credential, Scope, Signed};
use super::{Challenge, bytes, settings};
use crate::factors::NodeState;
use crate::format::datacenter::Datacenter;
use crate::format::tfa::{self, UserFactors};
use crate::{Error, Result, Verdict, helper, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    WebAuthn,
    U2f,
}

#[derive(Debug)]
pub(super) struct Key {
    pub kind: Kind,
    pub scope: Scope,
    pub credential: Credential,
}

/// The enabled keys that can be checked; never empty.
#[derive(Debug)]
pub struct Keyring {
    pub(super) keys: Vec<Key>,
}

/// What a key signed.
#[derive(Debug)]
pub struct Answer {
    pub(super) signed: Signed,
    pub(super) source: Source,
}

#[derive(Debug)]
pub(super) enum Source {
    Browser {
        credential_id: Vec<u8>,
    },
    /// fido2-assert does not say which credential signed.
    Terminal,
}

impl Keyring {
    /// `None` for a user without an enabled key. An error says why none of the keys can be checked.
    pub fn new(
        datacenter: &Datacenter,
        factors: &UserFactors,
        page_origin: Option<&str>,
    ) -> Result<Option<Self>> {
        let webauthn = factors.webauthn.iter().filter(|entry| entry.enable).map(|entry| {
            let scope = settings::webauthn(datacenter, page_origin)?.scope;
            Ok(Key { kind: Kind::WebAuthn, scope, credential: read_payload(entry)? })
        });
        let u2f = factors.u2f.iter().filter(|entry| entry.enable).map(|entry| {
            let scope = settings::u2f(datacenter, page_origin)?;
            Ok(Key { kind: Kind::U2f, scope, credential: read_u2f_payload(entry)? })
        });
        let mut fault = None;
        let keys: Vec<_> =
            webauthn.chain(u2f).filter_map(|key| key.map_err(|error| fault = Some(error)).ok()).collect();
        if keys.is_empty() { fault.map_or(Ok(None), Err) } else { Ok(Some(Self { keys })) }
    }

    /// On success the key's counter in `node` has been raised, which must be saved before the login counts.
    pub fn check(
        &self,
        challenge: Challenge,
        answer: Answer,
        node: &mut NodeState,
        now: i64,
    ) -> Result<Verdict> {
        let rejected = |why: String| Ok(Verdict::Rejected(format!("wrong security-key answer: {why}")));
        let challenge = match challenge.redeem(now) {
            Ok(bytes) => bytes,
            Err(why) => return rejected(why),
        };
        let job = CheckAssertion { challenge, candidates: self.candidates(&answer), signed: answer.signed };
        let signer = match helper::run(&job, limits::NETWORK_LOGIN)? {
            Ok(signer) => signer,
            Err(why) => return rejected(why),
        };
        let (_, credential) =
            job.candidates.get(signer.candidate).ok_or_else(|| Error::unreachable("no such key"))?;

        let (counter, highest) =
            (signer.counter, credential.counter.max(node.signature_counter(&credential.id)));
        // Keys without a counter always send 0.
        if counter <= highest && highest != 0 {
            return rejected(format!(
                "its counter went back from {highest} to {counter}; is the key cloned?"
            ));
        }
        node.raise_signature_counter(&credential.id, counter);
        Ok(Verdict::Accepted)
    }

    fn candidates(&self, answer: &Answer) -> Vec<(Scope, Credential)> {
        let candidate = |key: &Key| {
            let scope = match &answer.source {
                Source::Browser { credential_id } => {
                    let fits = key.kind == Kind::U2f || matches!(answer.signed, Signed::WebAuthn { .. });
                    (fits && *credential_id == key.credential.id).then(|| key.scope.clone())
                }
                Source::Terminal => Some(settings::at_terminal(&key.scope)),
            };
            Some((scope?, key.credential.clone()))
        };
        self.keys.iter().filter_map(candidate).collect()
    }
}

pub(super) fn read_payload<'de, T: Deserialize<'de>>(entry: &'de tfa::Entry<tfa::Credential>) -> Result<T> {
    T::deserialize(&entry.entry).map_err(|_| malformed(entry))
}

fn malformed(entry: &tfa::Entry<tfa::Credential>) -> Error {
    Error::damaged(format_args!("the security key '{}' in priv/tfa.cfg is malformed", entry.id))
}

fn read_u2f_payload(entry: &tfa::Entry<tfa::Credential>) -> Result<Credential> {
    let field = |value: Option<&Value>| bytes::decode(value?.as_str()?);
    let handle = field(entry.entry.get("key").and_then(|key| key.get("keyHandle")));
    match (handle, field(entry.entry.get("public-key")).as_deref()) {
        (Some(id), Some([4, point @ ..])) if point.len() == 64 => {
            let key = json!({ "EC_EC2": { "curve": "SECP256R1", "x": point[..32], "y": point[32..] } });
            Ok(Credential { id, public_key: json!({ "type_": "ES256", "key": key }), counter: 0 })
        }
        _ => Err(malformed(entry)),
    }
}

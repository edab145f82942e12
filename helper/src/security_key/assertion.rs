//! The check of a login's answer.

use libpveauth::factors::security_key::bytes;
use libpveauth::factors::security_key::jobs::{CheckAssertion, Credential, Scope, Signed, Signer};
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};
use webauthn_rs_core::internals::AuthenticatorData;
use webauthn_rs_core::proto::{Authentication, COSEKey};

use super::{Checked, NOT_TOUCHED, WRONG_CHALLENGE, WRONG_ORIGIN, WRONG_SIGNATURE, reason, typed, verifier};

pub fn check(job: &CheckAssertion) -> Checked<Signer> {
    let mut refusal = String::from("the key is not one of this user's");
    for (candidate, (scope, credential)) in job.candidates.iter().enumerate() {
        let attempt = Attempt { challenge: &job.challenge, scope, credential };
        let outcome = match &job.signed {
            Signed::WebAuthn { client_data, authenticator_data, signature } => {
                attempt.webauthn(client_data, authenticator_data, signature)
            }
            Signed::U2f { client_data, signature_data } => attempt.u2f(client_data, signature_data),
        };
        match outcome {
            Ok(counter) => return Ok(Signer { candidate, counter }),
            Err(why) => refusal = why,
        }
    }
    Err(refusal)
}

/// Each check returns the key's signature counter.
struct Attempt<'a> {
    challenge: &'a [u8],
    scope: &'a Scope,
    credential: &'a Credential,
}

#[derive(Deserialize)]
struct U2fClientData {
    challenge: String,
    origin: String,
}

impl Attempt<'_> {
    fn webauthn(&self, client_data: &[u8], authenticator_data: &[u8], signature: &[u8]) -> Checked<u32> {
        // Releases 7 and 8 do not store the backup flags, so they must not decide a login.
        let flags = AuthenticatorData::<Authentication>::try_from(authenticator_data).map_err(reason)?;
        let state = typed(json!({
            "challenge": self.challenge,
            "policy": "discouraged",
            "allow_backup_eligible_upgrade": false,
            "credentials": [{
                "cred_id": self.credential.id,
                "cred": self.credential.public_key,
                "counter": 0,
                "user_verified": false,
                "backup_eligible": flags.backup_eligible,
                "backup_state": flags.backup_state,
                "registration_policy": "discouraged",
                "extensions": {},
                "attestation": { "data": "None", "metadata": "None" },
                "attestation_format": "none",
            }],
        }))?;
        let answer = typed(json!({
            "id": "",
            "rawId": self.credential.id,
            "type": "public-key",
            "response": {
                "clientDataJSON": client_data,
                "authenticatorData": authenticator_data,
                "signature": signature,
            },
        }))?;
        Ok(verifier(self.scope)?.authenticate_credential(&answer, &state).map_err(reason)?.counter())
    }

    fn u2f(&self, client_data: &[u8], signature_data: &[u8]) -> Checked<u32> {
        let client: U2fClientData =
            serde_json::from_slice(client_data).map_err(|_| "the client data is malformed")?;
        if client.challenge != bytes::encode(self.challenge) {
            return Err(WRONG_CHALLENGE.into());
        }
        if client.origin != self.scope.origin {
            return Err(WRONG_ORIGIN.into());
        }
        let (header, signature) = signature_data.split_first_chunk::<5>().ok_or(WRONG_SIGNATURE)?;
        let [presence, counter @ ..] = *header;
        if presence & 1 == 0 {
            return Err(NOT_TOUCHED.into());
        }
        let message = [&Sha256::digest(&self.scope.id)[..], header, &Sha256::digest(client_data)].concat();
        let key: COSEKey = typed(self.credential.public_key.clone())?;
        if !key.verify_signature(signature, &message).map_err(reason)? {
            return Err(WRONG_SIGNATURE.into());
        }
        Ok(u32::from_be_bytes(counter))
    }
}

//! The check of a new WebAuthn credential.

use libpveauth::factors::security_key::jobs::{CheckRegistration, Credential};
use serde_json::json;
use webauthn_rs_core::proto::COSEKeyType;

use super::{Checked, reason, typed, verifier};

pub fn check(job: &CheckRegistration) -> Checked<Credential> {
    let state = typed(json!({
        "challenge": job.challenge,
        "policy": "discouraged",
        "exclude_credentials": [],
        "credential_algorithms": ["ES256", "RS256"],
        "require_resident_key": false,
        "extensions": {},
        "allow_synchronised_authenticators": true,
    }))?;
    let answer = typed(json!({
        "id": "",
        "rawId": "",
        "type": "public-key",
        "response": { "clientDataJSON": job.client_data, "attestationObject": job.attestation_object },
    }))?;
    let made = verifier(&job.scope)?.register_credential(&answer, &state, None).map_err(reason)?;

    // The crate would write bytes as base64, for which releases 7 and 8 refuse the whole of tfa.cfg.
    let key = match &made.cred.key {
        COSEKeyType::EC_EC2(point) if point.x.len() == 32 => {
            json!({ "EC_EC2": { "curve": point.curve, "x": point.x.as_slice(), "y": point.y.as_slice() } })
        }
        COSEKeyType::RSA(rsa) => json!({ "RSA": { "n": rsa.n.as_slice(), "e": rsa.e } }),
        _ => return Err("the key is neither P-256 nor RSA".into()),
    };
    let public_key = json!({ "type_": made.cred.type_, "key": key });
    Ok(Credential { id: made.cred_id.to_vec(), public_key, counter: made.counter })
}

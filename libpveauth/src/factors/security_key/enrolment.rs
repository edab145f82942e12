//! Making a new WebAuthn credential, in a browser or with fido2-cred.

use data_encoding::BASE64;
use serde::Deserialize;
use serde_json::{Value, json};

use super::browser::{self, Bytes};
use super::jobs::{CheckRegistration, Credential};
use super::keyring::read_payload;
use super::settings::{self, RelyingParty};
use super::{Challenge, bytes, terminal};
use crate::format::datacenter::Datacenter;
use crate::format::tfa::{self, UserFactors};
use crate::{Error, Result, Secret, helper, limits};

const ES256: i32 = -7;
const RS256: i32 = -257;
/// The CBOR of `{"fmt": "none", "attStmt": {}, "authData": …}` up to the last value.
const WITHOUT_ATTESTATION: &[u8] = b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData";

/// An enrolment that waits for the key's answer.
#[derive(Debug)]
pub struct Enrolment {
    party: RelyingParty,
    pub user_id: String,
    description: String,
    user_handle: Vec<u8>,
    enrolled: Vec<Vec<u8>>,
    challenge: Challenge,
}

/// The key's answer.
#[derive(Clone, Copy, Debug)]
pub enum Registration<'a> {
    /// The JSON of a `PublicKeyCredential`.
    Browser(&'a str),
    /// The output of [`Enrolment::terminal_command`].
    Pasted(&'a str),
}

#[derive(Deserialize)]
struct Reply {
    response: Attestation,
}

#[derive(Deserialize)]
struct Attestation {
    #[serde(rename = "clientDataJSON")]
    client_data: Bytes,
    #[serde(rename = "attestationObject")]
    object: Bytes,
}

impl Enrolment {
    pub fn begin(
        datacenter: &Datacenter,
        user_id: &str,
        description: &str,
        factors: &UserFactors,
        page_origin: Option<&str>,
        now: i64,
    ) -> Result<Self> {
        Ok(Self {
            party: settings::webauthn(datacenter, page_origin)?,
            user_id: user_id.into(),
            description: description.into(),
            user_handle: Secret::random(16)?.bytes().to_vec(),
            enrolled: enrolled(factors).collect(),
            challenge: Challenge::new(now)?,
        })
    }

    /// `publicKey` is for `navigator.credentials.create`.
    pub fn browser_options(&self) -> Value {
        json!({ "publicKey": {
            "rp": { "name": self.party.name, "id": self.party.scope.id },
            "user": { "id": bytes::encode(&self.user_handle), "name": self.user_id, "displayName": self.user_id },
            "challenge": self.challenge.text(),
            "pubKeyCredParams": ([ES256, RS256].map(|alg| json!({ "type": "public-key", "alg": alg }))),
            "timeout": browser::TIMEOUT_MILLISECONDS,
            "excludeCredentials": Value::from_iter(self.enrolled.iter().map(|id| browser::descriptor(id))),
            "authenticatorSelection": { "residentKey": "discouraged", "userVerification": "discouraged" },
            "attestation": "none",
        } })
    }

    /// One line for a POSIX shell. It leaves out the maker's certificate, which is long and not checked.
    pub fn terminal_command(&self) -> String {
        let hash = terminal::hash(&terminal::client_data("create", &self.challenge));
        // The name is only a label, so what a shell might misread is dropped rather than quoted.
        let name = self.user_id.replace(|c: char| !c.is_ascii_alphanumeric() && !"@._-".contains(c), "_");
        let (party, handle) = (&self.party.scope.id, BASE64.encode(&self.user_handle));
        let make = format!("fido2-cred -M {}", terminal::DEVICE);
        format!(r"printf '%s\n' {hash} '{party}' {name} {handle} | {make} | sed -n 1,4p | xargs")
    }

    /// Checks the answer, and returns the entry for tfa.cfg.
    pub fn finish(self, answer: Registration<'_>, now: i64) -> Result<tfa::Entry<tfa::Credential>> {
        let refused = |why: &str| Error::invalid(format_args!("the key was not enrolled: {why}"));
        let (scope, Attestation { client_data, object }) = match answer {
            Registration::Browser(json) => (self.party.scope, browser::parse::<Reply>(json)?.response),
            Registration::Pasted(line) => {
                (settings::at_terminal(&self.party.scope), self.read_paste(line).map_err(refused)?)
            }
        };
        let challenge = self.challenge.redeem(now).map_err(|why| refused(&why))?;
        let job =
            CheckRegistration { challenge, scope, client_data: client_data.0, attestation_object: object.0 };
        let credential = helper::run(&job, limits::NETWORK_LOGIN)?.map_err(|why| refused(&why))?;
        if !limits::CREDENTIAL_ID_BYTES.contains(&credential.id.len()) {
            return Err(refused("a credential id has 16 to 1023 bytes"));
        }
        if self.enrolled.contains(&credential.id) {
            return Err(Error::exists("the credential", bytes::encode(&credential.id)));
        }
        let payload = serde_json::to_value(credential).and_then(serde_json::from_value);
        tfa::Entry::new(payload.map_err(Error::invalid)?, &self.description, now)
    }

    fn read_paste(&self, line: &str) -> Result<Attestation, &'static str> {
        const UNREADABLE: &str = "that is not the line that the command prints";
        let [hash, _party, _format, data, ..] = terminal::fields(line)[..] else { return Err(UNREADABLE) };
        let data = bytes::decode(data).filter(|data| terminal::unwrap_byte_string(data).is_some());
        let object = [WITHOUT_ATTESTATION, &data.ok_or(UNREADABLE)?].concat();
        let client_data = terminal::client_data("create", &self.challenge);
        if hash != terminal::hash(&client_data) {
            return Err("that line comes from the command of another enrolment");
        }
        Ok(Attestation { client_data: Bytes(client_data), object: Bytes(object) })
    }
}

fn enrolled(factors: &UserFactors) -> impl Iterator<Item = Vec<u8>> {
    factors.webauthn.iter().filter_map(|entry| Some(read_payload::<Credential>(entry).ok()?.id))
}

//! The JSON that browsers take and give at a login.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::jobs::Signed;
use super::keyring::{Kind, Source};
use super::{Answer, Challenge, Keyring, LIFETIME_SECONDS, bytes};
use crate::{Error, Result, limits};

pub const TIMEOUT_MILLISECONDS: i64 = LIFETIME_SECONDS * 1000;

#[derive(Deserialize)]
pub struct Bytes(#[serde(deserialize_with = "bytes::deserialize")] pub Vec<u8>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected the JSON of a PublicKeyCredential or of a U2F SignResponse")]
enum Reply {
    WebAuthn {
        id: Bytes,
        response: Assertion,
    },
    #[serde(rename_all = "camelCase")]
    U2f {
        key_handle: Bytes,
        client_data: Bytes,
        signature_data: Bytes,
    },
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Assertion {
    #[serde(rename = "clientDataJSON")]
    client_data: Bytes,
    authenticator_data: Bytes,
    signature: Bytes,
}

impl Keyring {
    /// `publicKey` is for `navigator.credentials.get`, and covers U2F keys through the `appid` extension.
    /// `u2f`, present if the user has such a key, is for the older `u2f.sign`.
    pub fn browser_options(&self, challenge: &Challenge) -> Value {
        let of_kind = |kind| self.keys.iter().filter(move |key| key.kind == kind);
        let mut options = Map::new();
        let mut request = json!({
            "challenge": challenge.text(),
            "timeout": TIMEOUT_MILLISECONDS,
            "userVerification": "discouraged",
            "allowCredentials": Value::from_iter(self.keys.iter().map(|key| descriptor(&key.credential.id))),
        });
        if let Some(key) = of_kind(Kind::WebAuthn).next() {
            request["rpId"] = json!(key.scope.id);
        }
        if let Some(key) = of_kind(Kind::U2f).next() {
            request["extensions"] = json!({ "appid": key.scope.id });
            let registered = of_kind(Kind::U2f)
                .map(|key| json!({ "version": "U2F_V2", "keyHandle": bytes::encode(&key.credential.id) }));
            let sign_request = json!({
                "appId": key.scope.id,
                "challenge": challenge.text(),
                "registeredKeys": Value::from_iter(registered),
            });
            options.insert("u2f".into(), sign_request);
        }
        options.insert("publicKey".into(), request);
        options.into()
    }
}

impl Answer {
    /// Also takes the `webauthn:` or `u2f:` that Proxmox's web interface puts in front.
    pub fn from_browser(json: &str) -> Result<Self> {
        let json = json.strip_prefix("webauthn:").or_else(|| json.strip_prefix("u2f:")).unwrap_or(json);
        let (Bytes(credential_id), signed) = match parse(json)? {
            Reply::WebAuthn { id, response: Assertion { client_data, authenticator_data, signature } } => {
                let (client_data, authenticator_data) = (client_data.0, authenticator_data.0);
                (id, Signed::WebAuthn { client_data, authenticator_data, signature: signature.0 })
            }
            Reply::U2f { key_handle, client_data, signature_data } => {
                (key_handle, Signed::U2f { client_data: client_data.0, signature_data: signature_data.0 })
            }
        };
        Ok(Self { signed, source: Source::Browser { credential_id } })
    }
}

pub fn descriptor(credential_id: &[u8]) -> Value {
    json!({ "type": "public-key", "id": bytes::encode(credential_id) })
}

pub fn parse<T: DeserializeOwned>(json: &str) -> Result<T> {
    if json.len() > limits::BROWSER_ANSWER_BYTES {
        return Err(Error::limit(format_args!(
            "a browser's answer has at most {} KiB",
            limits::BROWSER_ANSWER_BYTES >> 10
        )));
    }
    serde_json::from_str(json).map_err(|cause| Error::invalid(format_args!("the browser's answer: {cause}")))
}

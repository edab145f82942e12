//! Bytes as browsers, libfido2 and the Proxmox releases spell them.

use data_encoding::BASE64URL_NOPAD;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

pub(super) use crate::format::tfa::decode_any_base64 as decode;

/// The form in a browser's JSON.
pub fn encode(bytes: &[u8]) -> String {
    BASE64URL_NOPAD.encode(bytes)
}

/// Reads base64 or an array of numbers.
pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected base64 or an array of bytes")]
    enum Spelling {
        Array(Vec<u8>),
        Text(String),
    }
    match Spelling::deserialize(deserializer)? {
        Spelling::Array(bytes) => Ok(bytes),
        Spelling::Text(text) => decode(&text).ok_or_else(|| D::Error::custom("invalid base64")),
    }
}

//! Commands for libfido2's tools, and the lines that people paste back.
//!
//! The tools sign a hash that they are given. We play the browser's part: make the client data, show
//! its hash, and check the answer as any other.

use data_encoding::BASE64;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::jobs::Signed;
use super::keyring::Source;
use super::settings::TERMINAL_ORIGIN;
use super::{Answer, Challenge, Keyring, bytes};

/// The first key that is plugged in. Paths on macOS hold a colon.
pub const DEVICE: &str = r#""$(fido2-token -L | sed 's/: .*//;q')""#;
const SHORTEST_AUTHENTICATOR_DATA: usize = 37;

/// `ceremony` is `get` or `create`.
pub fn client_data(ceremony: &str, challenge: &Challenge) -> Vec<u8> {
    let kind = format!("webauthn.{ceremony}");
    json!({ "type": kind, "challenge": challenge.text(), "origin": TERMINAL_ORIGIN }).to_string().into_bytes()
}

pub fn hash(client_data: &[u8]) -> String {
    BASE64.encode(&Sha256::digest(client_data))
}

/// The tools print one field a line; the commands join them with spaces.
pub fn fields(line: &str) -> Vec<&str> {
    line.split(|c: char| c.is_whitespace() || c == ',').filter(|field| !field.is_empty()).collect()
}

/// The tools print authenticator data as a CBOR byte string.
pub fn unwrap_byte_string(cbor: &[u8]) -> Option<&[u8]> {
    let (length, data) = match cbor {
        [0x58, length, data @ ..] => (u16::from(*length), data),
        [0x59, high, low, data @ ..] => (u16::from_be_bytes([*high, *low]), data),
        _ => return None,
    };
    (data.len() == usize::from(length) && data.len() >= SHORTEST_AUTHENTICATOR_DATA).then_some(data)
}

impl Keyring {
    /// One line for a POSIX shell. With several keys it tries each until one is found on the device.
    ///
    /// fido2-assert asks for a PIN only if told to, and a key that wants one may just deny that it knows us. So
    /// there is a second round, with the PIN.
    pub fn terminal_command(&self, challenge: &Challenge) -> String {
        let hash = hash(&client_data("get", challenge));
        let sign = format!("fido2-assert -G -p -t pin=$p {DEVICE}");
        let keys: Vec<_> =
            self.keys.iter().map(|key| (&key.scope.id, BASE64.encode(&key.credential.id))).collect();
        let round = if let [(scope, id)] = keys.as_slice() {
            format!(r"printf '%s\n' {hash} '{scope}' {id} | {sign} && break")
        } else {
            let keys: Vec<_> = keys.iter().map(|(scope, id)| format!("'{scope} {id}'")).collect();
            let keys = keys.join(" ");
            format!(r#"for k in {keys}; do echo {hash} "$k" | tr ' ' '\n' | {sign} && break 2; done"#)
        };
        format!("for p in false true; do {round}; done | xargs")
    }
}

impl Answer {
    /// `None` unless `line` has the form of fido2-assert's output: the hash and the relying party, which
    /// may be left out as they prove nothing, then the authenticator data and the signature.
    pub fn from_paste(line: &str, challenge: &Challenge) -> Option<Self> {
        let (data, signature) = match fields(line)[..] {
            [data, signature] | [_, _, data, signature, ..] => {
                (bytes::decode(data)?, bytes::decode(signature)?)
            }
            _ => return None,
        };
        let authenticator_data = unwrap_byte_string(&data)?.to_vec();
        let signed =
            Signed::WebAuthn { client_data: client_data("get", challenge), authenticator_data, signature };
        Some(Self { signed, source: Source::Terminal })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_recognised(line: &str) -> bool {
        Answer::from_paste(line, &Challenge::new(0).unwrap()).is_some()
    }

    #[test]
    fn a_paste_is_told_from_other_factors() {
        let data = BASE64.encode(&[&[0x58, 37][..], &[0; 37]].concat());
        assert!(is_recognised(&format!(" aGFzaA== https://a.org:8006 {data} c2ln\r")));
        assert!(is_recognised(&format!("{data},c2ln")));
        let cut_short = format!("aGFzaA== a.org {} c2ln", &data[..48]);
        for other in ["", "123456", "1234 5678", "1a2b 3c4d 5e6f 7a8b", &"c".repeat(44), &data, &cut_short] {
            assert!(!is_recognised(other), "{other}");
        }
    }
}

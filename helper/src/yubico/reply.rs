//! Signatures, and the judging of a server's reply. Pure, so that a fuzz target can include this file.

use std::collections::BTreeMap;

use data_encoding::BASE64;
use hmac::{Hmac, KeyInit, Mac};
use libpveauth::{Error, Result, Secret, Verdict, limits};
use sha1::Sha1;

/// Any other status but `OK` is trouble at the server or with the account, and no fault of the user's.
const REFUSALS: [&str; 3] = ["BAD_OTP", "REPLAYED_OTP", "REPLAYED_REQUEST"];

/// Sorted by name, as a signature needs them.
pub type Pairs<'a> = BTreeMap<&'a str, &'a str>;

pub fn judge(body: &str, key: &Secret, otp: &str, nonce: &str) -> Result<Verdict> {
    let reply = Reply::read(body)?;
    reply.check_is_verdict()?;
    let Reply { status, pairs, .. } = &reply;
    // A server refuses a malformed OTP before it has looked the key up.
    let fault = if status != "OK"
        && (reply.is_signed_with(key)? || reply.is_signed_with(&Secret::default())?)
    {
        format!("the Yubico server refused the OTP: {status}")
    } else if !reply.is_signed_with(key)? {
        format!(
            "the Yubico reply (status {status}) has a wrong signature: forged, or the realm's id or key is wrong"
        )
    } else if pairs.get("nonce") != Some(&nonce) {
        "the Yubico reply has the nonce of another request: replayed".to_owned()
    } else if !pairs.get("otp").is_some_and(|echoed| echoed.eq_ignore_ascii_case(otp)) {
        "the Yubico reply is about another OTP".to_owned()
    } else {
        return Ok(Verdict::Accepted);
    };
    Ok(Verdict::Rejected(fault))
}

pub struct Reply<'a> {
    /// Fit for a log line.
    pub status: String,
    pairs: Pairs<'a>,
    signature: Vec<u8>,
    /// With an `&` inside a value, the signed text of a refusal could be cut up anew to read `status=OK`.
    is_ambiguous: bool,
}

impl<'a> Reply<'a> {
    pub fn read(body: &'a str) -> Result<Self> {
        let lines = body.lines().filter_map(|line| line.split_once('='));
        let mut pairs: Pairs = lines.map(|(name, value)| (name.trim(), value.trim())).collect();
        let signature =
            pairs.remove("h").and_then(|text| BASE64.decode(text.as_bytes()).ok()).unwrap_or_default();
        let status = pairs.get("status").ok_or_else(|| Error::unreachable("the reply has no status"))?;
        let status = status
            .chars()
            .take(limits::QUOTED_YUBICO_STATUS_CHARACTERS)
            .flat_map(char::escape_default)
            .collect();
        Ok(Self { status, pairs, signature, is_ambiguous: body.contains('&') })
    }

    pub fn is_signed_with(&self, key: &Secret) -> Result<bool> {
        Ok(!self.is_ambiguous && mac(key, &join(&self.pairs))?.verify_slice(&self.signature).is_ok())
    }

    /// Fails for a status that says nothing about the OTP, however it is signed: a server that cannot reach its
    /// database, or does not know our id, has no key to sign with. Forging one gains no more than cutting the line.
    pub fn check_is_verdict(&self) -> Result<()> {
        let meaning = match self.status.as_str() {
            status if status == "OK" || REFUSALS.contains(&status) => return Ok(()),
            "NO_SUCH_CLIENT" => "the server does not know the realm's id",
            "BAD_SIGNATURE" => "the realm's key is not that of its id",
            "OPERATION_NOT_ALLOWED" => "the realm's id may not check OTPs",
            "MISSING_PARAMETER" => "the server cannot read the request; check the realm's id and url",
            _ => "the server is in trouble",
        };
        Err(Error::unreachable(format_args!("status {}: {meaning}", self.status)))
    }
}

pub fn join(pairs: &Pairs) -> String {
    Vec::from_iter(pairs.iter().map(|(name, value)| format!("{name}={value}"))).join("&")
}

pub fn sign(key: &Secret, text: &str) -> Result<String> {
    Ok(BASE64.encode(&mac(key, text)?.finalize().into_bytes()))
}

fn mac(key: &Secret, text: &str) -> Result<Hmac<Sha1>> {
    Ok(Hmac::new_from_slice(key.bytes()).map_err(Error::invalid)?.chain_update(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    const OTP: &str = "vvcccccccccbhjklnrtuvcbdefghijklnrtuvcbdefgh";
    const NONCE: &str = "00112233445566778899aabbccddeeff00112233";

    fn key() -> Secret {
        Secret::new("12345678901234567890")
    }

    fn signed_reply() -> String {
        let pairs =
            Pairs::from([("nonce", NONCE), ("otp", OTP), ("status", "OK"), ("t", "2026-01-01T00:00:00Z0")]);
        let signature = sign(&key(), &join(&pairs)).unwrap();
        format!("h={signature}\r\n{}\r\n\r\n", join(&pairs).replace('&', "\r\n"))
    }

    #[test]
    fn a_reply_is_accepted_only_for_its_own_request() {
        let accepted = |key, otp, nonce| judge(&signed_reply(), key, otp, nonce) == Ok(Verdict::Accepted);
        let (key, other_key) = (key(), Secret::new("another key"));
        assert!(accepted(&key, OTP, NONCE));
        assert!(!accepted(&other_key, OTP, NONCE));
        assert!(!accepted(&key, &OTP[1..], NONCE));
        assert!(!accepted(&key, OTP, &NONCE[1..]));
    }

    #[test]
    fn a_signed_refusal_cannot_be_cut_up_into_an_acceptance() {
        let signed = format!("nonce={NONCE}&otp={OTP}&status=OK&t=&status=BAD_OTP");
        let signature = sign(&key(), &signed).unwrap();
        let reply = format!("h={signature}\n{}", signed.replacen('&', "\n", 3));
        assert!(matches!(judge(&reply, &key(), OTP, NONCE), Ok(Verdict::Rejected(_))));
    }

    #[test]
    fn an_empty_key_signs_no_acceptance() {
        let pairs = Pairs::from([("nonce", NONCE), ("otp", OTP), ("status", "OK")]);
        let signature = sign(&Secret::default(), &join(&pairs)).unwrap();
        let reply = format!("h={signature}\n{}", join(&pairs).replace('&', "\n"));
        assert!(matches!(judge(&reply, &key(), OTP, NONCE), Ok(Verdict::Rejected(_))));
    }

    #[test]
    fn no_change_of_one_character_is_accepted() {
        let reply = signed_reply();
        for (index, _) in reply.char_indices().filter(|(_, c)| c.is_ascii_graphic()) {
            for replacement in ["", "!", "é", "=="] {
                let mut changed = reply.clone();
                changed.replace_range(index..=index, replacement);
                assert_ne!(judge(&changed, &key(), OTP, NONCE), Ok(Verdict::Accepted), "{changed}");
            }
        }
    }
}

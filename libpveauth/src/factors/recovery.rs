//! Recovery keys: sets of ten, each key good once.

use data_encoding::HEXLOWER;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::Evidence;
use crate::format::tfa::Recovery;
use crate::{Error, Result, Secret, Verdict};

/// Four groups of four hex digits, with hyphens.
pub const KEY_LEN: usize = 19;
pub(crate) const HEX_DIGITS: usize = 16;
const KEYS_IN_A_SET: usize = 10;

pub fn has_shape(answer: &[u8]) -> bool {
    let fits = |(at, byte): (usize, &u8)| if at % 5 == 4 { *byte == b'-' } else { byte.is_ascii_hexdigit() };
    answer.len() == KEY_LEN && answer.iter().enumerate().all(fits)
}

/// A key in any letter case, with or without its hyphens, as it was made.
pub(super) fn respelt(typed: &[u8]) -> Option<Secret> {
    let digits = || typed.iter().filter(|&&byte| byte != b'-');
    if digits().count() != HEX_DIGITS || !digits().all(u8::is_ascii_hexdigit) {
        return None;
    }
    let mut key = Zeroizing::new([b'-'; KEY_LEN]);
    digits().enumerate().for_each(|(at, digit)| key[at + at / 4] = digit.to_ascii_lowercase());
    Some(Secret::new(&key[..]))
}

/// A new set, and its keys, which are shown once and stored nowhere.
pub fn generate(now: i64) -> Result<(Recovery, Vec<Zeroizing<String>>)> {
    let random_hex = || Ok::<_, Error>(Zeroizing::new(HEXLOWER.encode(Secret::random(8)?.bytes())));
    let mut set = Recovery { secret: random_hex()?, entries: Vec::new(), created: now };
    let mut keys = Vec::new();
    for _ in 0..KEYS_IN_A_SET {
        let hex = random_hex()?;
        let key = Zeroizing::new([&hex[..4], &hex[4..8], &hex[8..12], &hex[12..]].join("-"));
        set.entries.push(Some(digest(&set, key.as_bytes())?));
        keys.push(key);
    }
    Ok((set, keys))
}

/// Proxmox keys the HMAC with the secret's characters, not with the bytes that they spell.
fn digest(set: &Recovery, key: &[u8]) -> Result<String> {
    let mac = Hmac::<Sha256>::new_from_slice(set.secret.as_bytes()).map_err(Error::invalid)?;
    Ok(HEXLOWER.encode(&mac.chain_update(key).finalize().into_bytes()))
}

/// A right key is struck from the set.
pub(super) fn check(evidence: &mut Evidence<'_>, key: &Secret) -> Result<Verdict> {
    if let Some(set) = &mut evidence.stored.recovery {
        let digest = Secret::new(digest(set, key.bytes())?);
        let is_match =
            |entry: &&mut Option<String>| entry.as_ref().is_some_and(|hex| digest.matches(hex.as_bytes()));
        if let Some(entry) = set.entries.iter_mut().find(is_match) {
            *entry = None;
            return Ok(Verdict::Accepted);
        }
    }
    Ok(Verdict::Rejected("wrong or already used recovery key".into()))
}

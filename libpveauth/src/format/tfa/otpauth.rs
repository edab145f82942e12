//! TOTP keys: `otpauth://` URIs, and the older notations for a bare secret.
//!
//! totp-rs has a URI parser, but it refuses forms that Proxmox stores, such as padded or lower-case secrets.

use std::fmt::Write;

use data_encoding::{BASE32_NOPAD, Encoding, HEXLOWER_PERMISSIVE};
use once_cell::race::OnceBox;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use zeroize::Zeroizing;

use crate::{Error, Result, Secret, qr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Sha1,
    Sha256,
    Sha512,
}

impl Algorithm {
    pub fn named(name: &str) -> Option<Self> {
        [Self::Sha1, Self::Sha256, Self::Sha512]
            .into_iter()
            .find(|known| name.eq_ignore_ascii_case(known.name()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
            Self::Sha512 => "SHA512",
        }
    }
}

/// `digits` and `period` are kept as found, even where no code can match them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TotpKey {
    pub secret: Secret,
    pub algorithm: Algorithm,
    pub digits: u8,
    pub period: u64,
    /// Empty for none.
    pub issuer: String,
    pub account: String,
}

impl TotpKey {
    /// With the defaults: SHA1, 6 digits, 30 seconds.
    pub fn new(secret: Secret, issuer: &str, account: &str) -> Self {
        Self {
            secret,
            algorithm: Algorithm::Sha1,
            digits: 6,
            period: 30,
            issuer: issuer.into(),
            account: account.into(),
        }
    }

    pub fn from_uri(uri: &str) -> Result<Self> {
        let bad = |why: &str| Error::invalid(format_args!("a TOTP URI {why}"));
        let unescape = |text| percent_decode_str(text).decode_utf8_lossy();
        let rest =
            uri.strip_prefix("otpauth://totp/").ok_or_else(|| bad("does not start with otpauth://totp/"))?;
        let (label, query) = rest.split_once('?').ok_or_else(|| bad("has no parameters"))?;
        let (issuer, account) = label.split_once(':').unwrap_or(("", label));
        let mut key = Self::new(Secret::default(), &unescape(issuer), &unescape(account));
        for parameter in query.split('&') {
            let (name, value) =
                parameter.split_once('=').ok_or_else(|| bad("has a parameter without a value"))?;
            let value = unescape(value);
            match name {
                "secret" => {
                    key.secret =
                        decode_base32(&value).ok_or_else(|| bad("has a secret that is not Base32"))?
                }
                "digits" => key.digits = value.parse().map_err(|_| bad("has bad digits"))?,
                "period" => key.period = value.parse().map_err(|_| bad("has a bad period"))?,
                "algorithm" => {
                    key.algorithm = Algorithm::named(&value).ok_or_else(|| bad("has an unknown algorithm"))?
                }
                "issuer" => key.issuer = value.into_owned(),
                _ => return Err(bad("has an unknown parameter")),
            }
        }
        if key.secret.is_empty() {
            return Err(bad("has no secret"));
        }
        Ok(key)
    }

    /// The one form that every release reads.
    pub fn to_uri(&self) -> Zeroizing<String> {
        let issuer = percent_encode(self.issuer.as_bytes(), NON_ALPHANUMERIC);
        let account = percent_encode(self.account.as_bytes(), NON_ALPHANUMERIC);
        let colon = if self.issuer.is_empty() { "" } else { ":" };
        let (secret, algorithm) = (self.secret_base32(), self.algorithm.name());
        let mut uri = Zeroizing::new(String::with_capacity(512));
        let _ = write!(uri, "otpauth://totp/{issuer}{colon}{account}?secret={}", *secret);
        let _ = write!(uri, "&digits={}&algorithm={algorithm}&period={}", self.digits, self.period);
        if !self.issuer.is_empty() {
            let _ = write!(uri, "&issuer={issuer}");
        }
        uri
    }

    /// A QR code for an authenticator app, and the lines for one that cannot scan.
    pub fn for_a_person(&self) -> Result<Zeroizing<String>> {
        let uri = self.to_uri();
        let picture = Zeroizing::new(qr::render(&uri)?);
        Ok(Zeroizing::new([&picture, "\nSecret: ", &self.secret_base32(), "\nURI: ", &uri, "\n"].concat()))
    }

    pub fn secret_base32(&self) -> Zeroizing<String> {
        Zeroizing::new(BASE32_NOPAD.encode(self.secret.bytes()))
    }
}

/// Either case, padding optional, and spare bits at the end ignored as authenticator apps do.
pub fn decode_base32(text: &str) -> Option<Secret> {
    // Without a lock, which a forked child could inherit held.
    static LENIENT: OnceBox<Option<Encoding>> = OnceBox::new();
    let lenient = LENIENT.get_or_init(|| {
        let mut specification = BASE32_NOPAD.specification();
        specification.check_trailing_bits = false;
        specification.translate.from.extend('a'..='z');
        specification.translate.to.extend('A'..='Z');
        Box::new(specification.encoding().ok())
    });
    let text = text.trim_end_matches('=').as_bytes();
    // A last character that completes no byte adds nothing.
    let spare = usize::from(matches!(text.len() % 8, 1 | 3 | 6) && text.last()?.is_ascii_alphanumeric());
    let bytes = lenient.as_ref()?.decode(&text[..text.len() - spare]).ok()?;
    (!bytes.is_empty()).then(|| Secret::new(bytes))
}

/// A secret as user.cfg and the line format of tfa.cfg hold it.
pub fn decode_old_secret(text: &str) -> Option<Secret> {
    let hex = |digits: &str| HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok().map(Secret::new);
    let secret = match (text.strip_prefix("v2-0x"), text.strip_prefix("v2-"), text.len()) {
        (Some(digits), _, _) => hex(digits),
        (_, Some(base32), _) => decode_base32(base32),
        (_, _, 16) => decode_base32(text),
        (_, _, 40) => hex(text),
        _ => None,
    };
    secret.filter(|secret| !secret.is_empty())
}

//! Public keys that take several lines: RFC 4716, which PuTTYgen saves, and PEM.

use rsa::pkcs1::RsaPublicKeyRef;
use rsa::pkcs8::SubjectPublicKeyInfoRef;
use rsa::pkcs8::der::Decode;
use ssh_key::public::{EcdsaPublicKey, Ed25519PublicKey, KeyData, RsaPublicKey};
use ssh_key::{Mpint, PublicKey};

use crate::{Error, Result};

const RSA: &str = "1.2.840.113549.1.1.1";
const ED25519: &str = "1.3.101.112";
const ELLIPTIC: &str = "1.2.840.10045.2.1";
/// P-256, P-384 and P-521. A point on another curve can have the same length.
const CURVES: [&str; 3] = ["1.2.840.10045.3.1.7", "1.3.132.0.34", "1.3.132.0.35"];

/// The label in a line such as `-----BEGIN PUBLIC KEY-----`, where `word` is `BEGIN`.
pub(super) fn label<'a>(line: &'a str, word: &str) -> Option<&'a str> {
    line.strip_prefix("----")?.trim_matches(['-', ' ']).strip_prefix(word)?.strip_prefix(' ')
}

/// Reads the `lines` that follow the first of a block, up to its last. Gives the key and its comment.
pub(super) fn read<'a>(kind: &str, lines: &mut impl Iterator<Item = &'a str>) -> Result<(PublicKey, String)> {
    let (mut comment, mut base64) = (String::new(), String::new());
    loop {
        let line = lines.next().ok_or_else(|| {
            Error::invalid(
                "the key has no END line of its own; it is cut short, or its last line end is missing",
            )
        })?;
        if label(line, "END") == Some(kind) {
            break;
        }
        match line.split_once(':') {
            Some((tag, value)) if tag.eq_ignore_ascii_case("comment") => comment = continued(value, lines),
            Some((_, value)) => drop(continued(value, lines)),
            None => base64 += line,
        }
    }
    let decode: fn(&[u8]) -> Option<PublicKey> = match kind {
        "SSH2 PUBLIC KEY" => |bytes| PublicKey::from_bytes(bytes).ok(),
        "RSA PUBLIC KEY" => |der| from_pkcs1(der).map(PublicKey::from),
        "PUBLIC KEY" => |der| from_spki(der).map(PublicKey::from),
        _ => return Err(Error::invalid("this block is no public key; give the file that ends in .pub")),
    };
    let key = data_encoding::BASE64.decode(base64.as_bytes()).ok().and_then(|bytes| decode(&bytes));
    Ok((
        key.ok_or_else(|| Error::invalid("the key is damaged, or of a type that OpenSSH does not take"))?,
        comment,
    ))
}

/// The value of a header, which a backslash continues on the next line.
fn continued<'a>(start: &str, lines: &mut impl Iterator<Item = &'a str>) -> String {
    let mut value = start.trim().to_owned();
    while value.ends_with('\\') {
        value.pop();
        value += lines.next().unwrap_or_default();
    }
    value.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(&value).to_owned()
}

fn from_pkcs1(der: &[u8]) -> Option<KeyData> {
    let key = RsaPublicKeyRef::from_der(der).ok()?;
    let [e, n] = [key.public_exponent, key.modulus].map(|part| Mpint::from_bytes(part.as_bytes()).ok());
    RsaPublicKey::new(e?, n?).ok().map(KeyData::from)
}

fn from_spki(der: &[u8]) -> Option<KeyData> {
    let found = SubjectPublicKeyInfoRef::from_der(der).ok()?;
    let bytes = found.subject_public_key.as_bytes()?;
    match found.algorithm.oid.to_string().as_str() {
        RSA => from_pkcs1(bytes),
        ED25519 => Ed25519PublicKey::try_from(bytes).ok().map(KeyData::from),
        ELLIPTIC if CURVES.contains(&found.algorithm.parameters_oid().ok()?.to_string().as_str()) => {
            EcdsaPublicKey::from_sec1_bytes(bytes).ok().map(KeyData::from)
        }
        _ => None,
    }
}

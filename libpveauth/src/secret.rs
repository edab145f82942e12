//! Passwords, codes and keys, and the verdict on one.

use std::fmt;

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::{Error, ErrorKind, Result};

/// Bytes that are wiped on drop, compared in constant time and hidden from `Debug`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(Zeroizing::new(bytes.into()))
    }

    /// `len` bytes from the kernel's generator.
    pub fn random(len: usize) -> Result<Self> {
        let mut secret = Self::new(vec![0; len]);
        fill_random(&mut secret.0)?;
        Ok(secret)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// `None` unless the bytes are UTF-8.
    pub fn text(&self) -> Option<&str> {
        str::from_utf8(&self.0).ok()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, other: &[u8]) -> bool {
        self.bytes().ct_eq(other).into()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.matches(other.bytes())
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// The answer of a check that could be made. One that could not is an [`Error`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub enum Verdict {
    Accepted,
    /// With the reason, for the log.
    Rejected(String),
}

/// A random lower-case UUID, as used for token secrets and second-factor ids.
pub fn random_uuid() -> Result<String> {
    let mut bytes = Zeroizing::new([0; 16]);
    fill_random(&mut *bytes)?;
    Ok(uuid::Builder::from_random_bytes(*bytes).into_uuid().to_string())
}

fn fill_random(bytes: &mut [u8]) -> Result<()> {
    getrandom::fill(bytes)
        .map_err(|cause| Error::new(ErrorKind::Io, format_args!("no random bytes: {cause}")))
}

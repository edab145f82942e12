//! The kinds of second factor.

use crate::format::tfa::UserFactors;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    Totp,
    Recovery,
    Yubico,
    SecurityKey,
}

impl Kind {
    pub(super) fn is_usable(self, factors: &UserFactors) -> bool {
        match self {
            Self::Totp => !factors.totp.is_empty(),
            Self::Recovery => factors.recovery.is_some(),
            Self::Yubico => !factors.yubico.is_empty(),
            Self::SecurityKey => !factors.webauthn.is_empty() || !factors.u2f.is_empty(),
        }
    }
}

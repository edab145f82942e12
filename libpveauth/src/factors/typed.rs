//! The kinds of second factor, and an answer as people type it, brought into the form that is checked.

use super::{recovery, totp};
use crate::format::tfa::UserFactors;
use crate::{Secret, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    Totp,
    Recovery,
    Yubico,
    SecurityKey,
    /// It is no factor, but its code is checked and counted like one.
    Invitation,
}

impl Kind {
    pub(super) fn is_usable(self, factors: &UserFactors) -> bool {
        match self {
            Self::Totp => !factors.totp.is_empty(),
            Self::Recovery => factors.recovery.is_some(),
            Self::Yubico => !factors.yubico.is_empty(),
            Self::SecurityKey => !factors.webauthn.is_empty() || !factors.u2f.is_empty(),
            Self::Invitation => !factors.has_entries(),
        }
    }

    /// Whether a few wrong answers lock it. Proxmox has only one such count, which is that of TOTP.
    pub(super) fn locks_as_totp(self) -> bool {
        matches!(self, Self::Totp | Self::Invitation)
    }
}

impl Kind {
    /// The kind of a typed answer, by its shape or by a tag as in Proxmox's API, and the answer without the tag.
    pub fn of_typed(answer: &[u8]) -> Option<(Self, &[u8])> {
        let is_otp =
            limits::YUBICO_OTP_BYTES.contains(&answer.len()) && answer.iter().all(u8::is_ascii_alphabetic);
        let kinds = [
            (Self::Totp, "totp:", totp::has_shape(answer)),
            (Self::Recovery, "recovery:", recovery::has_shape(answer)),
            (Self::Yubico, "yubico:", is_otp),
        ];
        kinds.into_iter().find_map(|(kind, tag, has_shape)| {
            Some((kind, answer.strip_prefix(tag.as_bytes()).or(has_shape.then_some(answer))?))
        })
    }
}

/// The kind of an answer, and the answer as it was made.
pub(crate) fn understand(typed: &[u8]) -> Option<(Kind, Secret)> {
    let answer = totp::without_blanks(typed);
    // First, since a key without hyphens can be all digits.
    if let Some(key) = recovery::respelt(answer.strip_prefix(b"recovery:").unwrap_or(&answer)) {
        return Some((Kind::Recovery, key));
    }
    Kind::of_typed(&answer).map(|(kind, bare)| (kind, Secret::new(bare)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blanks_capitals_and_hyphens_change_no_answer() {
        for (typed, kind, meant) in [
            ("123 456", Kind::Totp, "123456"),
            ("\t123\u{a0}456 ", Kind::Totp, "123456"),
            ("totp: 1234 5678", Kind::Totp, "12345678"),
            ("1A2B-3C4D-5E6F-7A8B", Kind::Recovery, "1a2b-3c4d-5e6f-7a8b"),
            ("1a2b 3c4d 5e6f 7a8b", Kind::Recovery, "1a2b-3c4d-5e6f-7a8b"),
            ("recovery:1111222233334444", Kind::Recovery, "1111-2222-3333-4444"),
            ("1111222233334444", Kind::Recovery, "1111-2222-3333-4444"),
        ] {
            let (found, answer) = understand(typed.as_bytes()).unwrap();
            assert_eq!((found, answer.text().unwrap()), (kind, meant), "{typed}");
        }
        assert!(
            ["", " ", "12a456", "1a2b-3c4d-5e6f-7a8", "+23456"]
                .iter()
                .all(|t| understand(t.as_bytes()).is_none())
        );
    }
}

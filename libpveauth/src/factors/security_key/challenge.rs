//! What a key is asked to sign.

use super::bytes;
use crate::{Result, Secret, limits};

pub const LIFETIME_SECONDS: i64 = limits::CHALLENGE_SECONDS;

/// Good for one attempt: it cannot be cloned, and a check consumes it.
#[derive(Debug)]
pub struct Challenge {
    bytes: Vec<u8>,
    issued: i64,
}

impl Challenge {
    pub fn new(now: i64) -> Result<Self> {
        Ok(Self { bytes: Secret::random(32)?.bytes().to_vec(), issued: now })
    }

    pub(super) fn text(&self) -> String {
        bytes::encode(&self.bytes)
    }

    /// The bytes to check an answer against, or the reason why it comes too late.
    pub(super) fn redeem(self, now: i64) -> Result<Vec<u8>, String> {
        // A clock that was set back must not keep a challenge alive.
        if now.abs_diff(self.issued) > LIFETIME_SECONDS.unsigned_abs() {
            return Err(format!("the challenge is older than {LIFETIME_SECONDS} s"));
        }
        Ok(self.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lasts_two_minutes() {
        let redeems_at = |now| Challenge::new(1000).unwrap().redeem(now).is_ok();
        assert!(redeems_at(1000) && redeems_at(1120));
        assert!(!redeems_at(1121) && !redeems_at(0));
    }
}

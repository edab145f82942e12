//! WebAuthn and U2F keys.

pub mod bytes;
pub mod jobs;

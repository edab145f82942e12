//! Second factors.

pub mod security_key;
pub mod yubico;

//! YubiKey one-time passwords.

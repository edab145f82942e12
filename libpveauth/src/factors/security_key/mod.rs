//! WebAuthn and U2F keys.

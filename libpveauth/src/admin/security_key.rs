//! Enrolment of WebAuthn credentials.

//! WebAuthn and U2F with a browser.

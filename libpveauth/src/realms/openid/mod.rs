//! OpenID Connect realms.

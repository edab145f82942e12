//! OpenID Connect realms.

pub mod jobs;

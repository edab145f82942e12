//! Passwords and identities, as each kind of realm checks them.

pub mod directory;
pub mod host_account;
pub mod openid;

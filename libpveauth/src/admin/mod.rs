//! Changes to users, groups, roles, pools, realms and permissions.

pub mod security_key;
pub mod sync;

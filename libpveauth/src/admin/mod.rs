//! Changes to users, groups, roles, pools, realms and permissions.

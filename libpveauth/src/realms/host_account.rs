//! The `pam` realm: accounts of this host.

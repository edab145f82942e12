//! The NSS module.

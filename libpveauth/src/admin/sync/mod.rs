//! Copies the users and groups of an LDAP or AD realm into user.cfg.

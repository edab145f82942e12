//! LDAP and Active Directory realms.

//! The browser flow of OpenID realms.

//! TLS connectors.

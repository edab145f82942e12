//! The account snapshot.

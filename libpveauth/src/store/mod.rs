//! Paths, locks and atomic writes.

pub mod trust;

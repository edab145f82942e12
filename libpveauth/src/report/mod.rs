//! Who can get in where, for the whole cluster.
//!
//! The cluster's files say who has earned a shell. The rest only each node knows, so its service keeps that in a
//! file of its own.

mod publisher;

pub use publisher::keep_node_file;

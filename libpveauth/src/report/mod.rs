//! Who can get in where, for the whole cluster.
//!
//! 1. The cluster's files say who has earned a shell on each node (`files`).
//! 2. The rest only each node knows (`this_node`), so its service keeps that in a file (`publisher`).
//! 3. A report puts both together (`site`), into a row for each user (`rows`) or sentences about one (`person`).

mod files;
mod obstacles;
mod person;
mod publisher;
mod rows;
mod site;
mod this_node;

pub use person::{Portrait, explain_user};
pub use publisher::keep_node_file;
pub use rows::{KeyRow, Report, Row, report};
pub use site::KeyUses;

//! The figures that a monitor watches. What a check has not measured is absent, and never zero.

use std::collections::BTreeMap;

use crate::names::Name;

#[derive(Debug, Default)]
pub struct Measures {
    /// Whether each realm's servers do what a login would ask of them.
    pub realms: Option<Vec<(Name, bool)>>,
    pub logins: Option<Vec<LoginCount>>,
    /// `Some(None)` if it could not be found out.
    pub root: Option<Option<RootCounts>>,
    /// The Unix time of the first expiry of each kind.
    pub next_expiry: BTreeMap<&'static str, i64>,
    pub nodes: Option<Vec<NodeMeasure>>,
}

#[derive(Debug)]
pub struct LoginCount {
    pub method: String,
    pub result: &'static str,
    pub count: u64,
}

/// Root itself is not counted.
#[derive(Debug)]
pub struct RootCounts {
    pub all: usize,
    /// By what is enough to get in.
    pub without_factor: [(&'static str, usize); 3],
}

#[derive(Debug)]
pub struct NodeMeasure {
    pub name: Name,
    /// The cluster has no current word from it.
    pub is_behind: bool,
    /// Another node runs a later release.
    pub is_older: bool,
}

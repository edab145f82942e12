//! What a sync is asked to do: the caller's words first, then the realm's `sync-defaults-options`.

use std::str::FromStr;

use crate::format::text::{parse_bool, properties, split_list};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Users,
    Groups,
    Both,
}

impl Scope {
    pub fn has_users(self) -> bool {
        self != Self::Groups
    }

    pub fn has_groups(self) -> bool {
        self != Self::Users
    }
}

impl FromStr for Scope {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "users" => Ok(Self::Users),
            "groups" => Ok(Self::Groups),
            "both" => Ok(Self::Both),
            _ => Err(Error::invalid(format_args!("scope {text:?} is not users, groups or both"))),
        }
    }
}

/// What goes when the directory no longer returns it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RemoveVanished {
    pub acl: bool,
    pub entry: bool,
    pub properties: bool,
}

impl FromStr for RemoveVanished {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut remove = Self::default();
        for word in split_list(text) {
            match word {
                "acl" => remove.acl = true,
                "entry" => remove.entry = true,
                "properties" => remove.properties = true,
                "none" if text.trim() == word => {}
                _ => {
                    return Err(Error::invalid(format_args!(
                        "remove-vanished {text:?} is neither none nor a list of acl, entry and properties"
                    )));
                }
            }
        }
        Ok(remove)
    }
}

/// `None` leaves the choice to the realm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncOptions {
    pub scope: Option<Scope>,
    pub enable_new: Option<bool>,
    pub remove_vanished: Option<RemoveVanished>,
    /// The older way to remove `entry` and `properties`.
    pub full: Option<bool>,
    /// The older way to remove `acl`.
    pub purge: Option<bool>,
    /// Report the changes without making them.
    pub dry_run: bool,
}

/// Reads the value of `sync-defaults-options`.
impl FromStr for SyncOptions {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut options = Self::default();
        for (name, value) in properties(text)? {
            let bad = || Error::invalid(format_args!("{name}={value} is not a sync option"));
            let flag = || parse_bool(value).map(Some).ok_or_else(bad);
            match name {
                "scope" => options.scope = Some(value.parse()?),
                "remove-vanished" => options.remove_vanished = Some(value.parse()?),
                "enable-new" => options.enable_new = flag()?,
                "full" => options.full = flag()?,
                "purge" => options.purge = flag()?,
                _ => return Err(bad()),
            }
        }
        Ok(options)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Policy {
    pub scope: Scope,
    pub enable_new: bool,
    pub remove: RemoveVanished,
}

impl SyncOptions {
    pub(super) fn over(&self, defaults: &Self) -> Result<Policy> {
        let scope = self.scope.or(defaults.scope).ok_or_else(|| {
            Error::invalid("no scope: give users, groups or both, or set one in sync-defaults-options")
        })?;
        Ok(Policy {
            scope,
            enable_new: self.enable_new.or(defaults.enable_new).unwrap_or(true),
            remove: self.removal(defaults.removal(RemoveVanished::default())),
        })
    }

    /// `remove-vanished` replaces `inherited`; the older switches change only their own part of it.
    fn removal(&self, inherited: RemoveVanished) -> RemoveVanished {
        let listed = self.remove_vanished.unwrap_or_default();
        let base = self.remove_vanished.unwrap_or(inherited);
        RemoveVanished {
            acl: listed.acl || self.purge.unwrap_or(base.acl),
            entry: listed.entry || self.full.unwrap_or(base.entry),
            properties: listed.properties || self.full.unwrap_or(base.properties),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(asked: &str, defaults: &str) -> Result<Policy> {
        asked.parse::<SyncOptions>()?.over(&defaults.parse()?)
    }

    #[test]
    fn the_caller_overrides_the_realm() {
        let cases = [
            ("", "", "none"),
            ("", "remove-vanished=acl;entry", "acl;entry"),
            ("remove-vanished=none", "remove-vanished=acl;entry,full=1,purge=1", "none"),
            ("remove-vanished=acl", "full=1", "acl"),
            ("full=1", "", "entry;properties"),
            ("full=1,purge=1", "", "acl;entry;properties"),
            ("full=0", "full=1,purge=1", "acl"),
            ("purge=0", "remove-vanished=acl;entry", "entry"),
            ("purge=1,remove-vanished=entry", "", "acl;entry"),
        ];
        for (asked, defaults, removed) in cases {
            let policy = policy(&format!("scope=both,{asked}"), defaults).unwrap();
            assert_eq!(policy.remove, removed.parse().unwrap(), "{asked} over {defaults}");
        }
    }

    #[test]
    fn what_is_not_understood_is_an_error() {
        for defaults in ["", "scope=all", "scope", "scope=both,full=2", "scope=both,remove-vanished=none;acl"]
        {
            assert!(policy("", defaults).is_err(), "{defaults}");
        }
    }
}

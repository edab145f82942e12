//! Who can become root here without a second factor.

use super::measures::RootCounts;
use crate::accounts::root_access::{self, Way};
use crate::host::finding::{Check, Finding};
use crate::host::without_factor::{self, Entrance};
use crate::names::Name;
use crate::{Error, Result, Store};

/// Root itself is left out: its password and the cluster's keys are the way back in.
pub struct Exposure {
    holders: usize,
    exposed: Vec<(Name, Entrance, Vec<Way>)>,
    doubt: Option<String>,
}

impl Exposure {
    pub fn unknown(cause: Error) -> Self {
        Self { holders: 0, exposed: Vec::new(), doubt: Some(cause.to_string()) }
    }

    pub fn find(store: &Store, now: i64) -> Result<Self> {
        let mut access = root_access::find(store, now)?;
        access.holders.remove("root");
        let entrances = without_factor::among(store, &Vec::from_iter(access.holders.keys()), now)?;
        let holders = access.holders.len();
        let exposed = access.holders.into_iter().filter_map(|(name, ways)| {
            let entrance = *entrances.get(&name)?;
            Some((name, entrance, ways))
        });
        Ok(Self { holders, exposed: exposed.collect(), doubt: access.doubt })
    }

    /// `None` if there may be more.
    pub fn counts(&self) -> Option<RootCounts> {
        let count = |by| self.exposed.iter().filter(|(_, entrance, _)| *entrance == by).count();
        let without_factor = [
            ("password", count(Entrance::Password)),
            ("key", count(Entrance::Key)),
            ("key-alone-groups", count(Entrance::ExcusedKey)),
        ];
        self.doubt.is_none().then_some(RootCounts { all: self.holders, without_factor })
    }

    /// Those without a factor under `key-alone-groups` are meant to be, so they are named and cause no warning.
    pub fn findings(&self) -> Vec<Finding> {
        let mut check = Check::new("root");
        if let Some(doubt) = &self.doubt {
            check.warning(
                format_args!("it is not known who can become root here: {doubt}"),
                "mend that; as root, `sudo -l -U root` must answer at once",
            );
        }
        for (name, entrance, ways) in &self.exposed {
            let ways: Vec<_> = ways.iter().map(Way::to_string).collect();
            let message = format!(
                "{name} can become root here without a second factor, by {entrance}: {}",
                ways.join("; ")
            );
            if *entrance == Entrance::ExcusedKey {
                check.ok(message);
            } else if name.contains('@') {
                check.warning(
                    message,
                    format_args!(
                        "run `pveauth user tfa add {name} --type totp`; if a program uses the account, give it an \
                         API token of a user who has no password"
                    ),
                );
            } else {
                check.warning(
                    message,
                    "take that right from the local account, or give its owner a Proxmox user with a factor instead",
                );
            }
        }
        check.into_findings()
    }

    pub fn check(&self) -> Vec<Finding> {
        let (findings, check) = (self.findings(), Check::new("root"));
        match self.holders {
            _ if !findings.is_empty() => findings,
            0 => check.finish("no account but root can become root here"),
            count => check.finish(format_args!(
                "none of those who can become root here ({count}) gets in by one secret"
            )),
        }
    }
}

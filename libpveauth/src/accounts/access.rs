//! What each user has on this node, and who gains or loses something from one state to the next.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::names::Name;

/// For each user who has anything: [`Self::SHELL`] or [`Self::GATEWAY`], any local groups, and [`Self::KEY_ALONE`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access(BTreeMap<Name, Vec<Name>>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct AccessChange {
    pub user: Name,
    pub gained: Vec<Name>,
    pub lost: Vec<Name>,
}

impl Access {
    pub const SHELL: &str = "shell";
    pub const GATEWAY: &str = "gateway";
    /// `key-alone-groups` excuses the user from a second factor.
    pub const KEY_ALONE: &str = "key-alone";

    pub(super) fn give<'a>(&mut self, what: &str, users: impl Iterator<Item = &'a Name>) {
        for user in users {
            self.0.entry(user.clone()).or_default().push(what.into());
        }
    }

    pub(super) fn take_from_all(&mut self, what: &str) {
        self.0.values_mut().for_each(|own| own.retain(|held| held != what));
    }

    pub(crate) fn set(&mut self, user: &Name, what: &[Name]) {
        match what {
            [] => self.0.remove(user),
            _ => self.0.insert(user.clone(), what.to_vec()),
        };
    }

    /// Sorted by user.
    pub fn changes_to(&self, later: &Self) -> Vec<AccessChange> {
        let users: BTreeSet<&Name> = self.0.keys().chain(later.0.keys()).collect();
        let changes = users.into_iter().map(|user| AccessChange {
            user: user.clone(),
            gained: later.beyond(self, user),
            lost: self.beyond(later, user),
        });
        changes.filter(|change| !change.gained.is_empty() || !change.lost.is_empty()).collect()
    }

    /// What the user has here, and lacks in `other`.
    fn beyond(&self, other: &Self, user: &str) -> Vec<Name> {
        self.of(user).iter().filter(|what| !other.of(user).contains(what)).cloned().collect()
    }

    pub fn of(&self, user: &str) -> &[Name] {
        self.0.get(user).map_or(&[], Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(grants: &[(&str, &str)]) -> Access {
        let mut access = Access::default();
        for (what, users) in grants {
            access.give(what, users.split(' ').map(Name::from).collect::<Vec<_>>().iter());
        }
        access
    }

    #[test]
    fn only_differences_are_listed() {
        let before = access(&[("shell", "ann bob cid"), ("sudo", "ann bob"), ("adm", "ann")]);
        let after =
            access(&[("shell", "ann cid dee"), ("gateway", "bob"), ("adm", "ann"), ("sudo", "ann dee")]);
        let line = |change: &AccessChange| {
            format!("{} +{} -{}", change.user, change.gained.join(","), change.lost.join(","))
        };
        let lines: Vec<_> = before.changes_to(&after).iter().map(line).collect();
        assert_eq!(lines, ["bob +gateway -shell,sudo", "dee +shell,sudo -"]);
    }
}

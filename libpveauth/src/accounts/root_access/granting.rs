//! The users whose permissions in Proxmox let them make anyone root here. The threat model lists these rules.

use std::collections::{BTreeMap, BTreeSet};

use super::{RootAccess, UNGUARDED_GROUPS, Way};
use crate::Result;
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::names::{self, Name, PAM_REALM, Privilege, Privileges, ROOT, Subject, path};
use crate::standing::{Judge, check_active};

const ACCESS: &str = "/access";
const GROUPS: &str = "/access/groups";
const REALMS: &str = "/access/realm";

/// What in Proxmox leads to root on this node.
pub(super) struct Stakes<'a> {
    /// `local-groups` gives a group that leads to root.
    by_privilege: bool,
    /// A user of the cluster is root here.
    by_user: bool,
    /// Proxmox groups that lead to root, or that hold such a user.
    groups: Vec<&'a Name>,
}

impl<'a> Stakes<'a> {
    pub(super) fn new(
        settings: &Settings,
        cfg: &'a UserCfg,
        login_path: &str,
        access: &RootAccess,
        groups_with_sudo: &[(u32, Name)],
    ) -> Self {
        let has_sudo = |group: &str| groups_with_sudo.iter().any(|(_, name)| name == group);
        let leads_to_root = |group: &Name| has_sudo(group) || UNGUARDED_GROUPS.contains(&group.as_str());
        let to_root = settings.local_groups.iter().filter(|(group, _)| leads_to_root(group));
        let given = groups_given(cfg, login_path, to_root.map(|&(_, privileges)| privileges).collect());
        let is_at_stake = |name: &Name, members: &BTreeSet<Name>| {
            has_sudo(&[&settings.group_prefix, name.as_str()].concat())
                || given.contains(name)
                || members.iter().any(|member| access.holders.contains_key(member))
        };
        let groups = cfg.groups.iter().filter(|(name, group)| is_at_stake(name, &group.members));
        Self {
            by_privilege: settings.local_groups.iter().any(|(group, _)| leads_to_root(group)),
            by_user: access.holders.keys().any(|name| cfg.users.contains_key(name)),
            groups: groups.map(|(name, _)| name).collect(),
        }
    }

    /// Each with the first privilege that is enough. A user of the `pam` realm goes by the name of any local account.
    pub(super) fn who_can_grant(
        &self,
        judge: &Judge<'_>,
        local_names: &BTreeSet<Name>,
        now: i64,
    ) -> Result<BTreeMap<Name, Way>> {
        let mut found = BTreeMap::new();
        let mut try_on = |user: &Name, privilege: Privilege, path: &str| -> Result<()> {
            let account = match names::split_user_id(user) {
                _ if user == ROOT => None,
                // The web interface takes them without a shell, and through any other node.
                Some((name, PAM_REALM)) => local_names.get(name).or(Some(user)),
                _ => Some(user),
            };
            if let Some(account) = account
                && judge.policy.has_privilege(user, path, privilege, now)?
                && check_active(judge.domains, judge.users, user, now).is_ok()
            {
                found.entry(account.clone()).or_insert_with(|| Way::Grants { privilege, path: path.into() });
            }
            Ok(())
        };
        for (privilege, path) in self.general_rules(&judge.path) {
            judge.users.users.keys().try_for_each(|user| try_on(user, privilege, path))?;
        }
        // What a group's path inherits has been found above, so only those whom its own entries name are tried.
        for group in &self.groups {
            let path = format!("{GROUPS}/{group}");
            for user in named_on(judge.users, &path) {
                try_on(user, Privilege::USER_MODIFY, &path)?;
                try_on(user, Privilege::PERMISSIONS_MODIFY, &path)?;
            }
        }
        Ok(found)
    }

    fn general_rules<'p>(&self, login_path: &'p str) -> Vec<(Privilege, &'p str)> {
        if !self.by_privilege && !self.by_user && self.groups.is_empty() {
            return Vec::new();
        }
        let mut paths = vec!["/", ACCESS, GROUPS];
        if self.by_privilege {
            paths.extend(path::levels(login_path).filter(|level| *level != "/"));
        }
        let mut rules: Vec<_> = paths.into_iter().map(|path| (Privilege::PERMISSIONS_MODIFY, path)).collect();
        rules.extend([
            (Privilege::USER_MODIFY, GROUPS),
            (Privilege::SYS_MODIFY, ACCESS),
            (Privilege::REALM_ALLOCATE, REALMS),
        ]);
        rules
    }
}

/// The groups to which an entry on the way to `login_path` gives one of these sets. They may have no member yet.
fn groups_given<'a>(cfg: &'a UserCfg, login_path: &str, sets: Vec<Privileges>) -> BTreeSet<&'a Name> {
    let mut groups = BTreeSet::new();
    for mention in path::levels(login_path).filter_map(|level| cfg.acl.paths.get(level)).flatten() {
        let Subject::Group(group) = &mention.subject else { continue };
        let roles = cfg.acl.lists[mention.list].roles().filter_map(|role| cfg.role_privileges(role));
        let given = roles.fold(Privileges::NONE, |all, more| all | more);
        if sets.iter().any(|&set| given.contains_all(set)) {
            groups.insert(group);
        }
    }
    groups
}

/// The users whom an entry on `path` is for, themselves or through a group.
fn named_on<'a>(cfg: &'a UserCfg, path: &str) -> Vec<&'a Name> {
    let mut users = Vec::new();
    for mention in cfg.acl.paths.get(path).into_iter().flatten() {
        match &mention.subject {
            Subject::User(user) => users.push(user),
            Subject::Group(group) => users.extend(cfg.groups.get(group).into_iter().flat_map(|g| &g.members)),
            Subject::Token(_) => {}
        }
    }
    users
}

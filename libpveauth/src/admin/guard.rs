//! Who may change and see what. Every rule of delegation is here.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::{Operation, denied, realm_keys};
use crate::Result;
use crate::format::user_cfg::UserCfg;
use crate::names::{self, NO_ACCESS, Name, PAM_REALM, Privilege, Privileges, ROOT};
use crate::permissions::{CheckTree, Grant, GroupsParam, Params, Policy};

const ACCESS: &str = "/access";
const GROUPS: &str = "/access/groups";
const REALMS: &str = "/access/realm";

/// Judges by user.cfg as it was read, so nothing that a change adds can justify that change.
pub struct Guard {
    caller: Name,
    /// `None` for `root@pam`, who may do everything.
    policy: Option<Policy>,
}

impl Guard {
    /// The caller is known to be active.
    pub(super) fn new(users: &UserCfg, caller: &str) -> Self {
        Self { caller: caller.into(), policy: (caller != ROOT).then(|| Policy::new(users)) }
    }

    /// The table of who may change what. An operation checks more where that depends on what it finds.
    pub(super) fn permit(&self, operation: &Operation<'_>) -> Result<()> {
        use Operation::*;
        match *operation {
            AddUser { id, ref groups, .. } => {
                self.allocate_in_realm_of(id)?;
                self.assign_groups(id, GroupsParam::Create, groups)
            }
            ModifyUser { id, ref groups, with_keys } => {
                self.manage_user(id)?;
                self.assign_groups(id, GroupsParam::Update, groups)?;
                if with_keys { self.change_credentials(id) } else { Ok(()) }
            }
            DeleteUser(user) => {
                self.allocate_in_realm_of(user)?;
                self.manage_user(user)
            }
            SetPassword(user) if user == self.caller => Ok(()),
            SetPassword(user) => {
                self.permit(&DeleteUser(user))?;
                self.set_host_password(user)
            }
            AddFactor(user, _) | ChangeFactors(user) | ChangeSshKeys(user) | ChangeTokens(user) => {
                self.change_credentials(user)
            }
            Unlock(user) => {
                self.change_credentials(user)?;
                // Whoever could lift their own lock could guess codes without end.
                self.manage_user(user)
            }
            ChangeShell(user) if user == self.caller => Ok(()),
            ChangeShell(user) => self.manage_user(user),
            ChangeGroups => self.require(GROUPS, Privilege::GROUP_ALLOCATE),
            ChangeRoles => self.require(ACCESS, Privilege::SYS_MODIFY),
            ChangeAcl { path } => {
                let allowed =
                    self.holds(&CheckTree::PermModify { path: path.to_owned() }, &Params::default());
                self.demand(allowed, format_args!("Permissions.Modify on {path}"))
            }
            ChangePool { pool } => self.require(&format!("/pool/{pool}"), Privilege::POOL_ALLOCATE),
            ChangeRealms => self.require(REALMS, Privilege::REALM_ALLOCATE),
            ConfigureRealm { ref keys } => {
                self.permit(&ChangeRealms)?;
                match realm_keys::ROOT_ONLY.iter().find(|key| keys.contains(key)) {
                    Some(key) => self.require_root(format_args!("change a realm's {key}")),
                    None => Ok(()),
                }
            }
            SyncRealm { realm } => self.sync_realm(realm),
        }
    }

    pub fn is_root(&self) -> bool {
        self.policy.is_none()
    }

    pub(super) fn into_policy(self, users: &UserCfg) -> Policy {
        self.policy.unwrap_or_else(|| Policy::new(users))
    }

    fn has_any(&self, path: &str, privileges: Privileges) -> bool {
        self.policy.as_ref().is_none_or(|policy| self.grant(policy, path).privileges.contains_any(privileges))
    }

    /// Nobody has anything on a path that is not valid.
    fn grant(&self, policy: &Policy, path: &str) -> Grant {
        policy.grant(&self.caller, path).unwrap_or_default()
    }

    fn holds(&self, tree: &CheckTree, params: &Params) -> bool {
        self.policy.as_ref().is_none_or(|policy| policy.holds(&self.caller, tree, params) == Ok(true))
    }

    fn demand(&self, allowed: bool, needs: impl Display) -> Result<()> {
        if allowed {
            return Ok(());
        }
        Err(denied(format_args!("{} needs {needs}", self.caller)))
    }

    pub fn require(&self, path: &str, privilege: Privilege) -> Result<()> {
        self.demand(self.has_any(path, privilege.into()), format_args!("{privilege} on {path}"))
    }

    pub fn require_root(&self, action: impl Display) -> Result<()> {
        if self.is_root() {
            return Ok(());
        }
        Err(denied(format_args!("only {ROOT} may {action}")))
    }

    fn allocate_in_realm_of(&self, user: &str) -> Result<()> {
        let (_, realm) = names::parse_user_id(user)?;
        self.require(&format!("{REALMS}/{realm}"), Privilege::REALM_ALLOCATE_USER)
    }

    /// Whoever manages all groups passes for a missing user too, and so learns that it is missing.
    fn user_group(&self, user: &str, groups_param: Option<GroupsParam>, groups: &[&str]) -> bool {
        let privileges = Privilege::USER_MODIFY.into();
        let params = || Params::default().with("userid", user).with("groups", groups.join(","));
        self.has_any(GROUPS, privileges)
            || self.holds(&CheckTree::UserIdGroup { privileges, groups_param }, &params())
    }

    pub(super) fn manage_user(&self, user: &str) -> Result<()> {
        let needs = format_args!("User.Modify on {GROUPS}, or on a group of '{user}'");
        self.demand(self.user_group(user, None, &[]), needs)
    }

    fn assign_groups(&self, user: &str, param: GroupsParam, groups: &[&str]) -> Result<()> {
        let allowed = self.user_group(user, Some(param), groups);
        if groups.is_empty() {
            return self.demand(
                allowed,
                format_args!("User.Modify on {GROUPS}, unless the user's groups are named"),
            );
        }
        self.demand(allowed, format_args!("User.Modify on {GROUPS}, or on each of: {}", groups.join(", ")))
    }

    /// A group can take privileges away, so leaving one could raise the caller's own.
    pub(super) fn leave_group(&self, user: &str, group: &str) -> Result<()> {
        if user == self.caller { self.manage_members(group) } else { Ok(()) }
    }

    pub(super) fn manage_members(&self, group: &str) -> Result<()> {
        let privilege = Privilege::USER_MODIFY;
        self.require(GROUPS, privilege).or_else(|_| self.require(&format!("{GROUPS}/{group}"), privilege))
    }

    pub(super) fn set_host_password(&self, user: &str) -> Result<()> {
        match names::parse_user_id(user)? {
            (_, PAM_REALM) => self.require_root(format_args!("set the host's password for '{user}'")),
            _ => Ok(()),
        }
    }

    /// Tokens, second factors and SSH keys.
    pub(crate) fn see_credentials(&self, user: &str) -> Result<()> {
        names::parse_user_id(user)?;
        if user == self.caller { Ok(()) } else { self.manage_user(user) }
    }

    /// A test for the users whose credentials are listed: the one who is named, or else all that the caller may see.
    pub(super) fn sees_credentials_of(&self, only: Option<&str>) -> Result<impl Fn(&str) -> bool> {
        if let Some(user) = only {
            self.see_credentials(user)?;
        }
        Ok(move |user: &str| only.map_or_else(|| self.see_credentials(user).is_ok(), |only| only == user))
    }

    /// Root's tokens are guarded like its factors, since one without `privsep` can do everything.
    fn change_credentials(&self, user: &str) -> Result<()> {
        self.see_credentials(user)?;
        if user == ROOT { self.require_root("change its own tokens and second factors") } else { Ok(()) }
    }

    pub fn sync_realm(&self, realm: &str) -> Result<()> {
        self.require(&format!("{REALMS}/{realm}"), Privilege::REALM_ALLOCATE_USER)?;
        self.require(GROUPS, Privilege::USER_MODIFY)
    }

    /// Without `Permissions.Modify`, a caller passes on only what they hold.
    pub(super) fn hand_out_role(
        &self,
        users: &UserCfg,
        path: &str,
        role: &str,
        propagate: bool,
    ) -> Result<()> {
        self.permit(&Operation::ChangeAcl { path })?;
        let Some(policy) = &self.policy else { return Ok(()) };
        let grant = self.grant(policy, path);
        let held = if propagate { grant.propagating } else { grant.privileges };
        let covered =
            role != NO_ACCESS && users.role_privileges(role).is_some_and(|all| held.contains_all(all));
        let allowed = covered || grant.privileges.contains(Privilege::PERMISSIONS_MODIFY);
        self.demand(allowed, format_args!("Permissions.Modify on {path} to give or take the role '{role}'"))
    }

    /// Another's permissions; a user's own tokens count as the user.
    pub(crate) fn audit_subject(&self, subject: &str) -> Result<()> {
        if names::user_of(subject) == Some(&self.caller) { Ok(()) } else { self.audit_access() }
    }

    pub(super) fn audit_access(&self) -> Result<()> {
        self.require(ACCESS, Privilege::SYS_AUDIT)
    }

    /// A test for the users that the caller may see.
    pub(crate) fn sees_users<'a>(&'a self, users: &'a UserCfg) -> impl Fn(&str) -> bool + 'a {
        let privileges = Privileges::from_iter([Privilege::USER_MODIFY, Privilege::SYS_AUDIT]);
        let sees_all = self.has_any(GROUPS, privileges);
        let groups = users
            .groups
            .iter()
            .filter(|(name, _)| !sees_all && self.has_any(&format!("{GROUPS}/{name}"), privileges));
        let members: BTreeSet<&str> =
            groups.flat_map(|(_, group)| &group.members).map(Name::as_str).collect();
        move |user| sees_all || user == self.caller || members.contains(user)
    }

    pub(super) fn see_shell(&self, users: &UserCfg, user: &str) -> Result<()> {
        if self.sees_users(users)(user) { Ok(()) } else { self.manage_user(user) }
    }

    pub(super) fn sees_group(&self, group: &str) -> bool {
        let privileges = [Privilege::USER_MODIFY, Privilege::SYS_AUDIT, Privilege::GROUP_ALLOCATE];
        self.has_any(&format!("{GROUPS}/{group}"), privileges.into_iter().collect())
    }

    pub(super) fn sees_acl(&self, path: &str) -> bool {
        self.has_any(ACCESS, Privilege::SYS_AUDIT.into())
            || self.permit(&Operation::ChangeAcl { path }).is_ok()
    }

    pub(super) fn see_pool(&self, pool: &str) -> Result<()> {
        self.require(&format!("/pool/{pool}"), Privilege::POOL_AUDIT)
    }
}

#[cfg(test)]
mod tests;

//! Questions about permissions: what a subject has, why, and who else has it.

use serde::{Serialize, Serializer};

use super::Admin;
use crate::format::user_cfg::Inactive;
use crate::names::{self, Name, Privilege, Privileges};
use crate::permissions::{Effect, Grant, Policy, Reason};
use crate::standing::{self, check_has_not_left};
use crate::{Error, Result};

/// Privileges on a path. As data it maps each to 1 if it propagates, else to 0.
#[derive(PartialEq, Eq, Hash)]
pub struct Held {
    all: Privileges,
    propagating: Privileges,
}

impl Held {
    fn of(grant: Grant) -> Self {
        Self { all: grant.privileges, propagating: grant.propagating }
    }

    /// Each privilege, and whether it propagates.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, bool)> {
        self.all.iter().map(|privilege| (privilege.name(), self.propagating.contains(privilege)))
    }
}

impl Serialize for Held {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(name, propagates)| (name, u8::from(propagates))))
    }
}

pub enum Answer {
    Yes,
    Inactive(Inactive),
    Lacks(Privileges),
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Explained {
    pub subject: Name,
    pub path: String,
    /// `active`, or why every answer is no: `unknown`, `disabled` or `expired`.
    pub status: String,
    /// Why the user's directory keeps them from this node, whatever their privileges.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub left_directory: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub privilege: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowed: Option<bool>,
    /// `root@pam` and its tokens need no entry.
    pub root: bool,
    /// The user has the gateway on this node.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub gateway: bool,
    pub privileges: Held,
    pub groups: Vec<Name>,
    /// Those that hold the path's guest or storage.
    pub pools: Vec<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_limits: Option<TokenLimits>,
    pub entries: Vec<Because>,
}

/// A token with `privsep` has only what is in both.
#[derive(Serialize)]
pub struct TokenLimits {
    pub user: Held,
    pub token: Held,
}

/// An ACL entry, and the part that it plays.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Because {
    pub path: Name,
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub ugid: Name,
    pub roleid: Name,
    pub propagate: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<Name>,
    #[serde(flatten)]
    pub effect: EntryEffect,
    /// Whether the role holds the privilege that was asked about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub has_privilege: Option<bool>,
}

#[derive(Serialize)]
#[serde(tag = "effect", content = "replaced-at", rename_all = "kebab-case")]
pub enum EntryEffect {
    Decides,
    Replaced(Name),
    DoesNotPropagate,
}

#[derive(Serialize)]
pub struct HolderRecord {
    pub subject: Name,
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub propagate: u8,
    /// None for `root@pam`.
    pub entries: Vec<Because>,
}

impl Because {
    fn new(reason: &Reason<'_>, asked: Option<Privilege>) -> Self {
        Self {
            path: reason.path.into(),
            kind: reason.subject.kind(),
            ugid: reason.subject.name().into(),
            roleid: reason.role.into(),
            propagate: reason.propagate.into(),
            pool: reason.through_pool.map(Name::new),
            effect: match reason.effect {
                Effect::Decides => EntryEffect::Decides,
                Effect::ReplacedAt(path) => EntryEffect::Replaced(path.into()),
                Effect::DoesNotReach => EntryEffect::DoesNotPropagate,
            },
            has_privilege: asked.map(|privilege| reason.privileges.contains(privilege)),
        }
    }
}

fn kind_of(subject: &str) -> &'static str {
    if names::split_token_id(subject).is_some() { "token" } else { "user" }
}

impl Admin {
    /// By path: on `path`, else on every path of note. It ignores whether the subject is active.
    pub fn permissions(&self, subject: &str, path: Option<&str>) -> Result<Vec<(Name, Held)>> {
        let (policy, status) = self.policy_about(subject)?;
        // Entries can name a user who does not exist, so pveum answers for any name.
        if status == Err(Inactive::Unknown) {
            self.warn(Error::not_found(kind_of(subject), subject));
        }
        Ok(match path {
            Some(path) => vec![(path.into(), Held::of(policy.grant(subject, path)?))],
            None => policy
                .listing(subject)
                .into_iter()
                .map(|(path, grant)| (path.into(), Held::of(grant)))
                .collect(),
        })
    }

    /// Whether the subject is active and has all of the privileges.
    pub fn check(&self, subject: &str, path: &str, privileges: &[&str]) -> Result<Answer> {
        // A misspelt directory must be an error, not a no.
        self.store.check_directory()?;
        let (policy, status) = self.policy_about(subject)?;
        let wanted: Privileges =
            privileges.iter().map(|name| policy.release().privilege(name)).collect::<Result<_>>()?;
        if wanted.is_empty() {
            return Err(Error::invalid("name at least one privilege"));
        }
        Ok(match status {
            _ if policy.has_all(subject, path, wanted, self.now())? => Answer::Yes,
            Err(why) => Answer::Inactive(why),
            Ok(()) => Answer::Lacks(wanted.without(policy.grant(subject, path)?.privileges)),
        })
    }

    pub fn explain(&self, subject: &str, path: &str, privilege: Option<&str>) -> Result<Explained> {
        let (policy, status) = self.policy_about(subject)?;
        let asked = privilege.map(|name| policy.release().privilege(name)).transpose()?;
        let found = policy.explain(subject, path, self.now())?;
        let left =
            self.store.domains().ok().and_then(|all| check_has_not_left(&self.store, &all, subject).err());
        Ok(Explained {
            left_directory: left.map(|bar| bar.to_string()),
            subject: subject.into(),
            status: status.map_or_else(|why| why.to_string(), |()| "active".to_owned()),
            privilege: asked.map(Privilege::name),
            allowed: asked.map(|privilege| found.active && found.grant.privileges.contains(privilege)),
            root: found.is_root,
            gateway: standing::has_gateway(&self.store, subject, self.now())?,
            privileges: Held::of(found.grant),
            groups: found.groups.iter().map(Name::new).collect(),
            pools: found.pools.iter().map(Name::new).collect(),
            token_limits: found
                .token_limits
                .map(|(user, token)| TokenLimits { user: Held::of(user), token: Held::of(token) }),
            entries: found.reasons.iter().map(|reason| Because::new(reason, asked)).collect(),
            path: found.path,
        })
    }

    /// Every active user and token with the privilege.
    pub fn who_can(&self, path: &str, privilege: &str) -> Result<Vec<HolderRecord>> {
        let (users, guard) = self.read()?;
        guard.audit_access()?;
        let policy = guard.into_policy(&users);
        let holders = policy.who_can(path, users.release.privilege(privilege)?, self.now())?;
        self.warn_of_unknown_node(path)?;
        let records = holders.iter().map(|holder| HolderRecord {
            subject: holder.subject.into(),
            kind: kind_of(holder.subject),
            propagate: holder.propagate.into(),
            entries: holder.reasons.iter().map(|reason| Because::new(reason, None)).collect(),
        });
        Ok(records.collect())
    }

    /// Entries on `/nodes` hold for any name, so a mistyped node gets an answer that looks right.
    fn warn_of_unknown_node(&self, path: &str) -> Result<()> {
        let path = names::path::normalize(path)?;
        let Some(node) = path.strip_prefix("/nodes/").and_then(|rest| rest.split('/').next()) else {
            return Ok(());
        };
        match self.store.nodes(self.now()) {
            Ok(nodes) if nodes.iter().any(|known| known.name == node) => {}
            Ok(nodes) => {
                let known: Vec<_> = nodes.into_iter().map(|known| known.name).collect();
                self.warn(format_args!("the cluster has no node '{node}', only {}", known.join(", ")));
            }
            Err(cause) => self.warn(format_args!("it is not known whether '{node}' is a node: {cause}")),
        }
        Ok(())
    }

    fn policy_about(&self, subject: &str) -> Result<(Policy, Result<(), Inactive>)> {
        names::check_subject(subject)?;
        let (users, guard) = self.read_about(names::user_of(subject).unwrap_or(subject))?;
        guard.audit_subject(subject)?;
        Ok((guard.into_policy(&users), users.check_active(subject, self.now())))
    }
}

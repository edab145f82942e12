//! The one answer to "may this user be here?". Logins, the snapshot, `end-sessions` and the commands all ask it.
//!
//! It makes no exception for `root@pam`. Where the host's root must not depend on the files, the caller does not ask.

use std::fmt::{self, Display};

use crate::format::domains::Domains;
use crate::format::settings::{LoginRule, Settings};
use crate::format::user_cfg::{Excerpt, Inactive, UserCfg};
use crate::names::{self, Name, PAM_REALM, Privileges};
use crate::permissions::{Compiled, Policy};
use crate::realms::directory::record_file::reason_for_leaving;
use crate::refusal::{Refusal, RefusalKind};
use crate::store::{self, File, Store};
use crate::{Error, Result};

/// What a user may have on this node.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Standing {
    Shell,
    /// The guest commands over ssh, and nothing else. Only a judge [`Judge::with_gateway`] gives it.
    Gateway,
    Barred(Bar),
}

/// Why a user may have nothing. If there are several reasons, the first in this order is given.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Bar {
    Inactive(Inactive),
    Lacks {
        missing: Privileges,
        path: Name,
    },
    NoRealm(Name),
    ClosedRealm(Error),
    /// The realm's directory has told this node that the user is gone or disabled, in these words.
    Left(String),
    /// What the directory has told this node cannot be read.
    Unreadable(Error),
}

impl Display for Bar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Inactive(Inactive::Unknown) => f.write_str("no such user or token in user.cfg"),
            Self::Inactive(Inactive::Disabled) => f.write_str("the user is disabled"),
            Self::Inactive(Inactive::Expired) => f.write_str("the account has expired"),
            Self::Lacks { missing, path } => write!(f, "the user lacks {missing} on {path}"),
            Self::NoRealm(realm) => Error::not_found("realm", realm).fmt(f),
            Self::ClosedRealm(cause) | Self::Unreadable(cause) => cause.fmt(f),
            Self::Left(reason) => f.write_str(reason),
        }
    }
}

#[doc(hidden)]
impl From<Inactive> for Refusal {
    fn from(why: Inactive) -> Self {
        let kind = match why {
            Inactive::Unknown => RefusalKind::UnknownUser,
            Inactive::Disabled => RefusalKind::Disabled,
            Inactive::Expired => RefusalKind::Expired,
        };
        Self::new(kind, Bar::Inactive(why))
    }
}

#[doc(hidden)]
impl From<Bar> for Refusal {
    fn from(bar: Bar) -> Self {
        match bar {
            Bar::Inactive(why) => why.into(),
            Bar::Lacks { .. } => Self::new(RefusalKind::NotPermitted, bar),
            Bar::NoRealm(_) => Self::new(RefusalKind::UnknownUser, bar),
            Bar::ClosedRealm(cause) | Bar::Unreadable(cause) => cause.into(),
            Bar::Left(_) => Self::new(RefusalKind::Disabled, bar),
        }
    }
}

/// Whether a user or token can act at all: it exists, is enabled, has not expired, and its realm is open.
pub(crate) fn check_active(domains: &Domains, users: &UserCfg, subject: &str, now: i64) -> Result<(), Bar> {
    users.check_record(subject, now).map_err(Bar::Inactive)?;
    check_realm(domains, subject)
}

/// It goes by the directory's last word to this node, and asks no server.
pub(crate) fn check_has_not_left(store: &Store, domains: &Domains, subject: &str) -> Result<(), Bar> {
    let user_id = names::user_of(subject).unwrap_or(subject);
    let realm = names::split_user_id(user_id).and_then(|(_, realm)| domains.get(realm));
    if !realm.is_some_and(|realm| realm.is_directory()) {
        return Ok(());
    }
    let reason = reason_for_leaving(store, user_id).map_err(Bar::Unreadable)?;
    reason.map_or(Ok(()), |reason| Err(Bar::Left(reason)))
}

fn check_realm(domains: &Domains, subject: &str) -> Result<(), Bar> {
    let (_, name) = names::user_of(subject).and_then(names::split_user_id).unwrap_or_default();
    let realm = domains.get(name).ok_or_else(|| Bar::NoRealm(name.into()))?;
    realm.check_open().map(drop).map_err(Bar::ClosedRealm)
}

/// One user's standing under the node's own rule, the gateway included. `settings` are those of `view`.
pub(crate) fn on_this_node(view: &Store, settings: &Settings, user_id: &str, now: i64) -> Result<Standing> {
    let path = settings.login_rule.path_on(&store::node_name()?)?;
    let excerpt = Excerpt::of_user(user_id, false).with_path(&path);
    let (users, domains) =
        (Compiled::covering(view, excerpt, Some(view.release(settings)))?, view.domains()?);
    let judge = Judge::new(&domains, &users.cfg, users.policy(), &settings.login_rule)?;
    judge.with_gateway(settings).standing_here(view, user_id, now)
}

/// Whether the files give this user the gateway on this node, and so no shell.
pub fn has_gateway(store: &Store, user_id: &str, now: i64) -> Result<bool> {
    if store.settings()?.gateway_groups.is_empty() {
        return Ok(false);
    }
    let view = store.pin(&[File::Users, File::Domains, File::Settings])?;
    Ok(on_this_node(&view, &view.settings()?, user_id, now)? == Standing::Gateway)
}

/// Gives the standing of any number of users, from one view of the files.
pub(crate) struct Judge<'a> {
    pub domains: &'a Domains,
    pub users: &'a UserCfg,
    pub policy: &'a Policy,
    /// What a user must hold on `path`.
    pub privileges: Privileges,
    pub path: Name,
    /// Members who lack the privileges have the gateway.
    gateway_groups: &'a [Name],
}

impl<'a> Judge<'a> {
    /// The judge for this node, under `rule`.
    pub(crate) fn new(
        domains: &'a Domains,
        users: &'a UserCfg,
        policy: &'a Policy,
        rule: &LoginRule,
    ) -> Result<Self> {
        let path = rule.path_on(&store::node_name()?)?.into();
        Ok(Self { domains, users, policy, privileges: rule.privileges, path, gateway_groups: &[] })
    }

    /// The same judge for a caller that can tell the gateway from a shell.
    pub(crate) fn with_gateway(self, settings: &'a Settings) -> Self {
        Self { gateway_groups: &settings.gateway_groups, ..self }
    }

    /// The same judge for other privileges, such as those that give a local group.
    pub(crate) fn demanding(&self, privileges: Privileges) -> Self {
        Self { privileges, path: self.path.clone(), gateway_groups: &[], ..*self }
    }

    /// The whole standing, with what the user's directory has said.
    pub(crate) fn standing_here(&self, store: &Store, subject: &str, now: i64) -> Result<Standing> {
        Ok(match self.standing(subject, now)? {
            Standing::Barred(bar) => Standing::Barred(bar),
            earned => {
                check_has_not_left(store, self.domains, subject).map_or_else(Standing::Barred, |()| earned)
            }
        })
    }

    /// By the cluster's files alone, for the snapshot: sshd reads the shell before a login can show that a leaver is back.
    pub(crate) fn standing(&self, subject: &str, now: i64) -> Result<Standing> {
        if let Err(why) = self.users.check_record(subject, now) {
            return Ok(Standing::Barred(Bar::Inactive(why)));
        }
        let missing = self.privileges.without(self.policy.grant(subject, &self.path)?.privileges);
        let earned = if missing.is_empty() {
            Standing::Shell
        } else if self.is_in_a_gateway_group(subject) {
            Standing::Gateway
        } else {
            return Ok(Standing::Barred(Bar::Lacks { missing, path: self.path.clone() }));
        };
        Ok(check_realm(self.domains, subject).map_or_else(Standing::Barred, |()| earned))
    }

    /// A local account has the shell that the host gives it, so no gateway could hold it.
    fn is_in_a_gateway_group(&self, subject: &str) -> bool {
        let mut groups = self.gateway_groups.iter().filter_map(|name| self.users.groups.get(name));
        groups.any(|group| group.members.contains(subject))
            && names::split_user_id(subject).is_some_and(|(_, realm)| realm != PAM_REALM)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::names::{Privilege, Release};

    const USERS: &str = "\
user:ann@pve:1:0::::::
token:ann@pve!ci:500:0::
user:bob@pve:1:0::::::
user:off@gone:0:0::::::
user:old@pve:1:999::::::
user:kim@gone:1:0::::::
user:lea@shut:1:0::::::
user:max@gone:1:0::::::
user:root@pam:0:0::::::
user:vic@pve:1:0::::::
token:vic@pve!ci:0:0::
user:local@pam:1:0::::::
group:students:ann@pve,vic@pve,old@pve,max@gone,local@pam::
acl:1:/nodes/n1:ann@pve,off@gone,old@pve,kim@gone,lea@shut:PVESysAdmin:
";

    fn with_judge(check: impl FnOnce(&Judge<'_>)) {
        let users = UserCfg::parse(USERS.as_bytes(), Release::default()).unwrap();
        let domains = Domains::parse(b"ldap: shut\n\tserver1 host\n").unwrap();
        let (policy, privileges) = (Policy::new(&users), Privilege::SYS_CONSOLE.into());
        check(&Judge {
            domains: &domains,
            users: &users,
            policy: &policy,
            privileges,
            path: "/nodes/n1".into(),
            gateway_groups: &[],
        });
    }

    fn said(judge: &Judge<'_>, subject: &str, now: i64) -> String {
        match judge.standing(subject, now).unwrap() {
            Standing::Shell => "shell".into(),
            Standing::Gateway => "gateway".into(),
            Standing::Barred(bar) => bar.to_string(),
        }
    }

    #[test]
    fn each_user_gets_the_first_reason_that_applies() {
        with_judge(|judge| {
            for (subject, expected) in [
                ("ann@pve", "shell"),
                ("nobody@pve", "no such user or token in user.cfg"),
                ("ann@pve!other", "no such user or token in user.cfg"),
                ("off@gone", "the user is disabled"),
                ("root@pam", "the user is disabled"),
                ("old@pve", "the account has expired"),
                ("bob@pve", "the user lacks Sys.Console on /nodes/n1"),
                ("max@gone", "the user lacks Sys.Console on /nodes/n1"),
                ("kim@gone", "realm 'gone' does not exist"),
                ("lea@shut", "realm 'shut' in domains.cfg is closed: it lacks 'base_dn'"),
            ] {
                assert_eq!(said(judge, subject, 1000), expected, "{subject}");
            }
        });
    }

    #[test]
    fn the_gateway_is_for_active_members_who_lack_a_shell() {
        const LACKS: &str = "the user lacks Sys.Console on /nodes/n1";
        let settings = Settings::parse(b"gateway-groups: absent, students\n").unwrap();
        with_judge(|plain| {
            let judge = plain.demanding(plain.privileges).with_gateway(&settings);
            for (subject, expected) in [
                ("vic@pve", "gateway"),
                ("ann@pve", "shell"),
                ("bob@pve", LACKS),
                ("vic@pve!ci", LACKS),
                ("local@pam", LACKS),
                ("old@pve", "the account has expired"),
                ("max@gone", "realm 'gone' does not exist"),
            ] {
                assert_eq!(said(&judge, subject, 1000), expected, "{subject}");
            }
            assert_eq!(said(plain, "vic@pve", 1000), LACKS);
            assert_eq!(said(&judge.demanding(judge.privileges), "vic@pve", 1000), LACKS);
        });
    }

    #[test]
    fn the_second_of_expiry_is_the_last_good_one() {
        with_judge(|judge| {
            for (subject, last) in [("old@pve", 999), ("ann@pve!ci", 500)] {
                assert_eq!(said(judge, subject, last), "shell");
                assert_eq!(said(judge, subject, last + 1), "the account has expired");
            }
        });
    }

    #[test]
    fn a_rule_without_privileges_admits_exactly_the_active() {
        with_judge(|judge| {
            let lenient = judge.demanding(Privileges::NONE);
            for subject in judge.users.users.keys() {
                let active = check_active(judge.domains, judge.users, subject, 1000);
                let expected = active.map_or_else(Standing::Barred, |()| Standing::Shell);
                assert_eq!(lenient.standing(subject, 1000), Ok(expected), "{subject}");
            }
            assert_eq!(said(&lenient, "bob@pve", 1000), "shell");
        });
    }
}

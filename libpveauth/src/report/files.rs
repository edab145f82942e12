//! The cluster's files at one moment, and what they give on any node.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use sha2::{Digest, Sha256};

use crate::format::domains::Domains;
use crate::format::id_map::State;
use crate::format::settings::Settings;
use crate::names::{Name, PAM_REALM, Subject, path};
use crate::permissions::Compiled;
use crate::standing::{Judge, Standing};
use crate::store::File;
use crate::{Result, Store, admin};

pub(super) const SOURCES: [File<'static>; 4] = [File::Users, File::Domains, File::Settings, File::Ids];

pub(super) struct Files {
    pub view: Store,
    pub settings: Settings,
    pub domains: Domains,
    pub users: Arc<Compiled>,
    pub uids: HashMap<Name, u32>,
    pub now: i64,
}

/// What the files give on one node, to users outside the `pam` realm.
#[derive(Default)]
pub(super) struct Earned<'a> {
    pub shell: Vec<&'a Name>,
    pub gateway: Vec<&'a Name>,
}

/// The user id under which a local account is listed, whether or not Proxmox has that user.
pub(super) fn id_of_local(account: &str) -> Name {
    compact_str::format_compact!("{account}@{PAM_REALM}")
}

/// By user id.
pub(super) fn uids_in_use(store: &Store) -> Result<HashMap<Name, u32>> {
    let in_use = store.id_map()?.entries.into_iter().filter(|entry| entry.state == State::InUse);
    Ok(in_use.map(|entry| (entry.name, entry.id)).collect())
}

impl Files {
    pub(super) fn read(store: &Store, now: i64) -> Result<Self> {
        store.check_directory()?;
        let view = store.pin(&SOURCES)?;
        let (settings, domains) = (view.settings()?, view.domains()?);
        let users = Compiled::whole(&view, Some(view.release(&settings)))?;
        Ok(Self { uids: uids_in_use(&view)?, view, settings, domains, users, now })
    }

    pub(super) fn judge_on(&self, node: &str) -> Result<Judge<'_>> {
        let rule = &self.settings.login_rule;
        let mut judge = Judge::new(&self.domains, &self.users.cfg, self.users.policy(), rule)?;
        judge.path = rule.path_on(node)?.into();
        Ok(judge.with_gateway(&self.settings))
    }

    pub(super) fn earned_on(&self, node: &str) -> Result<Earned<'_>> {
        let (judge, mut earned) = (self.judge_on(node)?, Earned::default());
        for user in self.users.cfg.users.keys().filter(|user| !admin::is_local(user)) {
            match judge.standing(user, self.now)? {
                Standing::Shell => earned.shell.push(user),
                Standing::Gateway => earned.gateway.push(user),
                Standing::Barred(_) => {}
            }
        }
        Ok(earned)
    }

    /// Changes with who has a shell on the node, their groups there, and who can change that in Proxmox.
    ///
    /// Every release must compute the same.
    pub(super) fn basis_on(&self, node: &str, earned: &Earned<'_>) -> Result<String> {
        let (cfg, mut hash) = (&self.users.cfg, Sha256::new());
        let mut add = |title: &str, users: &[&Name]| {
            for &user in users {
                hash.update(format!("{title} {user} {}\n", self.uids.get(user).unwrap_or(&0)));
            }
        };
        add("shell", &earned.shell);
        add("gateway", &earned.gateway);
        let with_shell: HashSet<&Name> = earned.shell.iter().copied().collect();
        for (name, group) in &cfg.groups {
            let members: Vec<_> = group.members.iter().filter(|member| with_shell.contains(member)).collect();
            add(&format!("@{}{name}", self.settings.group_prefix), &members);
        }
        for (name, privileges) in &self.settings.local_groups {
            let (judge, mut members) = (self.judge_on(node)?.demanding(*privileges), Vec::new());
            for &user in &earned.shell {
                members.extend((judge.standing(user, self.now)? == Standing::Shell).then_some(user));
            }
            add(&format!("%{name}"), &members);
        }
        let login_path = self.judge_on(node)?.path;
        let bears_on_root =
            |path: &str| path.starts_with("/access") || path::levels(&login_path).any(|own| own == path);
        for (entry, propagates) in cfg.acl.entries().filter(|(entry, _)| bears_on_root(&entry.path)) {
            let mut users: Vec<_> = match &entry.subject {
                Subject::User(user) => vec![user],
                Subject::Group(group) => {
                    cfg.groups.get(group).iter().flat_map(|group| &group.members).collect()
                }
                Subject::Token(_) => continue,
            };
            users.retain(|user| cfg.check_active(user, self.now).is_ok());
            let custom: Vec<_> =
                cfg.roles.get(&entry.role).iter().flat_map(|role| role.privileges.clone()).collect();
            add(&format!("{} {} {} {propagates}", entry.path, entry.role, custom.join(",")), &users);
        }
        Ok(data_encoding::HEXLOWER.encode(&hash.finalize()[..8]))
    }
}

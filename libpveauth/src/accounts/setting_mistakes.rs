//! Settings that are valid, and yet shut everybody out or give everybody one home.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::local_groups;
use crate::Result;
use crate::format::domains::{Domains, Realm};
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::names::ROOT;
use crate::permissions::Policy;
use crate::standing::{Judge, Standing};
use crate::system::{groups, shells};

/// What is wrong with one line of pveauth.cfg.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mistake {
    /// The setting to change.
    pub key: &'static str,
    pub message: String,
    pub shuts_everybody_out: bool,
}

pub(super) fn find(settings: &Settings, domains: &Domains, cfg: &UserCfg, now: i64) -> Result<Vec<Mistake>> {
    let Settings { shell, home, login_rule, .. } = settings;
    let (mut fatal, mut found) = (None, Vec::new());

    if !shells::is_program(shell) {
        fatal = Some(format!("the shell {shell:?} is no program on this node, so nobody gets a shell"));
    } else if shell.ends_with("/nologin") || shell.ends_with("/false") {
        found.push(("shell", format!("the shell {shell} lets nobody in")));
    }
    if !home.contains("{user}") {
        found.push(("home", format!("home lacks {{user}}, so all users have the one home {home}")));
    } else if let Some(closed) = closed_directory_above(home) {
        found.push((
            "home",
            format!("users cannot enter {}, so they cannot reach their homes", closed.display()),
        ));
    }
    if let Some(realm) = settings.short_names.as_ref().filter(|realm| domains.get(realm).is_none()) {
        found.push(("short-names", format!("short-names names the realm '{realm}', which does not exist")));
    }
    for group in settings.key_alone_groups.iter().filter(|group| !cfg.groups.contains_key(*group)) {
        found.push(("key-alone-groups", format!(
            "key-alone-groups names '{group}', which is no Proxmox group; whoever makes it skips their factor"
        )));
    }

    for group in settings.gateway_groups.iter().filter(|group| !cfg.groups.contains_key(*group)) {
        found.push(("gateway-groups", format!("gateway-groups names '{group}', which is no Proxmox group")));
    }
    if !settings.gateway_groups.is_empty() && !settings.guest_commands {
        found.push((
            "guest-commands",
            "gateway-groups is set, but guest-commands is off, so its users reach no guest".to_owned(),
        ));
    }
    if settings.directory_keys.is_some() && !domains.realms.iter().any(Realm::is_directory) {
        found.push((
            "directory-keys",
            "directory-keys is set, but no realm is of the type ldap or ad".to_owned(),
        ));
    }
    for (group, privileges) in &settings.local_groups {
        let objection = match groups::named(group)? {
            Some(local) => local_groups::objection_to(local.gid),
            None => Some(format!("which is not in {}", groups::FILE)),
        };
        if let Some(why) = objection {
            found.push((
                "local-groups",
                format!("local-groups names '{group}', {why}, so nobody gets it on this node"),
            ));
        }
        let unknown = privileges.without(cfg.release.privileges());
        if !unknown.is_empty() {
            found.push((
                "local-groups",
                format!("local-groups gives '{group}' for {unknown}, which this release does not have"),
            ));
        }
    }
    // Under the default rule, a node that nobody may log in to yet is just new.
    let others = || cfg.users.keys().filter(|id| *id != ROOT);
    if *login_rule != Settings::default().login_rule && others().next().is_some() {
        let policy = Policy::new(cfg);
        let judge = Judge::new(domains, cfg, &policy, login_rule)?.with_gateway(settings);
        if !others().any(|id| matches!(judge.standing(id, now), Ok(Standing::Shell | Standing::Gateway))) {
            let Judge { privileges, path, .. } = judge;
            found.push((
                "login-privilege",
                format!("no active user holds {privileges} on {path}, so nobody may log in here"),
            ));
        }
    }
    let fatal = fatal.map(|message| Mistake { key: "shell", message, shuts_everybody_out: true });
    let others = found.into_iter().map(|(key, message)| Mistake { key, message, shuts_everybody_out: false });
    Ok(fatal.into_iter().chain(others).collect())
}

fn closed_directory_above(home: &str) -> Option<&Path> {
    let (above, _) = home.split("{user}").next()?.rsplit_once('/')?;
    let is_closed =
        |path: &&Path| fs::metadata(path).is_ok_and(|found| !found.is_dir() || found.mode() & 0o011 == 0);
    Path::new(above).ancestors().find(is_closed)
}

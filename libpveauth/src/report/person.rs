//! One user's row of the report, in sentences, with the reasons for it.

use serde::Serialize;

use super::files::{Files, id_of_local};
use super::obstacles;
use super::rows::{KeyRow, Row, Table, is_visible};
use super::site::{self, NodeView};
use crate::admin::{self, Admin};
use crate::format::times;
use crate::names::{self, Name, Privileges, Subject};
use crate::permissions::Effect;
use crate::standing::Standing;
use crate::{Error, Result, limits};

#[derive(Serialize)]
pub struct Portrait {
    #[serde(flatten)]
    pub row: Row,
    /// What the user can do where, and why.
    pub facts: Vec<String>,
    /// What stands in the way of a login.
    pub obstacles: Vec<String>,
    /// What is not known, or not shown to this caller.
    pub notes: Vec<String>,
}

/// `typed` is a user id, or the name of a local account.
pub fn explain_user(admin: &Admin, typed: &str) -> Result<Portrait> {
    let files = Files::read(admin.store(), admin.now())?;
    let (guard, user) = (admin.guard_for(&files.users.cfg)?, stored_id(&files, typed)?);
    if !is_visible(&files, &guard)(&user) {
        return Err(Error::denied(format_args!("permission denied: {} may not see {typed}", admin.caller())));
    }
    let nodes = site::all_nodes(&files)?;
    let mut table = Table::new(&files, &nodes, &guard);
    table.rows.retain(|id, _| *id == user);
    table.row(&user);
    table.add_details()?;
    let (row, mut notes) = (table.rows.remove(&user).unwrap_or_default(), table.warnings);

    let teller = Teller { files: &files, user: &user, shows_entries: guard.audit_subject(&user).is_ok() };
    let mut facts = Vec::new();
    for node in &nodes {
        facts.extend(teller.access_on(node, &row)?);
    }
    let mut obstacles = obstacles::on_nodes(&files, &nodes, &row)?;
    if files.users.cfg.users.contains_key(&user) || !row.shell.is_empty() {
        facts.extend(teller.in_proxmox());
        facts.extend(teller.credentials(&row));
        notes.insert(0, site::since_when(&nodes));
    }
    if user != typed && facts.is_empty() {
        notes.insert(0, format!("If {typed} is a Proxmox user, give the whole user id, NAME@REALM."));
    }
    if guard.see_credentials(&user).is_ok() {
        obstacles.extend(obstacles::in_credentials(&files, &row)?);
    } else {
        notes.push(format!("Only who manages {user} is told of their password, factors and locks."));
    }
    Ok(Portrait { row, facts, obstacles, notes })
}

fn stored_id(files: &Files, typed: &str) -> Result<Name> {
    if names::split_token_id(typed).is_some() {
        return Err(Error::invalid("a token has no login to explain: name a path after it"));
    }
    let id = if typed.contains('@') { typed.into() } else { id_of_local(typed) };
    let (_, realm) = names::parse_user_id(&id)?;
    let ignores_case = files.domains.get(realm).is_some_and(|realm| realm.ignores_case());
    let is_other_spelling = ignores_case && !files.users.cfg.users.contains_key(&id);
    let other = files.users.cfg.users_in_any_case(&id).next().filter(|_| is_other_spelling).cloned();
    Ok(other.unwrap_or(id))
}

struct Teller<'a> {
    files: &'a Files,
    user: &'a Name,
    /// Whether the caller may ask for the user's permissions.
    shows_entries: bool,
}

impl Teller<'_> {
    fn access_on(&self, node: &NodeView<'_>, row: &Row) -> Result<Vec<String>> {
        let (user, name, settings) = (self.user, &node.name, &self.files.settings);
        let (judge, mut sentences) = (self.files.judge_on(name)?, Vec::new());
        if row.shell.contains(name) && admin::is_local(user) {
            sentences.push(format!("{user} is a local account with a shell on {name}."));
        } else if row.shell.contains(name) {
            sentences
                .push(format!("{user} has a shell on {name}, {}.", self.why(judge.privileges, &judge.path)?));
            for (group, privileges) in &settings.local_groups {
                if judge.demanding(*privileges).standing(user, self.files.now)? == Standing::Shell
                    && self.shows_entries
                {
                    let why = self.why(*privileges, &judge.path)?;
                    sentences.push(format!("On {name}, local-groups gives {user} the group {group}, {why}."));
                }
            }
        } else if row.gateway.contains(name) {
            sentences.push(format!(
                "{user} has the gateway on {name}, through gateway-groups: guest commands over ssh, and no shell."
            ));
        }
        if let Some(reasons) = row.root.get(name) {
            sentences.push(format!("{user} has a way to root on {name}: {}.", reasons.join("; ")));
        }
        Ok(sentences)
    }

    /// The end of a sentence: which privileges something takes, and which entries bring them.
    fn why(&self, privileges: Privileges, path: &str) -> Result<String> {
        if privileges.is_empty() {
            return Ok("which takes no privilege".into());
        }
        let mut reasons = self.files.users.policy().explain(self.user, path, self.files.now)?.reasons;
        reasons
            .retain(|reason| reason.effect == Effect::Decides && reason.privileges.contains_any(privileges));
        let entries: Vec<_> =
            reasons.iter().map(|reason| entry(reason.role, reason.path, reason.subject)).collect();
        Ok(match self.shows_entries {
            true => format!("because of {privileges} on {path}, from {}", entries.join(" and ")),
            false => format!("because of {privileges} on {path}"),
        })
    }

    fn in_proxmox(&self) -> Vec<String> {
        let (user, cfg) = (self.user, &self.files.users.cfg);
        let (groups, mut sentences) = (Vec::from_iter(cfg.groups_of(user).map(Name::as_str)), Vec::new());
        if !groups.is_empty() {
            sentences.push(format!("In Proxmox, {user} is a member of {}.", groups.join(", ")));
        }
        if !self.shows_entries {
            return sentences;
        }
        let is_theirs = |subject: &Subject| match subject {
            Subject::User(name) => name == user,
            Subject::Group(name) => groups.contains(&name.as_str()),
            Subject::Token(_) => false,
        };
        let mut own = cfg.acl.entries().map(|(found, _)| found).filter(|found| is_theirs(&found.subject));
        for found in own.by_ref().take(limits::EXPLAINED_ENTRIES) {
            sentences
                .push(format!("In Proxmox, {user} has {}.", entry(&found.role, &found.path, &found.subject)));
        }
        if let more @ 1.. = own.count() {
            sentences.push(format!("There are {more} more entries; see `pveauth user permissions {user}`."));
        }
        sentences
    }

    fn credentials(&self, row: &Row) -> Vec<String> {
        let user = self.user;
        let mut sentences = Vec::from_iter(row.factors.as_ref().map(|factors| match factors.is_empty() {
            true => format!("{user} has no second factor."),
            false => format!("{user} has these second factors: {}.", factors.join(", ")),
        }));
        if let Some(enough) = &row.without_factor {
            sentences.push(format!("To get in as {user}, {enough} is enough."));
        }
        sentences.extend(row.keys.iter().flatten().map(|key| self.key(key)));
        sentences.push(match (row.last_login, &row.last_node, &row.last_method) {
            (Some(time), Some(node), Some(method)) => {
                format!("{user} last logged in on {node} at {}, by {method}.", times::show(time))
            }
            _ => format!("No login of {user} has been recorded."),
        });
        if row.expire != 0 {
            sentences.push(format!("The account ends at {}.", times::show(row.expire)));
        }
        let twin =
            |twin| format!("{twin} is a twin of {user}: what is done to one does not touch the other.");
        sentences.extend(row.twins.iter().map(twin));
        sentences
    }

    fn key(&self, key: &KeyRow) -> String {
        let named = match (&key.fingerprint, key.comment.as_deref()) {
            (Some(fingerprint), None | Some("")) => format!("the SSH key {fingerprint}"),
            (Some(fingerprint), Some(comment)) => format!("the SSH key {fingerprint} ({comment})"),
            (None, _) => "an SSH key".to_owned(),
        };
        let used = key
            .last_used
            .map_or("with no recorded use".into(), |time| format!("last used at {}", times::show(time)));
        format!("{} has {named}, {used}.", self.user)
    }
}

fn entry(role: &str, path: &str, subject: &Subject) -> String {
    match subject {
        Subject::Group(group) => format!("the role {role} on {path} through the group {group}"),
        _ => format!("the role {role} on {path}"),
    }
}

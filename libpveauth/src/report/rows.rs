//! A row for each user who can get in anywhere, and for each local account.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use serde::Serialize;

use super::files::Files;
use super::site::{self, NodeView};
use crate::admin::{self, Admin, Guard};
use crate::factors::Due;
use crate::format::key_file::StoredKey;
use crate::format::tfa::UserFactors;
use crate::format::user_cfg::last_second;
use crate::host::without_factor;
use crate::names::{self, Name};
use crate::{ErrorKind, Result};

pub struct Report {
    pub rows: Vec<Row>,
    /// What the rows may lack, and why.
    pub warnings: Vec<String>,
    /// How to read them, such as since when logins have been recorded.
    pub notes: Vec<String>,
}

/// Times are Unix times.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Row {
    pub userid: Name,
    pub shell: Vec<Name>,
    pub gateway: Vec<Name>,
    /// The reasons on each node, for a caller who may ask for the user's permissions.
    pub root: BTreeMap<Name, Vec<String>>,
    /// `None`, as is the next, for a caller who may not list the user's factors.
    pub factors: Option<Vec<&'static str>>,
    /// What is enough to get in without one.
    pub without_factor: Option<String>,
    /// Those of the cluster that have not expired. `None` where they are not known, as for a local account.
    pub keys: Option<Vec<KeyRow>>,
    pub last_login: Option<i64>,
    pub last_node: Option<Name>,
    pub last_method: Option<Name>,
    /// 0 for never.
    pub expire: i64,
    pub twins: BTreeSet<Name>,
    /// From when on each of the user's nodes has recorded logins. `None` if one keeps no record.
    pub recorded_since: Option<i64>,
    /// The nodes from which there is no current word. The user may have more there.
    pub unknown_nodes: Vec<Name>,
    /// Only with `--unused`: `account`, `keys` or both.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unused: Vec<&'static str>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct KeyRow {
    /// This and the comment are only for a caller who may list the user's keys.
    pub fingerprint: Option<String>,
    pub comment: Option<String>,
    pub created: i64,
    pub expire: i64,
    pub last_used: Option<i64>,
}

/// With `unused_seconds`, only the accounts and keys that have no recorded use within that time.
pub fn report(admin: &Admin, unused_seconds: Option<u64>) -> Result<Report> {
    let files = Files::read(admin.store(), admin.now())?;
    let guard = admin.guard_for(&files.users.cfg)?;
    let nodes = site::all_nodes(&files)?;
    let mut table = Table::new(&files, &nodes, &guard);
    table.add_details()?;

    let mut notes = vec![site::since_when(&nodes)];
    let not_set_up = nodes.iter().filter(|node| !node.is_set_up);
    notes.extend(
        not_set_up.map(|node| format!("{} is not set up, so only its local accounts get in.", node.name)),
    );
    if !guard.is_root() {
        notes.push(format!(
            "This lists only the users that {} may see, and no other local account.",
            admin.caller()
        ));
    }
    let (mut rows, mut warnings) = (Vec::from_iter(table.rows.into_values()), table.warnings);
    if let Some(seconds) = unused_seconds {
        let start = files.now.saturating_sub_unsigned(seconds);
        rows.retain_mut(|row| row.keep_unused_since(start));
        if rows
            .iter()
            .any(|row| !row.unknown_nodes.is_empty() || row.recorded_since.is_none_or(|since| since > start))
        {
            warnings.push(
                "The record of logins does not cover all of that time, so some of these may be in use."
                    .into(),
            );
        }
    }
    Ok(Report { rows, warnings, notes })
}

impl Row {
    /// Says whether anything is unused.
    fn keep_unused_since(&mut self, start: i64) -> bool {
        let is_unused = |last: Option<i64>| last.is_none_or(|last| last < start);
        // Whoever gets into no node can only work in the web interface, whose logins we do not see.
        if is_unused(self.last_login) && self.nodes().next().is_some() {
            self.unused.push("account");
        }
        if let Some(keys) = &mut self.keys {
            keys.retain(|key| is_unused(key.last_used));
            self.unused.extend((!keys.is_empty()).then_some("keys"));
        }
        !self.unused.is_empty()
    }

    fn nodes(&self) -> impl Iterator<Item = &Name> {
        self.shell.iter().chain(&self.gateway)
    }
}

pub(super) struct Table<'a> {
    files: &'a Files,
    nodes: &'a [NodeView<'a>],
    guard: &'a Guard,
    pub rows: BTreeMap<Name, Row>,
    pub warnings: Vec<String>,
}

/// Root sees everyone, and another caller whom `user list` would show.
pub(super) fn is_visible<'a>(files: &'a Files, guard: &'a Guard) -> impl Fn(&str) -> bool + 'a {
    let sees = guard.sees_users(&files.users.cfg);
    move |user| guard.is_root() || (sees(user) && files.users.cfg.users.contains_key(user))
}

impl<'a> Table<'a> {
    /// It has everyone whom the caller may see, with what each node gives them.
    pub(super) fn new(files: &'a Files, nodes: &'a [NodeView<'a>], guard: &'a Guard) -> Self {
        let mut table = Self {
            files,
            nodes,
            guard,
            rows: BTreeMap::new(),
            warnings: site::warnings(nodes, guard.is_root()),
        };
        let users: HashMap<u32, &Name> = files.uids.iter().map(|(user, &uid)| (uid, user)).collect();
        nodes.iter().for_each(|node| table.add_node(node, &users));
        let is_visible = is_visible(files, guard);
        table.rows.retain(|user, _| is_visible(user));
        table
    }

    pub(super) fn row(&mut self, user: &Name) -> &mut Row {
        self.rows.entry(user.clone()).or_insert_with(|| Row { userid: user.clone(), ..Row::default() })
    }

    fn add_node(&mut self, node: &NodeView<'_>, users: &HashMap<u32, &Name>) {
        for (user, account) in &node.accounts.local {
            let row = self.row(user);
            if account.shell
                && (row.shell.is_empty() || last_second(account.expire) > last_second(row.expire))
            {
                row.expire = account.expire;
            }
            row.shell.extend(account.shell.then(|| node.name.clone()));
            row.without_factor = row.without_factor.take().or_else(|| account.without_factor.clone());
        }
        node.given.shell.iter().for_each(|user| self.row(user).shell.push(node.name.clone()));
        node.given.gateway.iter().for_each(|user| self.row(user).gateway.push(node.name.clone()));
        for holders in &node.accounts.root {
            for user in holders.uids.iter().filter_map(|uid| users.get(uid).copied()).chain(&holders.others) {
                self.row(user).root.insert(node.name.clone(), holders.why.clone());
            }
        }
    }

    /// Fills in the rest of the rows that there are now.
    pub(super) fn add_details(&mut self) -> Result<()> {
        self.add_twins();
        self.add_logins();
        self.add_factors()?;
        self.add_keys()?;
        self.withhold();
        Ok(())
    }

    /// The report shows a caller no more of a user than `explain` with a path, or `user tfa list`, would.
    fn withhold(&mut self) {
        for (user, row) in &mut self.rows {
            if self.guard.audit_subject(user).is_err() {
                row.root.values_mut().for_each(|reasons| *reasons = vec!["the reason is not shown".into()]);
            }
            if self.guard.is_root() || self.guard.see_credentials(user).is_ok() {
                row.factors.get_or_insert_default();
            } else {
                (row.factors, row.without_factor) = (None, None);
            }
        }
    }

    fn add_twins(&mut self) {
        let is_visible = is_visible(self.files, self.guard);
        for (local, account) in self.nodes.iter().flat_map(|node| &node.accounts.local) {
            for (one, other) in account.twin_of.iter().flat_map(|user| [(local, user), (user, local)]) {
                if let Some(row) = self.rows.get_mut(one).filter(|_| is_visible(other)) {
                    row.twins.insert(other.clone());
                }
            }
        }
    }

    fn add_logins(&mut self) {
        let unknown = self.nodes.iter().filter(|node| !node.doubts.is_empty());
        let unknown: Vec<_> = unknown.map(|node| node.name.clone()).collect();
        for (user, row) in &mut self.rows {
            let logins =
                self.nodes.iter().filter_map(|node| Some((node, node.last_login_of(self.files, user)?)));
            if let Some((node, login)) = logins.max_by_key(|(_, login)| login.time) {
                (row.last_login, row.last_node) = (Some(login.time), Some(node.name.clone()));
                row.last_method = Some(login.method.clone());
            }
            let has_none = row.nodes().next().is_none();
            let own = self.nodes.iter().filter(|node| has_none || row.nodes().any(|own| *own == node.name));
            // Of a node that has given no word, `unknown-nodes` says so.
            let own = own.filter(|node| node.logins.is_some() || node.doubts.is_empty());
            let starts: Option<Vec<_>> = own.map(|node| Some(node.logins.as_ref()?.since)).collect();
            row.recorded_since = starts.and_then(|starts| starts.into_iter().max());
            row.unknown_nodes.clone_from(&unknown);
        }
    }

    fn add_factors(&mut self) -> Result<()> {
        let Files { view, domains, users, now, .. } = self.files;
        let tfa = view.tfa_file()?;
        for (id, row) in &mut self.rows {
            let Some(user) = users.cfg.users.get(id) else { continue };
            if !admin::is_local(id) {
                row.expire = user.expire;
            }
            let realm = names::split_user_id(id).and_then(|(_, realm)| domains.get(realm));
            // A closed realm admits nobody, with whatever factor.
            if let Some(realm) = realm.filter(|realm| realm.check_open().is_ok()) {
                row.factors = Due::in_file(id, user, realm, &tfa)?.map(|due| kinds(&due.usable));
            }
        }
        let is_open = |row: &&Row| row.nodes().next().is_some() || !row.root.is_empty();
        let ours =
            self.rows.values().filter(is_open).map(|row| &row.userid).filter(|id| !admin::is_local(id));
        for (id, entrance) in without_factor::among(view, &ours.collect::<Vec<_>>(), *now)? {
            self.row(&id).without_factor = Some(entrance.to_string());
        }
        Ok(())
    }

    fn add_keys(&mut self) -> Result<()> {
        let ours: Vec<Name> = self.rows.keys().filter(|id| !admin::is_local(id)).cloned().collect();
        ours.iter().for_each(|id| self.row(id).keys = Some(Vec::new()));
        for (id, file) in self.files.view.key_files(ours.iter())? {
            self.row(id).keys = match file {
                Ok(file) => Some(self.key_rows(id, &file.keys)),
                Err(cause) if cause.kind() == ErrorKind::Damaged => {
                    self.warnings.push(format!("The keys of {id} are not known: {cause}."));
                    None
                }
                Err(cause) => return Err(cause),
            };
        }
        Ok(())
    }

    fn key_rows(&self, user: &str, keys: &[StoredKey]) -> Vec<KeyRow> {
        let may_list = self.guard.see_credentials(user).is_ok();
        let key_row = |stored: &StoredKey| {
            let fingerprint = stored.key()?.fingerprint();
            let logins = self.nodes.iter().filter_map(|node| node.last_login_of(self.files, user));
            Some(KeyRow {
                last_used: logins.filter_map(|login| login.last_use_of(&fingerprint)).max(),
                fingerprint: may_list.then_some(fingerprint),
                comment: may_list.then(|| stored.comment.clone()),
                created: stored.created,
                expire: stored.expire,
            })
        };
        keys.iter().filter(|stored| !stored.has_expired(self.files.now)).filter_map(key_row).collect()
    }
}

fn kinds(factors: &UserFactors) -> Vec<&'static str> {
    let counts = [
        ("totp", factors.totp.len()),
        ("webauthn", factors.webauthn.len()),
        ("u2f", factors.u2f.len()),
        ("yubico", factors.yubico.len()),
        ("recovery", factors.recovery.iter().len()),
    ];
    counts.into_iter().filter(|&(_, count)| count > 0).map(|(kind, _)| kind).collect()
}

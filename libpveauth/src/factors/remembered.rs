//! `remember-factor`: when a user last gave their second factor on this node, with which key, and which sessions
//! a factor has opened.

use std::collections::BTreeMap;
use std::fs;

use serde::{Deserialize, Serialize};

use super::Due;
use super::node_state::fingerprint;
use crate::format::user_cfg::User;
use crate::names::Name;
use crate::state_record::StateRecord;
use crate::store::{self, StateFile, Store};
use crate::system::session;
use crate::{Result, Secret, limits};

/// An SSH key that a login has proven.
#[derive(Clone, Copy)]
pub(crate) struct ProvenKey<'a> {
    pub fingerprint: &'a str,
    /// A key that is deleted and added again is another.
    pub created: i64,
}

impl ProvenKey<'_> {
    fn holder(self) -> String {
        format!("key {} {}", self.fingerprint, self.created)
    }
}

/// Stands for the user's last factor on this node, whatever it came with.
const ANY: &str = "any";

#[derive(Default, Serialize, Deserialize)]
struct Record {
    /// Unix times, by the fingerprint of all that a remembered factor is tied to.
    given: BTreeMap<String, i64>,
    /// The fingerprint of the factors that the user had. Older releases do not write it.
    factors: Option<String>,
    /// The oldest first. Older releases ignore it, and drop it when they write.
    #[serde(default)]
    sessions: Vec<Session>,
}

/// A session that a factor has opened. It stays listed after that factor's time, since a later one serves it too.
#[derive(Serialize, Deserialize)]
struct Session {
    tied_to: String,
    /// Names the process of sshd or login, which is all that there is while the factor is asked for.
    login: String,
    /// Names the kernel's audit session, once the login has begun one.
    audit: Option<String>,
    /// The fingerprint of the key whose remembered factor has opened it; `None` if the factor was given.
    key: Option<String>,
}

/// One person's remembered factors. They end when the person or their factors change.
pub(crate) struct Remembered<'a> {
    store: &'a Store,
    user_id: &'a str,
    seconds: i64,
    tied_to: String,
    factors: String,
}

impl<'a> Remembered<'a> {
    /// `due` is `None` for the approval of an OpenID provider.
    pub(crate) fn new(
        store: &'a Store,
        user_id: &'a str,
        user: &User,
        due: Option<&Due>,
        factors: &Secret,
        seconds: i64,
    ) -> Result<Self> {
        let usable = due.map(|due| due.usable.enabled_ids());
        let person = (store::node_name()?, store.config_dir(), store.uid_of(user_id)?, user_id);
        let tied_to = Secret::new(format!("{person:?} {usable:?} {}", user.keys));
        Ok(Self {
            store,
            user_id,
            seconds,
            tied_to: fingerprint(tied_to.bytes()),
            factors: fingerprint(factors.bytes()),
        })
    }

    /// Whether the factor was given with this key, not too long ago.
    pub(crate) fn holds_for_key(&self, key: ProvenKey<'_>, now: i64) -> bool {
        self.recent_time(&self.load(), &key.holder(), now).is_some()
    }

    /// Whether a factor has opened the session of a process, and the user's last one is not too old.
    ///
    /// Without an audit session, as in a container, only the descendants of the `login` belong to it. A session that a
    /// stolen key has opened must not outlast that key, so `has_key` is asked.
    pub(crate) fn holds_for_session(
        &self,
        login: Option<&str>,
        audit: Option<&str>,
        has_key: impl FnOnce(&str) -> bool,
        now: i64,
    ) -> bool {
        let record = self.load();
        let is_it = |session: &Session| match &session.audit {
            Some(own) => Some(&**own) == audit,
            None => Some(&*session.login) == login,
        };
        let found = record.sessions.iter().rfind(|session| session.tied_to == self.tied_to && is_it(session));
        let is_opened = found.is_some_and(|session| session.key.as_deref().is_none_or(has_key));
        // Older releases gave each login a time of its own.
        let mut holders = is_opened.then_some(ANY).into_iter().chain(login);
        holders.any(|holder| self.recent_time(&record, holder, now).is_some())
    }

    /// For a factor that has really been given, after `key` if any. It has opened `login`, if any.
    pub(crate) fn note_given(&self, key: Option<ProvenKey<'_>>, login: Option<&str>, now: i64) -> Result<()> {
        self.change(now, |record| {
            let holders = key.map(ProvenKey::holder).into_iter().chain([ANY.to_owned()]);
            record.given.extend(holders.map(|holder| (self.name_of(&holder), now)));
            record.sessions.extend(login.map(|login| self.session(login, None)));
        })
    }

    /// For a `login` that the factor of `key` has opened. No time starts anew.
    pub(crate) fn note_spared(&self, key: ProvenKey<'_>, login: &str, now: i64) -> Result<()> {
        self.change(now, |record| {
            // An older release has noted only the key's time.
            let last = self.recent_time(record, &key.holder(), now).max(self.recent_time(record, ANY, now));
            record.given.extend(last.map(|then| (self.name_of(ANY), then)));
            record.sessions.push(self.session(login, Some(key.fingerprint.into())));
        })
    }

    fn session(&self, login: &str, key: Option<String>) -> Session {
        Session { tied_to: self.tied_to.clone(), login: login.into(), audit: None, key }
    }

    fn change(&self, now: i64, edit: impl FnOnce(&mut Record)) -> Result<()> {
        let _lock = self.store.lock_failures(self.user_id)?;
        let mut record = self.load();
        edit(&mut record);
        let mut given: Vec<_> =
            record.given.into_iter().filter(|&(_, then)| self.is_recent(then, now)).collect();
        given.sort_by_key(|&(_, then)| std::cmp::Reverse(then));
        given.truncate(limits::REMEMBERED_FACTORS);
        let mut sessions = record.sessions;
        sessions.drain(..sessions.len().saturating_sub(limits::REMEMBERED_FACTORS));
        let record =
            Record { given: given.into_iter().collect(), factors: Some(self.factors.clone()), sessions };
        record_of(self.user_id).save_json(self.store, &record)
    }

    fn recent_time(&self, record: &Record, holder: &str, now: i64) -> Option<i64> {
        record.given.get(&self.name_of(holder)).copied().filter(|&then| self.is_recent(then, now))
    }

    /// A time that lies ahead comes from a clock that was wrong.
    fn is_recent(&self, then: i64, now: i64) -> bool {
        (0..self.seconds).contains(&now.saturating_sub(then))
    }

    fn name_of(&self, holder: &str) -> String {
        fingerprint(format!("{} {holder}", self.tied_to).as_bytes())
    }

    fn load(&self) -> Record {
        load_current(self.store, self.user_id, &self.factors)
    }

    /// The users of whom this node remembers a factor.
    pub(crate) fn user_ids(store: &Store) -> Vec<Name> {
        let directory = store.state_path(StateFile::Remembered("")).with_file_name("");
        let files = fs::read_dir(directory).into_iter().flatten().flatten();
        files
            .filter_map(|file| Some(file.file_name().to_str()?.strip_suffix(".remembered")?.into()))
            .collect()
    }

    /// Erases the user's record, unless it was made while they had these `factors`.
    pub(crate) fn forget_outdated(store: &Store, user_id: &str, factors: &Secret) {
        load_current(store, user_id, &fingerprint(factors.bytes()));
    }
}

/// For the session hook of sshd and login: if a factor has opened this login, ties that to its audit session.
///
/// Only now has pam_loginuid begun one. It reads nothing of the cluster's.
pub fn note_audit_session(store: &Store, user_id: &str) -> Result<()> {
    if !store.state_path(StateFile::Remembered(user_id)).exists() {
        return Ok(());
    }
    let (Some(login), Some(audit)) = (session::of_this_process(), session::audit_session_begun_here()) else {
        return Ok(());
    };
    let _lock = store.lock_failures(user_id)?;
    let mut record: Record = record_of(user_id).load_json(store).unwrap_or_default();
    let Some(opened) = record.sessions.iter_mut().rfind(|session| session.login == login) else {
        return Ok(());
    };
    opened.audit = Some(audit);
    // Many short logins, as of a script, must not push out a session that lives on in tmux.
    if record.sessions.len() > limits::REMEMBERED_FACTORS / 2 {
        let alive = session::audit_sessions();
        record.sessions.retain(|session| session.audit.as_ref().is_none_or(|audit| alive.contains(audit)));
    }
    record_of(user_id).save_json(store, &record)
}

fn record_of(user_id: &str) -> StateRecord<'_> {
    StateRecord { file: StateFile::Remembered(user_id), remedy: "remove it" }
}

/// A record that was made for other factors is erased. What cannot be read counts as forgotten.
fn load_current(store: &Store, user_id: &str, factors: &str) -> Record {
    let record: Record = record_of(user_id).load_json(store).unwrap_or_default();
    if record.factors.as_ref().is_some_and(|then| then != factors) {
        let _ = fs::remove_file(store.state_path(StateFile::Remembered(user_id)));
        return Record::default();
    }
    record
}

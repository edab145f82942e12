//! This node's record of logins. No login needs it, or waits for it.
//!
//! A login hands a [`Note`] to the service, whose `keeper` puts it into the `spool`, in memory, and from there into the
//! record on the disk. A reader sees both.

pub(crate) mod keeper;
mod note;
mod spool;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub(crate) use note::{Note, Outcome};
use spool::Spool;

use crate::names::Name;
use crate::state_record::StateRecord;
use crate::store::{StateFile, Store};
use crate::{Result, limits};

/// A [`Note`] on each line.
const RECORD: StateRecord<'_> =
    StateRecord { file: StateFile::Private("logins"), remedy: "remove it, and the service begins a new one" };
/// Held while notes move from the spool into the record, or both are read.
const LOCK: StateFile<'_> = StateFile::Private("logins.lock");

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LoginRecord {
    /// The Unix time from which no login is missing. `None` until the service has run.
    pub since: Option<i64>,
    accounts: BTreeMap<(u32, Name), AccountLogins>,
    counts: BTreeMap<(String, Outcome), u64>,
}

/// The sessions that sshd and login have opened for one account.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccountLogins {
    /// Of the last one, as are `method` and `key`.
    pub time: i64,
    pub method: String,
    pub key: Option<String>,
    /// The last use of each key, by its fingerprint.
    pub keys: BTreeMap<String, i64>,
}

impl LoginRecord {
    /// For root. It holds every login up to now, also while the service is down.
    pub fn read(store: &Store) -> Result<Self> {
        Self::read_with(store, Spool::of(store).as_ref())
    }

    fn read_with(store: &Store, spool: Option<&Spool>) -> Result<Self> {
        // Taking the lock would make the state directory, on a node that may not be set up.
        let _lock = store.state_path(LOCK).exists().then(|| store.lock_in_place(LOCK)).transpose()?;
        let mut record = Self::load(store)?;
        spool.map_or(Ok(Vec::new()), Spool::peek)?.into_iter().for_each(|note| record.apply(note));
        Ok(record)
    }

    /// Give the uid that the name has now, so that an earlier holder's logins are not found.
    pub fn of(&self, uid: u32, name: &str) -> Option<&AccountLogins> {
        self.accounts.get(&(uid, name.into()))
    }

    /// With the uid and the name that each had at its last login. Some may have been deleted since.
    pub fn accounts(&self) -> impl Iterator<Item = (u32, &Name, &AccountLogins)> {
        self.accounts.iter().map(|((uid, name), logins)| (*uid, name, logins))
    }

    /// Each method, `success` or `failure`, and how many authentications have ended so. The counts only grow.
    pub fn counts(&self) -> impl Iterator<Item = (&str, &'static str, u64)> {
        self.counts.iter().map(|((method, outcome), count)| (method.as_str(), outcome.word(), *count))
    }

    fn load(store: &Store) -> Result<Self> {
        let mut record = Self::default();
        for line in RECORD.load_lines(store)? {
            record.apply(Note::parse(&line).ok_or_else(|| RECORD.unreadable(store, None))?);
        }
        Ok(record)
    }

    fn save(&self, store: &Store) -> Result<()> {
        RECORD.save_lines(store, self.to_notes().map(|note| note.to_string()))
    }

    /// A later note wins whatever its time says, since the clock may have been wrong.
    fn apply(&mut self, note: Note) {
        match note {
            Note::Since(time) => self.since = self.since.max(Some(time)),
            Note::Count { method, outcome, count } => {
                let total = self.counts.entry((method, outcome)).or_default();
                *total = total.saturating_add(count);
            }
            Note::Login { uid, name, time, method, key } => {
                let logins = self.accounts.entry((uid, name)).or_default();
                if let Some(key) = &key {
                    logins.note_key(key.clone(), time);
                }
                (logins.time, logins.method, logins.key) = (time, method, key);
            }
            Note::Key { uid, name, time, key } => {
                if let Some(logins) = self.accounts.get_mut(&(uid, name)) {
                    logins.note_key(key, time);
                }
            }
            Note::Gone { uid, name } => _ = self.accounts.remove(&(uid, name)),
        }
    }

    fn to_notes(&self) -> impl Iterator<Item = Note> {
        let counts = self.counts.iter().map(|((method, outcome), &count)| Note::Count {
            method: method.clone(),
            outcome: *outcome,
            count,
        });
        let accounts = self.accounts().flat_map(|(uid, name, logins)| logins.to_notes(uid, name));
        self.since.map(Note::Since).into_iter().chain(counts).chain(accounts)
    }

    /// Forgets the accounts that have been away longest, and with them the claim to know of that time.
    fn shrink_to(&mut self, most_lines: usize) {
        let mut by_time: Vec<_> =
            self.accounts.values().map(|logins| (logins.time, 1 + logins.keys.len())).collect();
        by_time.sort_unstable();
        let mut lines = 0;
        for (time, own_lines) in by_time.into_iter().rev() {
            lines += own_lines;
            if lines > most_lines {
                self.accounts.retain(|_, logins| logins.time > time);
                return self.apply(Note::Since(time.saturating_add(1)));
            }
        }
    }
}

impl AccountLogins {
    fn note_key(&mut self, key: String, time: i64) {
        if !self.keys.contains_key(&key) && self.keys.len() >= limits::RECORDED_SSH_KEYS {
            let oldest = self.keys.iter().min_by_key(|(_, time)| **time).map(|(key, _)| key.clone());
            self.keys.retain(|key, _| Some(key) != oldest.as_ref());
        }
        self.keys.insert(key, time);
    }

    fn to_notes(&self, uid: u32, name: &Name) -> impl Iterator<Item = Note> {
        let Self { time, method, key, keys } = self;
        let last =
            Note::Login { uid, name: name.clone(), time: *time, method: method.clone(), key: key.clone() };
        let others = keys.iter().filter(|(other, _)| Some(*other) != key.as_ref());
        let others =
            others.map(move |(key, &time)| Note::Key { uid, name: name.clone(), time, key: key.clone() });
        [last].into_iter().chain(others)
    }
}

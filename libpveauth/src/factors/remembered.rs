//! `remember-factor`: when a user last gave their second factor on this node, with which key or in which session.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Due;
use super::node_state::fingerprint;
use crate::format::user_cfg::User;
use crate::store::{self, StateFile, Store};
use crate::{Error, Result, Secret, limits};

const VERSION: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
struct Record {
    version: u32,
    /// Unix times, by the fingerprint of all that a remembered factor is tied to.
    given: BTreeMap<String, i64>,
}

/// One person's remembered factors. They end when the person or their factors change.
pub(crate) struct Remembered<'a> {
    store: &'a Store,
    user_id: &'a str,
    seconds: i64,
    tied_to: String,
}

impl<'a> Remembered<'a> {
    /// `due` is `None` for the approval of an OpenID provider.
    pub(crate) fn new(
        store: &'a Store,
        user_id: &'a str,
        user: &User,
        due: Option<&Due>,
        seconds: i64,
    ) -> Result<Self> {
        let factors = due.map(|due| due.usable.enabled_ids());
        let person = (store::node_name()?, store.config_dir(), store.uid_of(user_id)?, user_id);
        let tied_to = Secret::new(format!("{person:?} {factors:?} {}", user.keys));
        Ok(Self { store, user_id, seconds, tied_to: fingerprint(tied_to.bytes()) })
    }

    /// Whether the factor was given with `holder`, a key or a session, not too long ago.
    pub(crate) fn holds_for(&self, holder: &str, now: i64) -> bool {
        self.load().given.get(&self.name_of(holder)).is_some_and(|&then| self.is_recent(then, now))
    }

    pub(crate) fn note(&self, holders: &[&str], now: i64) -> Result<()> {
        let _lock = self.store.lock_failures(self.user_id)?;
        let mut given: Vec<_> =
            self.load().given.into_iter().filter(|&(_, then)| self.is_recent(then, now)).collect();
        given.sort_by_key(|&(_, then)| std::cmp::Reverse(then));
        given.truncate(limits::REMEMBERED_FACTORS.saturating_sub(holders.len()));
        given.extend(holders.iter().map(|holder| (self.name_of(holder), now)));
        let json = serde_json::to_vec(&Record { version: VERSION, given: given.into_iter().collect() });
        self.store.write_state(StateFile::Remembered(self.user_id), &json.map_err(Error::invalid)?)
    }

    /// A time that lies ahead comes from a clock that was wrong.
    fn is_recent(&self, then: i64, now: i64) -> bool {
        (0..self.seconds).contains(&now.saturating_sub(then))
    }

    fn name_of(&self, holder: &str) -> String {
        fingerprint(format!("{} {holder}", self.tied_to).as_bytes())
    }

    /// What cannot be read is forgotten, and the factor is asked for.
    fn load(&self) -> Record {
        let json = self.store.read_state(StateFile::Remembered(self.user_id)).ok().flatten();
        let record = json.and_then(|json| serde_json::from_slice::<Record>(&json).ok());
        record.filter(|record| record.version == VERSION).unwrap_or_default()
    }
}

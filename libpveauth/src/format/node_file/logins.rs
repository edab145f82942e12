//! The last login of each account on one node, in some twenty bytes for a user.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::{Deserialize, Serialize};

use crate::names::Name;

/// Enough of a fingerprint to tell one user's keys apart.
const TAG_CHARACTERS: usize = 6;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(into = "Stored", try_from = "Stored")]
pub struct Logins {
    /// The Unix time from which on no login is missing.
    pub since: i64,
    pub users: BTreeMap<u32, LastLogin>,
    /// By `NAME@pam`.
    pub local: BTreeMap<Name, LastLogin>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastLogin {
    pub time: i64,
    pub method: Name,
    /// The last use of each key, by its tag.
    #[serde(skip)]
    keys: Vec<(Name, i64)>,
}

impl LastLogin {
    /// `keys` are fingerprints, each with its last use.
    pub fn new<'a>(time: i64, method: &str, keys: impl IntoIterator<Item = (&'a str, i64)>) -> Self {
        let keys = keys.into_iter().map(|(fingerprint, used)| (tag_of(fingerprint), used)).collect();
        Self { time, method: method.into(), keys }
    }

    pub fn last_use_of(&self, fingerprint: &str) -> Option<i64> {
        let tag = tag_of(fingerprint);
        self.keys.iter().filter(|(own, _)| *own == tag).map(|&(_, used)| used).max()
    }

    fn last_activity(&self) -> i64 {
        self.keys.iter().map(|&(_, used)| used).fold(self.time, i64::max)
    }
}

fn tag_of(fingerprint: &str) -> Name {
    let digits = fingerprint.trim_start_matches("SHA256:").chars();
    digits
        .filter(|digit| digit.is_ascii_alphanumeric() || "+/".contains(*digit))
        .take(TAG_CHARACTERS)
        .collect()
}

impl Logins {
    /// Forgets a tenth of the accounts, and moves `since` past their logins. Says whether there were any.
    pub(super) fn forget_oldest(&mut self) -> bool {
        let all = self.users.values().chain(self.local.values());
        let mut times: Vec<_> = all.map(LastLogin::last_activity).collect();
        times.sort();
        let Some(&last_forgotten) = times.get(times.len() / 10) else { return false };
        self.users.retain(|_, login| login.last_activity() > last_forgotten);
        self.local.retain(|_, login| login.last_activity() > last_forgotten);
        self.since = self.since.max(last_forgotten.saturating_add(1));
        true
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    since: i64,
    methods: Vec<Name>,
    /// For each user `GAP TIME METHOD KEY…,`: the step from the last uid, and a place in `methods`. A key is its
    /// tag, and `:TIME` unless it was last used in that login.
    users: String,
    local: BTreeMap<Name, LastLogin>,
}

impl From<Logins> for Stored {
    fn from(Logins { since, users, local }: Logins) -> Self {
        let mut methods: Vec<_> = users.values().map(|login| login.method.clone()).collect();
        methods.sort();
        methods.dedup();
        let (mut text, mut last_uid) = (String::new(), 0);
        for (uid, login) in users {
            let method = methods.partition_point(|method| *method < login.method);
            let _ = write!(text, "{} {} {method}", uid - last_uid, login.time);
            for (tag, used) in login.keys {
                let _ =
                    if used == login.time { write!(text, " {tag}") } else { write!(text, " {tag}:{used}") };
            }
            text.push(',');
            last_uid = uid;
        }
        Self { since, methods, users: text, local }
    }
}

impl TryFrom<Stored> for Logins {
    type Error = &'static str;

    fn try_from(Stored { since, methods, users, local }: Stored) -> Result<Self, Self::Error> {
        let mut last_uid = 0u32;
        let parse_user = |entry: &str| {
            let mut words = entry.split(' ');
            last_uid = last_uid.checked_add(words.next()?.parse().ok()?)?;
            let time = words.next()?.parse().ok()?;
            let method = methods.get(words.next()?.parse::<usize>().ok()?)?.clone();
            let parse_key = |key: &str| match key.split_once(':') {
                Some((tag, used)) => Some((tag.into(), used.parse().ok()?)),
                None => Some((key.into(), time)),
            };
            Some((last_uid, LastLogin { time, method, keys: words.map(parse_key).collect::<Option<_>>()? }))
        };
        let users = users.split_terminator(',').map(parse_user).collect::<Option<_>>();
        Ok(Self { since, users: users.ok_or("a login is not understood")?, local })
    }
}

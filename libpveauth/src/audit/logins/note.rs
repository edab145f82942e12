//! One fact about logins, which is one line of the record or of the spool.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::method::is_fingerprint;
use crate::names::Name;
use crate::wire::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outcome {
    Success,
    Failure,
}

impl Outcome {
    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::Failure => "failure",
        }
    }
}

/// Only a session that has been opened puts a name into one, so strangers cannot make the record grow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum Note {
    /// Logins before this time may be missing.
    Since(i64),
    Count {
        method: String,
        outcome: Outcome,
        count: u64,
    },
    Login {
        uid: u32,
        name: Name,
        time: i64,
        method: String,
        key: Option<String>,
    },
    /// The use of a key in an earlier login than the last.
    Key {
        uid: u32,
        name: Name,
        time: i64,
        key: String,
    },
    /// A local account has been deleted. Its name and its uid may both be given out again.
    Gone {
        uid: u32,
        name: Name,
    },
}

/// Its sender need not wait for the welcome.
impl Request for Note {
    const NAME: &str = "LoginNote";
}

const NO_KEY: &str = "-";

impl Note {
    pub(super) fn parse(line: &str) -> Option<Self> {
        // A name may hold spaces, but never a colon.
        let (fields, name) = line.split_once(" : ").unwrap_or((line, ""));
        let name = || (!name.is_empty()).then(|| Name::from(name));
        let key = |key: &str| is_fingerprint(key).then(|| key.to_owned());
        Some(match fields.split(' ').collect::<Vec<_>>()[..] {
            ["since", time] => Self::Since(time.parse().ok()?),
            ["count", method, outcome, count] => Self::Count {
                method: method.into(),
                outcome: [Outcome::Success, Outcome::Failure]
                    .into_iter()
                    .find(|one| one.word() == outcome)?,
                count: count.parse().ok()?,
            },
            ["login", uid, time, method, used] => Self::Login {
                uid: uid.parse().ok()?,
                name: name()?,
                time: time.parse().ok()?,
                method: method.into(),
                key: if used == NO_KEY { None } else { Some(key(used)?) },
            },
            ["key", uid, time, used] => {
                Self::Key { uid: uid.parse().ok()?, name: name()?, time: time.parse().ok()?, key: key(used)? }
            }
            ["gone", uid] => Self::Gone { uid: uid.parse().ok()?, name: name()? },
            _ => return None,
        })
    }
}

impl Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = match self {
            Self::Since(time) => format!("since {time}"),
            Self::Count { method, outcome, count } => format!("count {method} {} {count}", outcome.word()),
            Self::Login { uid, name, time, method, key } => {
                format!("login {uid} {time} {method} {} : {name}", key.as_deref().unwrap_or(NO_KEY))
            }
            Self::Key { uid, name, time, key } => format!("key {uid} {time} {key} : {name}"),
            Self::Gone { uid, name } => format!("gone {uid} : {name}"),
        };
        f.write_str(&line.replace(char::is_control, "?"))
    }
}

impl TryFrom<String> for Note {
    type Error = &'static str;

    fn try_from(line: String) -> Result<Self, Self::Error> {
        Self::parse(&line).ok_or("not a note of a login")
    }
}

impl From<Note> for String {
    fn from(note: Note) -> Self {
        note.to_string()
    }
}

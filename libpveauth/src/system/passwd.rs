//! `/etc/passwd` and `/etc/shadow` themselves, without the accounts of other NSS sources.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::files;
use crate::Result;
use crate::names::Name;

pub(crate) const FILE: &str = "/etc/passwd";
const SHADOW: &str = "/etc/shadow";
const LOGIN_DEFS: &str = "/etc/login.defs";
const SECONDS_A_DAY: i64 = 86_400;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Account {
    pub name: Name,
    pub uid: u32,
    pub gid: u32,
    pub home: PathBuf,
    pub shell: String,
    /// The day, counted from 1970, from which PAM refuses it.
    pub expire: Option<i64>,
    /// Its password is locked, which stops no key and no cron job.
    pub is_locked: bool,
    /// Some password opens it. In doubt one does, as for an account of a directory's.
    #[serde(default)]
    pub has_password: bool,
}

impl Account {
    /// Whether its shell runs commands.
    pub(crate) fn has_shell(&self) -> bool {
        !matches!(self.shell.rsplit('/').next(), Some("nologin" | "false" | "true" | "sync"))
    }

    /// As a user's `expire` has it.
    pub(crate) fn last_second(&self) -> Option<i64> {
        self.expire.map(|day| day.saturating_mul(SECONDS_A_DAY) - 1)
    }

    pub(crate) fn has_expired(&self, now: i64) -> bool {
        self.expire.is_some_and(|day| day <= now / SECONDS_A_DAY)
    }
}

/// Only root can read all of it.
pub(crate) fn all() -> Result<Vec<Account>> {
    in_table(&files::read_text(FILE)?)
}

/// As [`all`], for lines that may come from other sources too.
pub(crate) fn in_table(passwd: &str) -> Result<Vec<Account>> {
    Ok(parse(passwd, &Zeroizing::new(files::read_text(SHADOW)?)))
}

fn parse(passwd: &str, shadow: &str) -> Vec<Account> {
    // Of two lines for one name, the first counts.
    let shadow: HashMap<&str, &str> = shadow.lines().rev().filter_map(|line| line.split_once(':')).collect();
    let account = |line: &str| {
        let fields: Vec<_> = line.trim().split(':').collect();
        let &[name, password, uid, gid, _, home, shell] = &fields[..] else { return None };
        let secrets: Vec<_> = shadow.get(name).unwrap_or(&password).split(':').collect();
        Some(Account {
            name: name.into(),
            uid: uid.parse().ok()?,
            gid: gid.parse().ok()?,
            home: home.into(),
            shell: shell.to_owned(),
            expire: secrets.get(6).and_then(|day| day.parse().ok()).filter(|&day| day >= 0),
            is_locked: secrets[0].starts_with('!'),
            // SSSD shows a star for every password that it checks itself.
            has_password: !secrets[0].starts_with(['!', '*']) || !shadow.contains_key(name),
        })
    };
    passwd.lines().filter(|line| !line.starts_with('#')).filter_map(account).collect()
}

/// The uids that `useradd` gives to people. Any other is root's or a system account's.
pub(crate) fn uids_of_people() -> Result<RangeInclusive<u32>> {
    Ok(range_in(&files::read_text(LOGIN_DEFS)?))
}

fn range_in(login_defs: &str) -> RangeInclusive<u32> {
    let value = |key: &str| {
        login_defs.lines().rev().find_map(|line| line.trim().strip_prefix(key)?.trim().parse::<u32>().ok())
    };
    value("UID_MIN").unwrap_or(1000).max(1)..=value("UID_MAX").unwrap_or(60_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_day_that_has_come_shuts_an_account() {
        let passwd =
            "a:x:1:1::/a:/bin/sh\nb:x:2:2::/b:\nc:x:3:3::/c:\nd:!x:4:4::/d:\n#e:x:5:5::/e:\nf:x:no:6::/f:";
        let shadow = "a:!hash:1:0:9:7:::\nb:hash:1:0:9:7::10:\nb:!:1:0:9:7:::\nc:*:1:0:9:7::-1:";
        let states = |day: i64| -> Vec<_> {
            let state = |account: &Account| (account.is_locked, account.has_expired(day * SECONDS_A_DAY));
            parse(passwd, shadow).iter().map(state).collect()
        };
        assert_eq!(states(9), [(true, false), (false, false), (false, false), (true, false)]);
        assert_eq!(states(10), [(true, false), (false, true), (false, false), (true, false)]);
    }

    #[test]
    fn root_is_never_among_the_people() {
        assert_eq!(range_in(""), 1000..=60_000);
        assert_eq!(range_in("#UID_MIN 5\nSYS_UID_MIN 100\nUID_MIN\t\t 500\nUID_MAX 9000"), 500..=9000);
        assert_eq!(range_in("UID_MIN 0"), 1..=60_000);
    }
}

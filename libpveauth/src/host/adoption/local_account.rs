//! The local account: whether it may be adopted, and shutting it with `usermod`.

use std::path::Path;

use crate::accounts::NO_SHELL;
use crate::system::passwd::{self, Account};
use crate::system::{groups, programs};
use crate::{Error, Result};

pub(super) const NO_HOME: &str = "/nonexistent";

pub(super) fn find(name: &str) -> Result<Option<Account>> {
    Ok(passwd::all()?.into_iter().find(|account| account.name == name))
}

pub(super) fn named(name: &str) -> Result<Account> {
    find(name)?.ok_or_else(|| {
        // `report` shows a local account as NAME@pam, and the two arguments are easily swapped.
        let place =
            if name.contains('@') { "give the local name first, without a realm" } else { passwd::FILE };
        Error::not_found("the local account", name.escape_debug()).context(place)
    })
}

pub(super) fn others_than(account: &Account) -> Result<impl Iterator<Item = Account>> {
    Ok(passwd::all()?.into_iter().filter(|other| other.name != account.name))
}

pub(super) fn check_is_a_persons(account: &Account) -> Result<()> {
    let (Account { name, uid, .. }, people) = (account, passwd::uids_of_people()?);
    if !people.contains(uid) {
        return Err(Error::invalid(format_args!(
            "{name} has the uid {uid}, so it is {}, which is never adopted; people have the uids {}-{}",
            if *uid == 0 { "root" } else { "a system account" },
            people.start(),
            people.end()
        )));
    }
    match others_than(account)?.find(|other| other.uid == *uid) {
        Some(other) => Err(Error::invalid(format_args!(
            "{name} shares the uid {uid} with {}, whose files would move too; delete one of the two first",
            other.name
        ))),
        None => Ok(()),
    }
}

pub(super) fn has_own_group(account: &Account) -> Result<bool> {
    let groups: Vec<_> = groups::all()?.into_iter().filter(|group| group.gid == account.gid).collect();
    let is_own = |group: &groups::Group| {
        group.name == account.name && group.members.iter().all(|member| *member == account.name)
    };
    Ok(!groups.is_empty()
        && groups.iter().all(is_own)
        && others_than(account)?.all(|other| other.gid != account.gid))
}

/// The expiry is what makes PAM refuse keys and cron jobs. The rest is for programs that do not ask PAM about it.
pub(super) fn shut(account: &Account) -> Result<()> {
    usermod(account, &["--lock", "--expiredate", "1", "--shell", NO_SHELL])
}

/// As it was in `before`.
pub(super) fn reopen(before: &Account) -> Result<()> {
    let day = before.expire.map(|day| day.to_string()).unwrap_or_default();
    let password = if before.is_locked { "--lock" } else { "--unlock" };
    usermod(before, &[password, "--expiredate", &day, "--shell", &before.shell])
}

/// It moves nothing.
pub(super) fn set_home(account: &Account, home: &Path) -> Result<()> {
    if named(&account.name)?.home == home {
        return Ok(());
    }
    usermod(account, &["--home", &home.to_string_lossy()])
}

fn usermod(account: &Account, options: &[&str]) -> Result<()> {
    programs::run("usermod", &[options, &["--", &account.name]].concat()).map(drop)
}

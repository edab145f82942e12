//! Whether an adoption may go ahead, and which steps it takes. Nothing here changes anything.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::record::{self, Record};
use super::step::Step;
use super::{home, local_account, moving};
use crate::accounts::adopting::Adopting;
use crate::accounts::belongings::MAILBOXES;
use crate::accounts::own_snapshot;
use crate::admin::{Admin, is_local};
use crate::names;
use crate::system::{cron, files, shells};
use crate::{Error, Result, Store};

/// The record of an earlier run, or else a new one without steps.
pub(super) fn begin(store: &Store, local: &str, user: &str, is_resumed: bool) -> Result<Record> {
    let account = local_account::named(local)?;
    local_account::check_is_a_persons(&account)?;
    let uid = uid_of(store, user, is_resumed)?;

    for earlier in record::all(store)?.into_values() {
        let (other_local, other_user) = (&earlier.local.name, &earlier.user);
        let is_related = other_local == local || earlier.uid == uid;
        if !is_related || is_outdated(store, &earlier)? {
            continue;
        }
        if other_local == local && other_user == user && earlier.uid == uid {
            return Ok(earlier);
        }
        return Err(Error::invalid(format_args!(
            "{other_user} (uid {}) has adopted {other_local}; take that back with \
             `pveauth adopt {other_local} {other_user} --undo`, or run `userdel {other_local}`",
            earlier.uid
        )));
    }
    let has_own_group = local_account::has_own_group(&account)?;
    Ok(Record { local: account, has_own_group, user: user.into(), uid, steps: Vec::new(), begun: 0 })
}

/// Whether the adopted account has been deleted. A new one may have its name and even its uid, but it has a home.
fn is_outdated(store: &Store, record: &Record) -> Result<bool> {
    let account = local_account::find(&record.local.name)?.filter(|account| account.uid == record.local.uid);
    let is_unfinished = Adopting::load(store)?.local_account_of(&record.user).is_some();
    Ok(account.is_none_or(|account| !is_unfinished && account.home != Path::new(local_account::NO_HOME)))
}

/// It also works for a user who has been deleted since.
pub(super) fn for_undo(store: &Store, local: &str, user: &str, is_resumed: bool) -> Result<Record> {
    let Some(record) = record::all(store)?.remove(local).filter(|record| record.user == user) else {
        if is_resumed {
            return begin(store, local, user, is_resumed);
        }
        let (local, user) = (local.escape_debug(), user.escape_debug());
        return Err(Error::invalid(format_args!("this node has no record that {user} has adopted {local}")));
    };
    let before = &record.local;
    let Some(account) = local_account::find(local)?.filter(|account| account.uid == before.uid) else {
        return Err(Error::invalid(format_args!(
            "the local account {local} is gone; make it again, with the uid {} and the gid {}, and without a home",
            before.uid, before.gid
        )));
    };
    local_account::check_is_a_persons(&account)?;
    if let Some(uid) = store.uid_of(user)?.filter(|&uid| uid != record.uid) {
        return Err(Error::invalid(format_args!(
            "{user} had the id {}, and now has {uid}; if that is the same person, run `pveauth ids restore {user}`",
            record.uid
        )));
    }
    Ok(record)
}

/// While an adoption is unfinished, the snapshot lacks its user.
fn uid_of(store: &Store, user: &str, is_resumed: bool) -> Result<u32> {
    names::parse_user_id(user)?;
    if is_local(user) {
        return Err(Error::invalid(format_args!(
            "{user} is itself an account of the host; name the person's user in another realm"
        )));
    }
    store.user_cfg()?.user(user)?;
    store.uid_of(user)?.filter(|&uid| is_resumed || has_account(store, user, uid)).ok_or_else(|| {
        Error::invalid(format_args!(
            "{user} has no account on this node; `pveauth refresh` makes it, or says why not"
        ))
    })
}

pub(super) fn has_account(store: &Store, user: &str, uid: u32) -> bool {
    let account = own_snapshot(store).and_then(|snapshot| snapshot.user_by_id(uid).ok()?);
    account.is_some_and(|account| account.name == user)
}

/// All but that for the keys. What changes the cluster comes last, so that an undo without quorum fails at once.
pub(super) fn steps(admin: &Admin, record: &Record) -> Result<Vec<Step>> {
    let mut steps = home::steps(record, &admin.store().settings()?.home)?;
    steps.extend(for_crontab(record)?);
    steps.extend(for_mailbox(record));
    steps.push(Step::NoHome);
    steps.extend(for_shell(admin, record)?);
    Ok(steps)
}

/// The local account's entry in a spool and the user's, if it has one.
fn in_spool(spool: &str, record: &Record) -> Option<(PathBuf, PathBuf)> {
    let spool = fs::canonicalize(spool).ok()?;
    let own = spool.join(&record.local.name);
    is_owned_by(&own, record.local.uid).then(|| (own, spool.join(&record.user)))
}

fn is_owned_by(path: &Path, uid: u32) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| found.uid() == uid && !found.is_symlink())
}

fn for_crontab(record: &Record) -> Result<Vec<Step>> {
    let Some((from, to)) = in_spool(cron::USERS_TABLES, record) else { return Ok(Vec::new()) };
    if !moving::exists(&to) {
        return Ok(vec![Step::Move { from, to: to.clone() }, Step::Reown { top: to }]);
    }
    // cron runs no such table, and a merge would bring its jobs to life.
    if !is_owned_by(&to, record.uid) {
        let (to, user) = (to.display(), &record.user);
        return Err(Error::invalid(format_args!("{to} does not belong to {user}; move it away first")));
    }
    let text = |table| files::read(table).map(Option::unwrap_or_default);
    Ok(vec![Step::MergeJobs { locals: text(&from)?, users: text(&to)?, from, to }])
}

/// Two mailboxes stay two files, since mail can arrive in either at any time.
fn for_mailbox(record: &Record) -> Vec<Step> {
    let Some((from, mut to)) = in_spool(MAILBOXES, record) else { return Vec::new() };
    if moving::exists(&to) {
        to = moving::free_name(&to, "adopted");
    }
    vec![Step::Move { from, to: to.clone() }, Step::Reown { top: to }]
}

/// A shell is for all nodes, so it replaces neither the user's own choice nor a restriction.
fn for_shell(admin: &Admin, record: &Record) -> Result<Option<Step>> {
    let (present, shell) = (admin.shell_of(&record.user)?, &record.local.shell);
    let is_open = present.chosen.is_none() && !shells::is_restricted(&present.shell);
    let is_another = shells::name_of(shell) != shells::name_of(&present.shell);
    let moves = is_open && is_another && shells::installed()?.contains(shell);
    Ok(moves.then(|| Step::Shell { shell: shell.clone() }))
}

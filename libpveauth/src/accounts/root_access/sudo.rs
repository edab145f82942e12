//! Puts one question to sudo for each kind of account.
//!
//! sudo alone says what an account may do. Its files only show which accounts it cannot tell apart: those that they
//! do not name, and that share the groups that they do name.

use std::collections::BTreeSet;
use std::thread;
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use pveauth_snapshot::Snapshot;

use super::{Account, Way};
use crate::accounts::local::other_sources;
use crate::names::Name;
use crate::names::sameness::folded;
use crate::system::sudo_listing::{self, ALL, Sudo};
use crate::system::{files, includes};
use crate::{Error, Result, Store, limits};

pub(super) struct Unasked;

pub(super) struct Answers {
    /// What each kind of account may run as root. `None` if sudo did not say.
    by_kind: Vec<Option<Vec<String>>>,
    /// For each account, its place in `by_kind`.
    kinds: Vec<usize>,
    /// The groups that sudoers names, but for those in which some member runs nothing as root.
    pub groups_with_sudo: Vec<(u32, Name)>,
    pub doubt: Option<String>,
}

impl Answers {
    pub(super) fn way_of(&self, place: usize, account: &Account) -> Result<Option<Way>, Unasked> {
        let commands = self.by_kind[self.kinds[place]].as_ref().ok_or(Unasked)?;
        if *commands != [ALL] {
            return Ok((!commands.is_empty()).then(|| Way::SudoFor(commands.clone())));
        }
        let own = self.groups_with_sudo.iter().filter(|(gid, _)| account.gids.contains(gid));
        Ok(Some(Way::Sudo { groups: own.map(|(_, name)| name.clone()).collect() }))
    }
}

pub(super) fn ask_about(store: &Store, accounts: &[Account], groups: &[(u32, Name)]) -> Answers {
    let sudos = sudo_listing::installed(Instant::now() + limits::SUDO_LISTINGS);
    if sudos.as_ref().is_ok_and(Vec::is_empty) {
        let kinds = vec![0; accounts.len()];
        return Answers { by_kind: vec![Some(Vec::new())], kinds, groups_with_sudo: Vec::new(), doubt: None };
    }
    let named = Named::read(groups);
    let (mut known, mut samples) = (HashMap::default(), Vec::new());
    let mut place_of_kind = |account| {
        *known.entry(named.kind_of(account)).or_insert_with(|| {
            samples.push(account);
            samples.len() - 1
        })
    };
    let kinds = accounts.iter().map(&mut place_of_kind).collect();
    let by_kind = match &sudos {
        Ok(sudos) => ask_side_by_side(store, sudos, &samples),
        Err(cause) => vec![Err(cause.clone()); samples.len()],
    };

    let has_none = |(_, answer): &(_, &Result<Vec<String>>)| answer.as_ref().is_ok_and(Vec::is_empty);
    let without_sudo: HashSet<_> =
        samples.iter().zip(&by_kind).filter(has_none).flat_map(|(account, _)| &account.gids).collect();
    let has_sudo = |(gid, _): &&(u32, Name)| named.gids.contains(gid) && !without_sudo.contains(gid);
    Answers {
        groups_with_sudo: groups.iter().filter(has_sudo).cloned().collect(),
        doubt: by_kind.iter().find_map(|answer| Some(answer.as_ref().err()?.to_string())),
        by_kind: by_kind.into_iter().map(Result::ok).collect(),
        kinds,
    }
}

/// One answer for each account, in their order.
fn ask_side_by_side(store: &Store, sudos: &[Sudo], accounts: &[&Account]) -> Vec<Result<Vec<String>>> {
    let shares = accounts.chunks(accounts.len().div_ceil(limits::SUDO_LISTINGS_AT_ONCE).max(1));
    let ask_each = |share: &[&Account]| share.iter().map(|account| ask(store, sudos, account)).collect();
    thread::scope(|scope| {
        let start = |share| (share, thread::Builder::new().spawn_scoped(scope, move || ask_each(share)));
        let mut answers = Vec::new();
        for (share, started) in shares.map(start).collect::<Vec<_>>() {
            let finished: Option<Vec<_>> = started.ok().and_then(|thread| thread.join().ok());
            answers.extend(finished.unwrap_or_else(|| ask_each(share)));
        }
        answers
    })
}

fn ask(store: &Store, sudos: &[Sudo], account: &Account) -> Result<Vec<String>> {
    if account.uid == 0 {
        return Ok(vec![ALL.to_owned()]);
    }
    let mut commands = BTreeSet::new();
    for sudo in sudos {
        commands.extend(sudo.commands_as_root(&account.name)?);
    }
    // The answer stands for many accounts, so it must be about the groups that this one was chosen for.
    if !has_same_groups(store, account) {
        return Err(Error::unreachable("the accounts changed while sudo was asked about them"));
    }
    Ok(if commands.contains(ALL) { vec![ALL.to_owned()] } else { commands.into_iter().collect() })
}

fn has_same_groups(store: &Store, account: &Account) -> bool {
    let Some(count) = account.snapshot_gids else { return true };
    let current = Snapshot::open(store.state_dir()).and_then(|snapshot| snapshot.user_by_id(account.uid));
    current.ok().flatten().is_some_and(|user| user.gids == account.gids[..count])
}

/// Accounts of one kind get the same answer.
#[derive(PartialEq, Eq, Hash)]
enum Kind<'a> {
    Single(&'a str),
    InGroups(BTreeSet<u32>),
}

/// Whom sudoers names.
struct Named {
    /// Folded, and without the marks in front of them.
    words: HashSet<String>,
    gids: HashSet<u32>,
    /// sudo has rules or members from elsewhere, so it may tell any two accounts apart.
    is_incomplete: bool,
}

impl Named {
    fn read(groups: &[(u32, Name)]) -> Self {
        let lines = includes::sudoers();
        let marked = || lines.iter().flat_map(|line| &line.words).map(|word| word.trim_start_matches('!'));
        let bare = |word: &str| folded(word.trim_start_matches(['%', '#'])).into_owned();
        let words: HashSet<String> = marked().map(bare).collect();
        let as_groups: HashSet<String> = marked().filter(|word| word.starts_with('%')).map(bare).collect();
        let is_named = |(gid, name): &&(u32, Name)| {
            as_groups.contains(&*folded(name)) || as_groups.contains(&gid.to_string())
        };
        let gids = groups.iter().filter(is_named).map(|(gid, _)| *gid).collect();

        let nsswitch = files::read_text("/etc/nsswitch.conf").unwrap_or_default();
        let plugins = files::read_text("/etc/sudo.conf").unwrap_or_default();
        let has_netgroups = marked().any(|word| word.starts_with('+'));
        let known: HashSet<_> = groups.iter().flat_map(|(gid, name)| [gid.to_string(), bare(name)]).collect();
        let may_name_unlisted_group =
            !as_groups.is_subset(&known) && !other_sources(&nsswitch, "group").is_empty();
        let is_incomplete = has_netgroups
            || may_name_unlisted_group
            || !other_sources(&nsswitch, "sudoers").is_empty()
            || words.contains("group_plugin")
            || plugins.lines().any(|line| line.trim_start().starts_with("Plugin"));
        Self { words, gids, is_incomplete }
    }

    fn kind_of<'a>(&self, account: &'a Account) -> Kind<'a> {
        // sudo-rs 0.2.5 takes a user id in quotes for the local account before its @, so each of those is asked about.
        let is_single = self.is_incomplete
            || account.snapshot_gids.is_none()
            || self.words.contains(&*folded(&account.name))
            || self.words.contains(&account.uid.to_string());
        if is_single {
            return Kind::Single(&account.name);
        }
        Kind::InGroups(account.gids.iter().copied().filter(|gid| self.gids.contains(gid)).collect())
    }
}

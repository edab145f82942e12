//! What users who are disabled, have expired or were deleted still have on this node.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::roll::Roll;
use super::{homes, naming};
use crate::format::id_map::State;
use crate::names::Name;
use crate::system::cron;
use crate::system::processes::{Process, Summary};
use crate::{Result, Store};

pub(crate) struct Leaver {
    pub user: Name,
    pub why: String,
    pub left: Left,
}

#[derive(Default)]
pub(crate) struct Left {
    /// The user's own, and any that come from a login of theirs, as through sudo.
    pub processes: Vec<Summary>,
    /// Each with the word for its kind.
    pub files: Vec<(&'static str, PathBuf)>,
}

/// Only those who have left something, by id.
pub(crate) fn find(store: &Store, now: i64) -> Result<Vec<Leaver>> {
    let roll = Roll::read(store, now)?;
    let with_account = roll.ids().filter(|entry| naming::is_safe(&entry.name));
    let by_id: HashMap<_, _> = with_account.map(|entry| (entry.id, entry)).collect();
    let mut found: BTreeMap<u32, Left> = BTreeMap::new();

    for process in Process::all().filter(|process| !process.is_zombie) {
        let own = (!process.is_in_roots_container()).then_some(process.real_uid);
        if let Some(uid) = own.into_iter().chain(process.login_uid()).find(|uid| by_id.contains_key(uid)) {
            found.entry(uid).or_default().processes.push(process.summary());
        }
    }

    let homes = homes::list(&store.settings()?.home);
    let homes = homes.into_iter().filter_map(|home| Some(("home", home.user?, home.uid, home.top)));
    let tables = cron::owners_of_tables().into_iter().filter_map(|name| {
        let path = Path::new(cron::USERS_TABLES).join(&name);
        Some(("crontab", name, fs::symlink_metadata(&path).ok()?.uid(), path))
    });
    for (kind, name, uid, path) in homes.chain(tables) {
        // What stands in the way of a name's next holder is reported with that holder.
        let has_successor = |state: State| !state.is_current() && roll.has(&name);
        if by_id.get(&uid).is_some_and(|entry| entry.name == name && !has_successor(entry.state)) {
            found.entry(uid).or_default().files.push((kind, path));
        }
    }

    let leaver = |(uid, left)| {
        let entry = by_id.get(&uid)?;
        let is_deleted = entry.state == State::Retired;
        let why = if is_deleted { "the user was deleted".into() } else { roll.why_gone(&entry.name)? };
        Some(Leaver { user: entry.name.clone(), why, left })
    };
    Ok(found.into_iter().filter_map(leaver).collect())
}

//! The snapshot is a cache, and NSS answers from it. A login must get no more from it than `/etc/pve` gives.

use std::sync::atomic::{AtomicU64, Ordering};

use pveauth_snapshot::Snapshot;

use super::local_groups::Entitlement;
use super::snapshot_file::own_snapshot;
use super::{GROUP_OF_ALL, made_again, sshd_groups};
use crate::format::id_map::{EVERYONE, Entry, IdMap};
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::store::{File, STATE_DIR, Store, hash};
use crate::{ErrorKind, Result};

/// The [`source_of`] the system's snapshot, as the service has last made it.
static REFRESHED_FROM: AtomicU64 = AtomicU64::new(0);

/// Stands for the version of user.cfg, and the settings that turn privileges into groups.
fn source_of(view: &Store, settings: &Settings) -> Option<u64> {
    Some(hash((view.pinned_tag(File::Users)?, &settings.local_groups, &settings.login_rule.path)))
}

/// Call this once the snapshot is right for `view`.
pub(super) fn note_refresh(view: &Store, settings: &Settings) {
    if let Some(source) = source_of(view, settings).filter(|_| view.has_default_state_dir()) {
        REFRESHED_FROM.store(source, Ordering::Relaxed);
    }
}

/// Why the user's Linux account must not be used now. `cfg` holds at least the lines that name the user.
///
/// `held_gids` are those of the process that asks, if it is the user's own, as sudo is.
pub(crate) fn objection(
    view: &Store,
    cfg: &UserCfg,
    settings: &Settings,
    user_id: &str,
    held_gids: &[u32],
) -> Result<Option<String>> {
    if made_again::is_withheld(view, user_id)? {
        return Ok(Some(
            "the name or its id has had another holder, or `adopt` is at work, so it has no account here yet; see `pveauth doctor`"
                .into(),
        ));
    }
    let is_current =
        view.keeps_parsed() && source_of(view, settings) == Some(REFRESHED_FROM.load(Ordering::Relaxed));
    if is_current && held_gids.is_empty() {
        return Ok(None);
    }
    // NSS reads the system's snapshot, whichever state directory this login names.
    let system = Store::new(view.config_dir(), STATE_DIR);
    let entitlement = Entitlement::new(view, &system, settings, user_id)?;
    if let Some(group) = entitlement.lost_among(held_gids)? {
        return Ok(Some(format!(
            "this session still has the group {group}, which the user has lost; log in again"
        )));
    }
    let Some(snapshot) = (!is_current).then(|| own_snapshot(&system)).flatten() else { return Ok(None) };
    let surplus = surplus(view, &snapshot, cfg, &settings.group_prefix, user_id, &entitlement)?;
    Ok(surplus
        .map(|surplus| format!("this node's accounts are out of date: {surplus}; run `pveauth refresh`")))
}

/// Whether the snapshot's account of this uid is a former holder's. The snapshot may not know that yet.
pub(crate) fn is_retired(store: &Store, uid: u32) -> Result<bool> {
    match Snapshot::open(store.state_dir()).and_then(|snapshot| snapshot.user_by_id(uid)) {
        Ok(Some(account)) => is_former_holder(store, uid, &account.name),
        _ => Ok(true),
    }
}

/// Whether the person who had this uid and name is not the one who has that name now.
pub(crate) fn is_former_holder(store: &Store, uid: u32, user_id: &str) -> Result<bool> {
    match entries_of(store, &[uid])?.pop() {
        Some(entry) => Ok(!entry.state.is_current() || entry.name != user_id),
        None => has_an_id(store, user_id),
    }
}

fn has_an_id(store: &Store, user_id: &str) -> Result<bool> {
    Ok(unless_id_file_is_damaged(store.uid_of(user_id))?.is_some())
}

fn entries_of(store: &Store, ids: &[u32]) -> Result<Vec<Entry>> {
    let found = store.scan(File::Ids, Vec::new(), |found, lines| found.extend(IdMap::find(lines, ids)));
    unless_id_file_is_damaged(found)
}

/// While that file is damaged, accounts keep their ids. A read that got no answer says nothing of it.
pub(crate) fn unless_id_file_is_damaged<T: Default>(read: Result<T>) -> Result<T> {
    match read {
        Err(cause) if cause.kind() == ErrorKind::Unreachable => Err(cause),
        read => Ok(read.unwrap_or_default()),
    }
}

fn surplus(
    view: &Store,
    snapshot: &Snapshot,
    cfg: &UserCfg,
    prefix: &str,
    user_id: &str,
    entitlement: &Entitlement<'_>,
) -> Result<Option<String>> {
    let Some(mut account) = snapshot.user_by_name(user_id).ok().flatten() else { return Ok(None) };
    if account.name != user_id {
        return Ok(Some(format!("the name leads to the account {}", account.name)));
    }
    let is_local =
        |gid: &mut u32| entitlement.is_about(*gid) && matches!(snapshot.group_by_id(*gid), Ok(None));
    let local_gids: Vec<u32> = account.gids.extract_if(.., is_local).collect();
    if let Some(group) = entitlement.lost_among(&local_gids)? {
        return Ok(Some(format!("the user is no longer in the group {group}")));
    }
    let ids: Vec<u32> = account
        .gids
        .iter()
        .copied()
        .filter(|&gid| !sshd_groups::may_have(gid))
        .chain([account.uid])
        .collect();
    let entries = entries_of(view, &ids)?;
    if let Some(entry) = entries.iter().find(|entry| !entry.state.is_current()) {
        return Ok(Some(format!("the id {} is retired", entry.id)));
    }
    let is_anothers = match entries.iter().find(|entry| entry.id == account.uid) {
        Some(entry) => entry.name != user_id,
        None => has_an_id(view, user_id)?,
    };
    if is_anothers {
        return Ok(Some(format!("the id {} is no longer the user's", account.uid)));
    }
    // What sshd makes of its own groups is checked at each login that rests on one.
    for &gid in account.gids.iter().filter(|&&gid| !sshd_groups::may_have(gid)) {
        // The id file's line is there already, and the snapshot's record holds every member.
        let listed =
            entries.iter().find(|entry| entry.id == gid).map(|entry| match entry.name.strip_prefix('@') {
                Some(group) => [prefix, group].concat(),
                None if entry.name == EVERYONE => GROUP_OF_ALL.to_owned(),
                None => entry.name.to_string(),
            });
        let name =
            listed.or_else(|| Some(snapshot.group_by_id(gid).ok()??.name)).unwrap_or_else(|| gid.to_string());
        let group = name.strip_prefix(prefix).and_then(|group| cfg.groups.get(group));
        if name != GROUP_OF_ALL && !group.is_some_and(|group| group.members.contains(user_id)) {
            return Ok(Some(format!("the user is no longer in the group {name}")));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;

    #[test]
    fn a_late_id_file_is_not_taken_for_a_damaged_one() {
        let uid = |read: Result<Option<u32>>| unless_id_file_is_damaged(read).map_err(|cause| cause.kind());
        assert_eq!(uid(Ok(Some(70_001))), Ok(Some(70_001)));
        assert_eq!(uid(Err(Error::damaged("a NUL"))), Ok(None));
        assert_eq!(uid(Err(Error::unreachable("no answer"))), Err(ErrorKind::Unreachable));
    }
}

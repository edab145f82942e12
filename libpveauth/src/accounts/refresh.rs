//! Brings the id file and this node's snapshot up to date.

use std::fmt::Display;
use std::path::Path;

use pveauth_snapshot::Snapshot;

use super::id_file::IdFile;
use super::publish::{Ingredients, Writing, follows_changes, publish_change};
use super::snapshot_file::{SNAPSHOT, is_vacant, keep_while_unmounted, own_snapshot};
use super::{Report, setting_mistakes};
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::realms::directory::record_file::erase_grace_if_off;
use crate::store::{CONFIG_DIR, File, Lock, Store};
use crate::{Error, Result};

/// Seconds after which to try again what may have failed for a passing reason, such as no quorum.
pub(super) const RETRY_SECONDS: i64 = 1;
/// What accounts are made from.
pub(crate) const SOURCE_FILES: [File<'static>; 6] =
    [File::Users, File::Domains, File::Settings, File::Ids, File::Tfa, File::Shells];

/// Hands out ids where needed and writes the snapshot. The caller holds no lock.
pub fn refresh(store: &Store, now: i64) -> Result<Report> {
    refresh_with(store, Writing::Always, now)
}

/// Makes the accounts follow a change of pveauth.cfg, and gives the warnings. The change stands whatever happens here.
pub(crate) fn follow_settings(store: &Store, now: i64) -> Vec<String> {
    if !follows_changes(store) {
        return Vec::new();
    }
    refresh_with(store, Writing::IfChanged, now).unwrap_or_else(super::not_refreshed).warnings
}

pub(super) fn refresh_with(store: &Store, writing: Writing, now: i64) -> Result<Report> {
    // First without the cluster lock, so that a revocation never waits for it.
    let (mut report, skipped, lags_behind) = {
        let lock = store.lock_state()?;
        check_is_no_trial(store)?;
        if let Some(report) = keep_while_unmounted(store, store.is_unmounted()) {
            return Ok(report);
        }
        let store = &store.pin(&SOURCE_FILES)?;
        let was_vacant = is_vacant(store);
        if let Some(report) = keep_while_unmounted(store, was_vacant) {
            return Ok(report);
        }
        let (settings, cfg, id_file) = read(store)?;
        erase_grace_if_off(store, &settings);
        let ingredients = Ingredients { store, settings: &settings, cfg: &cfg, id_file: &id_file, now };
        let report = ingredients.write(&lock, writing, |_| true)?;
        (report, doubtful_lines(store, &settings, &cfg, now)?, !was_vacant && id_file.lags_behind(&cfg))
    };
    if lags_behind {
        match hand_out_ids(store, now) {
            Ok(with_ids) => report = with_ids,
            Err(cause) => {
                report.warnings.push(format!("ids cannot be handed out or retired now: {cause}"));
                report.good_until = Some(now + RETRY_SECONDS);
            }
        }
    }
    report.warnings.extend(skipped);
    Ok(report)
}

/// Another directory has other ids, which would hand the files of the node's users to strangers.
fn check_is_no_trial(store: &Store) -> Result<()> {
    let is_in_use = |snapshot: Snapshot| {
        snapshot.origin().highest_id != 0 && snapshot.origin().config_dir == Path::new(CONFIG_DIR)
    };
    let still_exists = || Store::default().is_unmounted() || Store::default().exists(File::Users);
    if Snapshot::open(store.state_dir()).is_ok_and(is_in_use)
        && own_snapshot(store).is_none()
        && still_exists()
    {
        return Err(Error::invalid(format_args!(
            "the accounts in {} come from {CONFIG_DIR}: give another --state-dir, or delete that file to change over",
            store.state_path(SNAPSHOT).display()
        )));
    }
    Ok(())
}

/// Gives an id to every name that lacks one. The caller holds no lock.
pub(crate) fn hand_out_ids(store: &Store, now: i64) -> Result<Report> {
    let ((), published) =
        change_ids(store, now, |id_file, settings, cfg| id_file.assign_ids(store, settings, cfg))?;
    published
}

/// Changes the id file under the lock on user.cfg. That change stands even if no snapshot can be written for it.
pub(super) fn change_ids<T>(
    store: &Store,
    now: i64,
    change: impl FnOnce(&mut IdFile, &Settings, &UserCfg) -> Result<T>,
) -> Result<(T, Result<Report>)> {
    let _lock = store.lock(Lock::Users)?;
    let (settings, cfg, mut id_file) = read(store)?;
    let outcome = change(&mut id_file, &settings, &cfg)?;
    id_file.save(store)?;
    Ok((outcome, publish_change(store, &cfg, &id_file, now, |_| true)))
}

pub(super) fn read(store: &Store) -> Result<(Settings, UserCfg, IdFile)> {
    let settings = store.settings()?;
    let cfg = store.user_cfg_for(store.release(&settings))?;
    let mut id_file = IdFile::open(store, &settings)?;
    // Meanwhile only the node's own record can keep a deleted user's id from the next holder of the name.
    if id_file.fault.is_some() {
        id_file.retire_deleted(store, &cfg)?;
    }
    Ok((settings, cfg, id_file))
}

/// A line that was skipped, or says something else than was meant, may be why somebody cannot log in.
fn doubtful_lines(store: &Store, settings: &Settings, cfg: &UserCfg, now: i64) -> Result<Vec<String>> {
    let domains = store.domains()?;
    let mistakes = setting_mistakes::find(settings, &domains, cfg, now)?;
    let mut lines = Vec::new();
    let mut add = |file, line: &dyn Display| lines.push(format!("{}: {line}", store.path(file).display()));
    settings.warnings.iter().for_each(|warning| add(File::Settings, warning));
    mistakes.iter().for_each(|mistake| add(File::Settings, &mistake.message));
    cfg.warnings.iter().for_each(|warning| add(File::Users, warning));
    for realm in &domains.realms {
        match realm.check_open() {
            Ok(_) => realm.slips().for_each(|slip| add(File::Domains, &slip)),
            Err(why) => add(File::Domains, &why),
        }
    }
    Ok(lines)
}

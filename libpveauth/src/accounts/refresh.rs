//! Brings the id file and this node's snapshot up to date.

use foldhash::HashSet;

use super::ledger::{Ledger, own_snapshot};
use super::roster::Roster;
use super::{Omission, Report, ids};
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::names::{Name, PAM_REALM};
use crate::store::{File, Lock, StateFile, StateLock, Store};
use crate::{Error, ErrorKind, Result, login};

pub(super) const SNAPSHOT: StateFile<'_> = StateFile::Public(pveauth_snapshot::FILE_NAME);
/// Seconds after which to try again what may have failed for a passing reason, such as no quorum.
pub(super) const RETRY_SECONDS: i64 = 1;

/// When the snapshot is written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Writing {
    Always,
    IfChanged,
}

/// Hands out ids where needed and writes the snapshot. The caller holds no lock.
pub fn refresh(store: &Store, now: i64) -> Result<Report> {
    refresh_with(store, Writing::Always, now)
}

/// For a change that left user.cfg alone. The caller holds no lock.
pub fn follow_change(store: &Store, now: i64) -> Report {
    let outcome = follows_changes(store).then(|| refresh_with(store, Writing::IfChanged, now));
    outcome.and_then(Result::err).map(not_refreshed).unwrap_or_default()
}

pub(super) fn refresh_with(store: &Store, writing: Writing, now: i64) -> Result<Report> {
    // First without the cluster lock, so that a revocation never waits for it.
    let (mut report, lags_behind) = {
        let lock = store.lock_state()?;
        let was_vacant = is_vacant(store);
        if let Some(report) = keep_while_unmounted(store, was_vacant) {
            return Ok(report);
        }
        let settings = store.settings()?;
        let cfg = store.user_cfg_for(store.release(&settings))?;
        let ledger = Ledger::open(store, &settings);
        let report = Publication { store, settings: &settings, cfg: &cfg, ledger: &ledger, now }.write(
            &lock,
            writing,
            |_| true,
        )?;
        (report, !was_vacant && ledger.lags_behind(&ids::wanted(&cfg)))
    };
    if !lags_behind {
        return Ok(report);
    }
    let with_new_ids = store.lock(Lock::Users).and_then(|_lock| {
        let settings = store.settings()?;
        let cfg = store.user_cfg_for(store.release(&settings))?;
        let mut ledger = Ledger::open(store, &settings);
        ledger.settle(store, &settings, &ids::wanted(&cfg))?;
        ledger.save(store)?;
        publish(store, &cfg, &ledger, now, |_| true)
    });
    Ok(with_new_ids.unwrap_or_else(|cause| {
        report.warnings.push(format!("ids cannot be handed out or retired now (no quorum?): {cause}"));
        Report { good_until: Some(now + RETRY_SECONDS), ..report }
    }))
}

/// Whether the directory looks as it does while the cluster file system is down.
pub(super) fn is_vacant(store: &Store) -> bool {
    let is_missing = |file| matches!(store.path(file).try_exists(), Ok(false));
    store.is_unmounted() || (is_missing(File::Users) && is_missing(File::Ids))
}

pub(super) fn keep_while_unmounted(store: &Store, is_vacant: bool) -> Option<Report> {
    (is_vacant && own_snapshot(store)?.origin().highest_id != 0).then(|| {
        let directory = store.config_dir().display();
        let message = format!("{directory} is not mounted, or has lost user.cfg; the old accounts are kept");
        Report { fault: Some(Error::new(ErrorKind::Io, &message)), warnings: vec![message], good_until: None }
    })
}

/// Trying things out in another directory must not replace this node's accounts.
fn follows_changes(store: &Store) -> bool {
    store.has_default_config_dir() || !store.has_default_state_dir() || own_snapshot(store).is_some()
}

fn not_refreshed(cause: Error) -> Report {
    let warnings = vec![format!("this node's accounts were not refreshed: {cause}")];
    Report { warnings, fault: Some(cause), good_until: None }
}

/// Writes the snapshot for a caller who holds the lock on user.cfg, so that `cfg` and `ledger` are current.
pub(super) fn publish(
    store: &Store,
    cfg: &UserCfg,
    ledger: &Ledger,
    now: i64,
    is_news: impl Fn(&Omission) -> bool,
) -> Result<Report> {
    let lock = store.lock_state()?;
    Publication { store, settings: &store.settings()?, cfg, ledger, now }.write(
        &lock,
        Writing::IfChanged,
        is_news,
    )
}

struct Publication<'a> {
    store: &'a Store,
    settings: &'a Settings,
    cfg: &'a UserCfg,
    ledger: &'a Ledger,
    now: i64,
}

impl Publication<'_> {
    fn write(self, _: &StateLock, writing: Writing, is_news: impl Fn(&Omission) -> bool) -> Result<Report> {
        let Self { store, settings, cfg, ledger, now } = self;
        let domains = store.domains()?;
        let mut roster = Roster::new(store, settings, &domains, cfg, ledger, now)?;
        // The directory may have been unmounted between two reads.
        if let Some(report) = keep_while_unmounted(store, is_vacant(store)) {
            return Ok(report);
        }
        let bytes = roster.to_snapshot()?;
        if writing == Writing::Always || !is_written(store, &bytes) {
            store.write_state(SNAPSHOT, &bytes)?;
        }

        // Those who owed a factor still do when user.cfg has gone missing.
        if store.exists(File::Users)
            && let Err(cause) = login::local::record_owing(store, cfg, domains.realm(PAM_REALM)?)
        {
            roster
                .warnings
                .push(format!("the old list of local accounts that owe a factor is kept: {cause}"));
        }

        let remedy = "no id is handed out until it is back from a backup, or `pveauth ids rebuild` has run";
        let fault = ledger.fault.iter().map(|fault| format!("{fault}; {remedy}"));
        let omissions = roster.omissions.iter().filter(|omission| is_news(omission)).map(Omission::to_string);
        let warnings = fault.chain(omissions).chain(roster.warnings.iter().cloned()).collect();
        Ok(Report { warnings, fault: ledger.fault.clone(), good_until: roster.good_until() })
    }
}

pub(super) fn is_written(store: &Store, snapshot: &[u8]) -> bool {
    store.read_state(SNAPSHOT).is_ok_and(|stored| stored.as_deref() == Some(snapshot))
}

/// A change to user.cfg that is under way. Dropping it writes nothing.
#[must_use]
pub struct Pending<'a> {
    store: &'a Store,
    /// `None` where no accounts are made from this directory.
    before: Option<Result<Before>>,
}

struct Before {
    settings: Settings,
    ledger: Ledger,
    /// What was there already, and so is not worth a warning after each change.
    names: HashSet<Name>,
}

/// Call this with user.cfg as read under its lock. A name that was deleted unseen and is now made again
/// thus becomes a new person.
pub fn before_change<'a>(store: &'a Store, cfg: &UserCfg) -> Pending<'a> {
    let has_accounts = follows_changes(store) || store.exists(File::Ids);
    let read = || {
        let settings = store.settings()?;
        let mut ledger = Ledger::open(store, &settings);
        ledger.retire(&ledger.map.compare(&ids::wanted(cfg)).1);
        let groups = cfg.groups.keys().map(|group| ids::group_key(group));
        Ok(Before { settings, ledger, names: cfg.users.keys().cloned().chain(groups).collect() })
    };
    Pending { store, before: has_accounts.then(read) }
}

impl Pending<'_> {
    /// Call this once `cfg` is written, with its lock still held. The change stands whatever happens here.
    pub fn finish(self, cfg: &UserCfg, now: i64) -> Report {
        let Self { store, before } = self;
        let finish = |Before { settings, mut ledger, names }| {
            let saved = ledger.settle(store, &settings, &ids::wanted(cfg)).and_then(|()| ledger.save(store));
            if saved.is_err() {
                // Ids that were not saved must not be used, but a revocation must still take effect.
                ledger = Ledger::open(store, &settings);
            }
            let report = publish_change(store, cfg, &ledger, now, |omission| !names.contains(&omission.key));
            saved.and(report)
        };
        before.map_or_else(Report::default, |before| before.and_then(finish).unwrap_or_else(not_refreshed))
    }
}

/// As [`publish`], if this node's snapshot follows the directory.
pub(super) fn publish_change(
    store: &Store,
    cfg: &UserCfg,
    ledger: &Ledger,
    now: i64,
    is_news: impl Fn(&Omission) -> bool,
) -> Result<Report> {
    if follows_changes(store) { publish(store, cfg, ledger, now, is_news) } else { Ok(Report::default()) }
}

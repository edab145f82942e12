//! Brings the id file and this node's snapshot up to date.

use std::path::Path;

use pveauth_snapshot::Snapshot;

use super::id_file::{IdFile, own_snapshot};
use super::node_accounts::NodeAccounts;
use super::{Omission, Report, local_factors, local_groups, setting_mistakes, staleness};
use crate::format::Warning;
use crate::format::domains::Realm;
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::names::PAM_REALM;
use crate::store::{CONFIG_DIR, File, Lock, StateFile, StateLock, Store};
use crate::{Error, ErrorKind, Result};

pub(super) const SNAPSHOT: StateFile<'_> = StateFile::Public(pveauth_snapshot::FILE_NAME);
/// Seconds after which to try again what may have failed for a passing reason, such as no quorum.
pub(super) const RETRY_SECONDS: i64 = 1;
/// How many omissions a report spells out.
const MOST_OMISSIONS: usize = 100;

/// What accounts are made from.
pub(super) const SOURCES: [File<'static>; 5] =
    [File::Users, File::Domains, File::Settings, File::Ids, File::Tfa];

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

pub(super) fn refresh_with(store: &Store, writing: Writing, now: i64) -> Result<Report> {
    // First without the cluster lock, so that a revocation never waits for it.
    let (mut report, skipped, lags_behind) = {
        let lock = store.lock_state()?;
        check_is_no_trial(store)?;
        if let Some(report) = keep_while_unmounted(store, store.is_unmounted()) {
            return Ok(report);
        }
        let store = &store.pin(&SOURCES)?;
        let was_vacant = is_vacant(store);
        if let Some(report) = keep_while_unmounted(store, was_vacant) {
            return Ok(report);
        }
        let (settings, cfg, id_file) = read(store)?;
        let report = Sources { store, settings: &settings, cfg: &cfg, id_file: &id_file, now }.write(
            &lock,
            writing,
            |_| true,
        )?;
        (report, doubtful_lines(store, &settings, &cfg, now)?, !was_vacant && id_file.lags_behind(&cfg))
    };
    match lags_behind.then(|| refresh_with_ids(store, now)) {
        None => {}
        Some(Ok(with_ids)) => report = with_ids,
        Some(Err(cause)) => {
            report.warnings.push(format!("ids cannot be handed out or retired now: {cause}"));
            report.good_until = Some(now + RETRY_SECONDS);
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

fn refresh_with_ids(store: &Store, now: i64) -> Result<Report> {
    let _lock = store.lock(Lock::Users)?;
    let (settings, cfg, mut id_file) = read(store)?;
    id_file.assign_ids(store, &settings, &cfg)?;
    id_file.save(store)?;
    publish(store, &cfg, &id_file, now, |_| true)
}

pub(super) fn read(store: &Store) -> Result<(Settings, UserCfg, IdFile)> {
    let settings = store.settings()?;
    let cfg = store.user_cfg_for(store.release(&settings))?;
    let id_file = IdFile::open(store, &settings)?;
    Ok((settings, cfg, id_file))
}

/// A line that was skipped, or says something else than was meant, may be why somebody cannot log in.
fn doubtful_lines(store: &Store, settings: &Settings, cfg: &UserCfg, now: i64) -> Result<Vec<String>> {
    let domains = store.domains()?;
    let mistakes =
        setting_mistakes::find(settings, &domains, cfg, now)?.into_iter().map(|mistake| mistake.message);
    let of_realm = |realm: &Realm| {
        realm.check_open().map_or_else(|why| vec![why.to_string()], |_| realm.slips().collect())
    };
    let files: [(File<'_>, Vec<String>); 3] = [
        (File::Settings, settings.warnings.iter().map(Warning::to_string).chain(mistakes).collect()),
        (File::Users, cfg.warnings.iter().map(Warning::to_string).collect()),
        (File::Domains, domains.realms.iter().flat_map(of_realm).collect()),
    ];
    let named = |(file, lines): (File<'static>, Vec<String>)| {
        lines.into_iter().map(move |line| format!("{}: {line}", store.path(file).display()))
    };
    Ok(files.into_iter().flat_map(named).collect())
}

/// Whether the directory looks as it does while the cluster file system is down.
pub(super) fn is_vacant(store: &Store) -> bool {
    store.is_unmounted() || (store.lacks(File::Users) && store.lacks(File::Ids))
}

pub(super) fn keep_while_unmounted(store: &Store, is_vacant: bool) -> Option<Report> {
    (is_vacant && own_snapshot(store)?.origin().highest_id != 0).then(|| {
        let directory = store.config_dir().display();
        let cause = store.check_mounted().err().unwrap_or_else(|| {
            Error::new(ErrorKind::Io, format_args!("{directory} is not mounted, or has lost user.cfg"))
        });
        let message = format!("{cause}; the old accounts are kept");
        Report { fault: Some(Error::new(cause.kind(), &message)), warnings: vec![message], good_until: None }
    })
}

/// Writes the snapshot for a caller who holds the lock on user.cfg, so that `cfg` and `id_file` are current.
pub(super) fn publish(
    store: &Store,
    cfg: &UserCfg,
    id_file: &IdFile,
    now: i64,
    is_news: impl Fn(&Omission) -> bool,
) -> Result<Report> {
    let lock = store.lock_state()?;
    Sources { store, settings: &store.settings()?, cfg, id_file, now }.write(
        &lock,
        Writing::IfChanged,
        is_news,
    )
}

struct Sources<'a> {
    store: &'a Store,
    settings: &'a Settings,
    cfg: &'a UserCfg,
    id_file: &'a IdFile,
    now: i64,
}

impl Sources<'_> {
    fn write(self, _: &StateLock, writing: Writing, is_news: impl Fn(&Omission) -> bool) -> Result<Report> {
        let Self { store, settings, cfg, id_file, now } = self;
        let domains = store.domains()?;
        let mut accounts = NodeAccounts::new(store, settings, &domains, cfg, id_file, now)?;
        // The directory may have been unmounted between two reads.
        if let Some(report) = keep_while_unmounted(store, is_vacant(store)) {
            return Ok(report);
        }
        let bytes = accounts.to_snapshot()?;
        accounts.made_again.save(store)?;
        local_groups::note_given(store, &accounts.local_groups)?;
        if writing == Writing::Always || !is_written(store, &bytes) {
            store.write_state(SNAPSHOT, &bytes)?;
        }
        staleness::note_refresh(store, settings);

        // Those who owed a factor still do when user.cfg has gone missing.
        if store.exists(File::Users)
            && let Err(cause) = local_factors::record(store, cfg, domains.realm(PAM_REALM)?)
        {
            accounts
                .warnings
                .push(format!("the old list of local accounts that owe a factor is kept: {cause}"));
        }

        let remedy = "no id is handed out until it is back from a backup, or `pveauth ids rebuild` has run";
        let fault = id_file.fault.iter().map(|fault| format!("{fault}; {remedy}"));
        let mut omissions = accounts.omissions.iter().filter(|omission| is_news(omission));
        let mut warnings: Vec<_> =
            fault.chain(omissions.by_ref().take(MOST_OMISSIONS).map(Omission::with_any_remedy)).collect();
        if let more @ 1.. = omissions.count() {
            warnings.push(format!("{more} more users and groups are left out"));
        }
        warnings.append(&mut accounts.warnings);
        Ok(Report { warnings, fault: id_file.fault.clone(), good_until: accounts.good_until() })
    }
}

pub(super) fn is_written(store: &Store, snapshot: &[u8]) -> bool {
    store.read_state(SNAPSHOT).is_ok_and(|stored| stored.as_deref() == Some(snapshot))
}

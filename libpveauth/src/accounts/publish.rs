//! Writes this node's snapshot, and the lists that go with it.

use super::id_file::IdFile;
use super::node_accounts::NodeAccounts;
use super::snapshot_file::{SNAPSHOT, is_vacant, is_written, keep_while_unmounted, own_snapshot};
use super::{Omission, Report, gateway, local_factors, local_groups, staleness};
use crate::format::settings::Settings;
use crate::format::user_cfg::UserCfg;
use crate::names::PAM_REALM;
use crate::store::{File, StateLock, Store};
use crate::system::name_cache;
use crate::{Result, limits};

/// When the snapshot is written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Writing {
    Always,
    IfChanged,
}

/// Trying things out in another directory must not replace this node's accounts.
pub(super) fn follows_changes(store: &Store) -> bool {
    store.has_default_config_dir() || !store.has_default_state_dir() || own_snapshot(store).is_some()
}

/// Writes the snapshot for a caller who holds the lock on user.cfg, so that `cfg` and `id_file` are current.
pub(super) fn publish_change(
    store: &Store,
    cfg: &UserCfg,
    id_file: &IdFile,
    now: i64,
    is_news: impl Fn(&Omission) -> bool,
) -> Result<Report> {
    if !follows_changes(store) {
        return Ok(Report::default());
    }
    let lock = store.lock_state()?;
    let ingredients = Ingredients { store, settings: &store.settings()?, cfg, id_file, now };
    ingredients.write(&lock, Writing::IfChanged, is_news)
}

/// What a snapshot is made from.
pub(super) struct Ingredients<'a> {
    pub store: &'a Store,
    pub settings: &'a Settings,
    pub cfg: &'a UserCfg,
    pub id_file: &'a IdFile,
    pub now: i64,
}

impl Ingredients<'_> {
    pub(super) fn write(
        self,
        _: &StateLock,
        writing: Writing,
        is_news: impl Fn(&Omission) -> bool,
    ) -> Result<Report> {
        let Self { store, settings, cfg, id_file, now } = self;
        let domains = store.domains()?;
        let mut accounts = NodeAccounts::new(store, settings, &domains, cfg, id_file, now)?;
        // The directory may have been unmounted between two reads.
        if let Some(report) = keep_while_unmounted(store, is_vacant(store)) {
            return Ok(report);
        }
        let bytes = accounts.to_snapshot()?;
        id_file.known.save(store, &id_file.map)?;
        accounts.made_again.save(store)?;
        local_groups::note_given(store, &accounts.local_groups)?;
        if writing == Writing::Always || !is_written(store, &bytes) {
            store.write_state(SNAPSHOT, &bytes)?;
            if store.has_default_state_dir() {
                accounts.warnings.extend(name_cache::forget().err().map(|cause| cause.to_string()));
            }
        }
        if let Err(cause) = gateway::note_accounts(store, &accounts.confined_uids()) {
            accounts.warnings.push(format!("new users of the gateway cannot log in yet: {cause}"));
        }
        staleness::note_refresh(store, settings);

        // Those who owed a factor still do when user.cfg has gone missing.
        if store.exists(File::Users)
            && let Err(cause) = local_factors::record(store, settings, cfg, domains.realm(PAM_REALM)?)
        {
            let warning = format!("the old list of local accounts that owe a factor is kept: {cause}");
            accounts.warnings.push(warning);
        }

        let remedy = "no id is handed out until it is back from a backup, or `pveauth ids repair` has run";
        let mut warnings: Vec<_> = id_file.fault.iter().map(|fault| format!("{fault}; {remedy}")).collect();
        let mut omissions = accounts.omissions.iter().filter(|omission| is_news(omission));
        warnings.extend(omissions.by_ref().take(limits::REPORTED_OMISSIONS).map(Omission::with_any_remedy));
        if let more @ 1.. = omissions.count() {
            warnings.push(format!("{more} more users and groups are left out"));
        }
        warnings.append(&mut accounts.warnings);
        Ok(Report { warnings, fault: id_file.fault.clone(), good_until: accounts.good_until() })
    }
}

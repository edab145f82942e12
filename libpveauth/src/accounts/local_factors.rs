//! The local accounts that owe a second factor or are barred, kept on the node for when `/etc/pve` is out of reach.

use crate::Result;
use crate::clock::unix_now;
use crate::factors::Due;
use crate::format::domains::Realm;
use crate::format::settings::Settings;
use crate::format::user_cfg::{Excerpt, UserCfg};
use crate::names::{self, Name, PAM_REALM, ROOT};
use crate::state_record::StateRecord;
use crate::store::{File, StateFile, Store};

/// The names that owed a factor, or were disabled or expired, at the last refresh, one a line.
pub(super) const RECORD: StateRecord<'_> =
    StateRecord { file: StateFile::Public("local-factors"), remedy: "remove it, then run `pveauth refresh`" };

fn name_of(user_id: &str) -> &str {
    names::split_user_id(user_id).map_or(user_id, |(name, _)| name)
}

/// The local accounts that were barred, or owed a factor, at the last refresh.
pub(crate) fn restricted_local_names(store: &Store) -> Result<Vec<Name>> {
    Ok(RECORD.load_lines(store)?.into_iter().map(Name::from).collect())
}

/// All that a change of tfa.cfg alone can call for. Every TOTP login is such a change.
pub(super) fn update(store: &Store) -> Result<()> {
    let _lock = store.lock_state()?;
    let store = &store.pin(&[File::Users, File::Domains, File::Settings, File::Tfa])?;
    if !store.exists(File::Users) {
        return Ok(());
    }
    let of_pam_realm = store.user_cfg_excerpt(Excerpt::of_user(ROOT, true), Default::default())?;
    record(store, &store.settings()?, &of_pam_realm, store.domains()?.realm(PAM_REALM)?)
}

/// Records which local accounts owe a factor. The caller holds the state lock.
///
/// tfa.cfg is read only if there is a `pam` user besides root. If it is damaged, the old list stays.
pub(super) fn record(store: &Store, settings: &Settings, cfg: &UserCfg, pam_realm: &Realm) -> Result<()> {
    let suffix = format!("@{PAM_REALM}");
    let users: Vec<_> = cfg.users.iter().filter(|(id, _)| id.ends_with(&suffix) && *id != ROOT).collect();
    let tfa = (!users.is_empty()).then(|| store.while_mounted(Store::tfa_file)).transpose()?;
    let mut restricted = Vec::new();
    for (id, user) in users {
        // A closed realm may have enforced a factor.
        let owes_nothing =
            tfa.as_ref().is_some_and(|tfa| Due::on_node(id, user, pam_realm, tfa, settings) == Ok(None));
        if !owes_nothing || cfg.check_active(id, unix_now()).is_err() {
            restricted.push(id);
        }
    }
    // An entry that is missing may be lost to damage, so it stays listed until its deletion is proven.
    let before =
        restricted_local_names(store).unwrap_or_default().into_iter().map(|name| name + suffix.as_str());
    let missing: Vec<Name> = before.filter(|id| !cfg.users.contains_key(id)).collect();
    let deleted = store.deleted_among(missing.iter().cloned().collect())?;
    restricted.extend(missing.iter().filter(|id| !deleted.contains(*id)));
    RECORD.save_lines(store, restricted.iter().map(|id| name_of(id).to_owned()))
}

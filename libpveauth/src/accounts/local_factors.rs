//! The local accounts that owe a second factor or are barred, kept on the node for when `/etc/pve` is out of reach.

use crate::clock::unix_now;
use crate::factors::Due;
use crate::format::domains::Realm;
use crate::format::user_cfg::{Excerpt, UserCfg};
use crate::names::{self, Name, PAM_REALM, ROOT};
use crate::store::{File, StateFile, Store};
use crate::{Error, Result};

/// The names that owed a factor, or were disabled or expired, at the last refresh, one a line.
const LIST: StateFile<'static> = StateFile::Public("local-factors");
const HEADER: &str = "pveauth local factors 1";

fn name_of(user_id: &str) -> &str {
    names::split_user_id(user_id).map_or(user_id, |(name, _)| name)
}

/// The local accounts that were barred, or owed a factor, at the last refresh.
pub(crate) fn restricted_local_names(store: &Store) -> Result<Vec<Name>> {
    let Some(content) = store.read_state(LIST)? else { return Ok(Vec::new()) };
    let mut lines = str::from_utf8(&content).unwrap_or_default().lines();
    if lines.next() != Some(HEADER) {
        let path = store.state_path(LIST);
        return Err(Error::damaged(format_args!("{} is damaged; run 'pveauth refresh'", path.display())));
    }
    Ok(lines.map(Name::new).collect())
}

/// All that a change of tfa.cfg alone can call for. Every TOTP login is such a change.
pub(super) fn update(store: &Store) -> Result<()> {
    let _lock = store.lock_state()?;
    let store = &store.pin(&[File::Users, File::Domains, File::Tfa])?;
    if !store.exists(File::Users) {
        return Ok(());
    }
    let of_pam_realm = store.user_cfg_excerpt(Excerpt::of_user(ROOT, true), Default::default())?;
    record(store, &of_pam_realm, store.domains()?.realm(PAM_REALM)?)
}

/// Records which local accounts owe a factor. The caller holds the state lock.
///
/// tfa.cfg is read only if there is a `pam` user besides root. If it is damaged, the old list stays.
pub(super) fn record(store: &Store, cfg: &UserCfg, pam_realm: &Realm) -> Result<()> {
    let suffix = format!("@{PAM_REALM}");
    let users: Vec<_> = cfg.users.iter().filter(|(id, _)| id.ends_with(&suffix) && *id != ROOT).collect();
    let tfa = (!users.is_empty()).then(|| store.while_mounted(Store::tfa_file)).transpose()?;
    let mut list = format!("{HEADER}\n");
    for (id, user) in users {
        // A closed realm may have enforced a factor.
        if cfg.check_active(id, unix_now()).is_err()
            || !tfa.as_ref().is_some_and(|tfa| Due::in_file(id, user, pam_realm, tfa) == Ok(None))
        {
            list.extend([name_of(id), "\n"]);
        }
    }
    let before =
        restricted_local_names(store).unwrap_or_default().into_iter().map(|name| name + suffix.as_str());
    let missing: Vec<Name> = before.filter(|id| !cfg.users.contains_key(id)).collect();
    let deleted = store.deleted_among(missing.iter().cloned().collect())?;
    missing.iter().filter(|id| !deleted.contains(*id)).for_each(|id| list.extend([name_of(id), "\n"]));
    if store.read_state(LIST).is_ok_and(|old| old.as_deref() == Some(list.as_bytes())) {
        return Ok(());
    }
    store.write_state(LIST, list.as_bytes())
}

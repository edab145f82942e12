//! Whether a name is ours. Every local login asks this, so it never waits for `/etc/pve` without need.

use std::path::Path;

use nix::errno::Errno;
use pveauth_snapshot::Snapshot;

use super::{Login, Refusal};
use crate::names::{self, Name, PAM_REALM, PVE_REALM};
use crate::store::{File, STATE_DIR};
use crate::{Result, Store};

/// The user id or token id that `typed` stands for; `None` if the name is not ours.
///
/// A bare name that no account has belongs to `bare_realm`.
pub fn claim(store: &Store, typed: &str, bare_realm: Option<&str>) -> Result<Option<Name>> {
    if typed == "root" {
        return Ok(None);
    }
    let ours = in_snapshot(store.state_dir(), typed);
    if ours.is_none() && bare_realm.is_none() && !typed.contains('@') {
        return Ok(None);
    }
    match nix::unistd::User::from_name(typed) {
        Ok(Some(account)) => {
            // NSS reads the system's snapshot, whichever state directory this service names.
            let is_account =
                |user: &pveauth_snapshot::User| user.uid == account.uid.as_raw() && user.name == account.name;
            let ours = ours
                .filter(is_account)
                .or_else(|| in_snapshot(Path::new(STATE_DIR), typed).filter(is_account));
            return Ok(ours.map(|user| user.name.into()));
        }
        Ok(None) | Err(Errno::ENOENT | Errno::ESRCH) => {}
        // The name could be a local account's, and our password must never open that.
        Err(cause) if ours.is_some() || bare_realm.is_some() => {
            return Err(crate::Error::unreachable(format_args!("NSS cannot look the name up: {cause}")));
        }
        Err(_) => return Ok(None),
    }
    if let Some(user) = ours {
        return Ok(Some(user.name.into()));
    }
    if let Some((_, realm)) = names::user_of(typed).and_then(names::split_user_id) {
        if realm == PAM_REALM {
            return Ok(None);
        }
        if realm == PVE_REALM || is_realm_of(store, realm)? {
            return Ok(Some(typed.into()));
        }
    }
    Ok(bare_realm.filter(|&realm| realm != PAM_REALM).map(|realm| Name::from(typed) + "@" + realm))
}

/// Where the files cannot be asked, the realms are those of the last refresh.
fn is_realm_of(store: &Store, realm: &str) -> Result<bool> {
    let domains = store.check_may_read(File::Domains).and_then(|()| store.domains());
    domains.map(|domains| domains.get(realm).is_some()).or_else(|cause| {
        let snapshot = Snapshot::open(store.state_dir()).map_err(|_| cause)?;
        Ok(snapshot.origin().realms.iter().any(|known| known.name == realm))
    })
}

/// The name of the account that `typed` opens. Some NSS sources find one under several spellings.
pub fn local_account(typed: &str) -> Result<Name> {
    if typed == "root" {
        return Ok(typed.into());
    }
    match nix::unistd::User::from_name(typed) {
        Ok(Some(account)) => Ok(account.name.into()),
        Ok(None) | Err(Errno::ENOENT | Errno::ESRCH) => Ok(typed.into()),
        Err(cause) => Err(crate::Error::unreachable(format_args!("NSS cannot look the name up: {cause}"))),
    }
}

/// Whether `typed` is one of our accounts on this node. It never touches `/etc/pve`.
pub fn has_account(store: &Store, typed: &str) -> bool {
    in_snapshot(store.state_dir(), typed).is_some() && matches!(claim(store, typed, None), Ok(Some(_)))
}

fn in_snapshot(state_dir: &Path, typed: &str) -> Option<pveauth_snapshot::User> {
    Snapshot::open(state_dir).and_then(|snapshot| snapshot.user_by_name(typed)).ok().flatten()
}

#[doc(hidden)]
impl Login<'_> {
    /// Adds the realm of the setting `short-names` to a bare name that no local account has.
    pub fn qualify(&self, typed: &str) -> Result<Name, Refusal> {
        if names::user_of(typed).is_some() {
            return Ok(typed.into());
        }
        let Some(realm) = self.store.settings()?.short_names else { return Ok(typed.into()) };
        Ok(claim(self.store, typed, Some(&realm))?.unwrap_or_else(|| typed.into()))
    }
}

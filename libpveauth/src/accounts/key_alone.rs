//! The group of those whom sshd lets in by a key alone. Only such a login works in batch mode.
//!
//! sshd picks a connection's methods by group, before it sees a key. The group is a hint, and can be stale: the
//! key command and the account hook each check afresh that nothing is owed.

use foldhash::HashSet;

use super::sshd_groups::KEY_ALONE;
use crate::factors;
use crate::format::domains::{Domains, Realm, RealmKind};
use crate::format::settings::Settings;
use crate::format::user_cfg::{User, UserCfg};
use crate::names::sameness::as_proxmox_reads;
use crate::store::{Store, TfaFile, hash};
pub(crate) use crate::system::sshd_config::DROP_IN as SSHD_DROP_IN;

pub const GROUP: &str = "pveauth-key-alone";

/// Whether `key-alone-groups` excuses the user from whatever they owe.
pub(crate) fn is_excused(settings: &Settings, cfg: &UserCfg, user_id: &str) -> bool {
    let mut groups = settings.key_alone_groups.iter().filter_map(|name| cfg.groups.get(name));
    groups.any(|group| group.members.contains(user_id))
}

/// Says for many users who owes nothing after a key, without parsing all their factors.
pub(super) struct FactorsOwed<'a> {
    settings: &'a Settings,
    domains: &'a Domains,
    /// `None` while tfa.cfg cannot be read.
    with_factors: Option<HashSet<&'a str>>,
    is_blank: bool,
}

impl<'a> FactorsOwed<'a> {
    pub(super) fn new(settings: &'a Settings, domains: &'a Domains, tfa: Option<&'a TfaFile>) -> Self {
        let with_factors = tfa.map(|tfa| tfa.users_with_enabled_factors().into_iter().collect());
        Self { settings, domains, with_factors, is_blank: tfa.is_some_and(TfaFile::is_blank) }
    }

    pub(super) fn owes_nothing(&self, user_id: &str, user: &User) -> bool {
        let asks_nothing = |realm: &Realm| {
            realm.kind() != Some(RealmKind::OpenId)
                && realm.enforced_factor() == Ok(None)
                && !factors::is_required(self.settings, user_id, realm)
        };
        let has_none = |all: &HashSet<&str>| {
            !all.contains(user_id)
                && (user_id.is_ascii() || !all.contains(&*as_proxmox_reads(user_id.as_bytes())))
        };
        user_id.rsplit_once('@').and_then(|(_, realm)| self.domains.get(realm)).is_some_and(asks_nothing)
            && self.with_factors.as_ref().is_some_and(has_none)
            && !(self.is_blank && user.has_factor_marker())
    }
}

/// Changes when somebody gains their first factor or loses their last, but not with a login.
pub(super) fn stamp_of_factor_holders(store: &Store) -> Option<u64> {
    let tfa = KEY_ALONE.is_in_use().then(|| store.tfa_file().ok())??;
    let hashes = tfa.users_with_enabled_factors().into_iter().map(hash);
    Some(hashes.fold(tfa.is_blank().into(), u64::wrapping_add))
}

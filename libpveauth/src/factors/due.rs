//! Which second factor a user owes, and what they can answer with.

use crate::Result;
use crate::format::domains::{Realm, RealmFactor, RealmKind};
use crate::format::settings::Settings;
use crate::format::tfa::{Entry, TfaCfg, Totp, TotpKey, UserFactors, decode_old_secret};
use crate::format::user_cfg::User;
use crate::names::ROOT;
use crate::store::TfaFile;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Due {
    pub enforced: Option<RealmFactor>,
    /// The enabled entries of the kinds that the realm takes, old-style keys last.
    pub usable: UserFactors,
    cause: Cause,
}

/// Why a factor is due.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Cause {
    /// The user has one, or the realm enforces one.
    AsInProxmox,
    /// The user has the marker of a factor, and tfa.cfg is missing or empty.
    Lost,
    /// The user has none, and only `require-factor` asks for one.
    Setting,
}

/// Whether `require-factor` holds for this user. An OpenID provider sees to second factors itself.
pub(crate) fn is_required(settings: &Settings, user_id: &str, realm: &Realm) -> bool {
    settings.require_factor && user_id != ROOT && realm.kind() != Some(RealmKind::OpenId)
}

impl Due {
    /// `None` if the password is enough.
    pub fn of(user_id: &str, user: &User, realm: &Realm, tfa: &TfaCfg) -> Result<Option<Self>> {
        Self::among(user_id, user, realm, tfa.users.get(user_id).cloned().unwrap_or_default())
    }

    /// What a login to a node needs: what the web interface would ask for, and what `require-factor` adds.
    pub(crate) fn on_node(
        user_id: &str,
        user: &User,
        realm: &Realm,
        tfa: &TfaFile,
        settings: &Settings,
    ) -> Result<Option<Self>> {
        let due = Self::in_file(user_id, user, realm, tfa)?;
        Ok(due.or_else(|| is_required(settings, user_id, realm).then(Self::without_any_factor)))
    }

    pub(super) fn without_any_factor() -> Self {
        Self { enforced: None, usable: UserFactors::default(), cause: Cause::Setting }
    }

    /// As [`Self::of`], without parsing the entries of others. This is the rule of Proxmox's web interface.
    pub(crate) fn in_file(user_id: &str, user: &User, realm: &Realm, tfa: &TfaFile) -> Result<Option<Self>> {
        if user.has_factor_marker() && tfa.is_blank() {
            return Ok(Some(Self {
                enforced: realm.enforced_factor()?,
                usable: UserFactors::default(),
                cause: Cause::Lost,
            }));
        }
        Self::among(user_id, user, realm, tfa.of_user(user_id)?)
    }

    pub(super) fn among(
        user_id: &str,
        user: &User,
        realm: &Realm,
        mut usable: UserFactors,
    ) -> Result<Option<Self>> {
        let enforced = realm.enforced_factor()?;
        usable.totp.retain(|entry| entry.enable);
        usable.yubico.retain(|entry| entry.enable);
        usable.webauthn.retain(|entry| entry.enable);
        usable.u2f.retain(|entry| entry.enable);
        if enforced.is_none() && !usable.has_entries() {
            return Ok(None);
        }
        let old_style = old_style_entries(user_id, user, enforced.as_ref());
        usable.totp.extend(old_style.totp);
        usable.yubico.extend(old_style.yubico);
        match enforced {
            Some(RealmFactor::Yubico(_)) => usable.totp.clear(),
            _ => usable.yubico.clear(),
        }
        if enforced.is_some() {
            usable.webauthn.clear();
            usable.u2f.clear();
        }
        usable.recovery.take_if(|set| set.entries.iter().all(Option::is_none));
        Ok(Some(Self { enforced, usable, cause: Cause::AsInProxmox }))
    }

    pub(crate) fn is_only_by_setting(&self) -> bool {
        self.cause == Cause::Setting
    }

    /// Why the user has nothing to answer with, if that is so.
    pub fn lack(&self) -> Option<String> {
        (!self.usable.has_entries()).then(|| match &self.enforced {
            _ if self.cause == Cause::Setting => {
                "require-factor is on, and the user has no second factor".into()
            }
            _ if self.cause == Cause::Lost => {
                "user.cfg says that the user has a second factor, but priv/tfa.cfg is missing or empty".into()
            }
            Some(RealmFactor::Yubico(_)) => {
                "the realm enforces a YubiKey, and the user has no usable one".into()
            }
            Some(_) => "the realm enforces TOTP, and the user has no usable TOTP factor".into(),
            None => "the user has only spent recovery keys, or a YubiKey in a realm without Yubico settings"
                .into(),
        })
    }
}

/// The keys in a user's `keys` field as entries, without ids. A realm that enforces nothing ignores them.
pub fn old_style_entries(user_id: &str, user: &User, enforced: Option<&RealmFactor>) -> UserFactors {
    fn entry<T>(index: usize, entry: T) -> Entry<T> {
        Entry {
            id: String::new(),
            description: format!("<old userconfig key {index}>"),
            created: 0,
            enable: true,
            entry,
        }
    }
    let mut factors = UserFactors::default();
    let keys = user.old_style_keys().enumerate();
    match enforced {
        None => {}
        Some(RealmFactor::Yubico(_)) => {
            factors.yubico.extend(keys.map(|(index, id)| entry(index, id.to_owned())))
        }
        Some(&RealmFactor::Oath { digits, step }) => {
            for (index, secret) in keys.filter_map(|(index, key)| Some((index, decode_old_secret(key)?))) {
                let key = TotpKey::new(secret, "Proxmox VE", &format!("Old key for {user_id}"));
                factors.totp.push(entry(
                    index,
                    Totp { key: TotpKey { digits, period: step, ..key }, last_count: None },
                ));
            }
        }
    }
    factors
}

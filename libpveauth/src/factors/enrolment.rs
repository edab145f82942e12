//! The rules for a new factor, which hold for a command and for an invitation alike.

use super::{Kind, NodeState, totp};
use crate::format::domains::{Realm, RealmFactor, RealmKind};
use crate::format::tfa::{Totp, TotpKey};
use crate::names::Release;
use crate::{Error, Result, Secret, Store};

/// In a user's `keys`: the factors are in tfa.cfg.
pub(crate) const MARKER: &str = "x";
const RANDOM_SECRET_BYTES: usize = 20;

/// What the realm demands, provided that it would ever ask for a factor of this kind.
pub(crate) fn check_realm_takes(realm: &Realm, kind: Kind) -> Result<Option<RealmFactor>> {
    let enforced = realm.enforced_factor()?;
    let obstacle = match (&enforced, kind) {
        _ if realm.kind() == Some(RealmKind::OpenId) => "leaves second factors to its OpenID provider",
        (Some(RealmFactor::Yubico(_)), Kind::Totp | Kind::SecurityKey) => "enforces YubiKey OTP (yubico)",
        (Some(RealmFactor::Oath { .. }), Kind::Yubico | Kind::SecurityKey) => "enforces TOTP (oath)",
        (None, Kind::Yubico) => "has no Yubico account (tfa type=yubico)",
        _ => return Ok(enforced),
    };
    Err(Error::invalid(format_args!("realm '{}' {obstacle}, so this factor could never be used", realm.name)))
}

/// With a random secret, unless one is given.
pub(crate) fn new_totp_key(user_id: &str, secret: Option<Secret>) -> Result<TotpKey> {
    let secret = secret.map_or_else(|| Secret::random(RANDOM_SECRET_BYTES), Ok)?;
    Ok(TotpKey::new(secret, "Proxmox VE", user_id))
}

/// What tfa.cfg is to hold for a key that the code of `step` has proven. That code cannot be used again.
pub(crate) fn proven_totp(
    store: &Store,
    release: Release,
    user_id: &str,
    key: TotpKey,
    step: i64,
    now: i64,
) -> Result<Totp> {
    // Early versions of release 7 refuse a file with `last-count`.
    let last_count = (release != Release::Seven).then_some(step);
    let marked = store.use_once(totp::markers(user_id, &key, step, now));
    match NodeState::record_totp(store, user_id, &key, step).and(marked) {
        Err(cause) if last_count.is_none() => Err(cause),
        _ => Ok(Totp { key, last_count }),
    }
}

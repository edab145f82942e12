//! Invitations to enrol a first factor: their codes, and when one still stands.
//!
//! Proxmox knows nothing of the invitation's file. So an invited user also gets an empty entry in tfa.cfg, which is
//! no factor, and the invitation stands only while that entry is there and empty. Every program fills the entry when
//! it adds a factor, and removes it with the user's last factor or with the user.

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::{Kind, enrolment, old_style_entries, totp};
use crate::format::domains::Realm;
use crate::format::invitation::{Invitation, VERSION};
use crate::format::tfa::UserFactors;
use crate::format::user_cfg::User;
use crate::store::{File, Store};
use crate::{Result, Secret, Verdict};

/// Too many to try, also for whoever reads the hash in a backup.
const CODE_BYTES: usize = 10;

/// A new invitation, and its code, which is shown once and stored nowhere.
pub(crate) fn generate(
    user_id: &str,
    uid: Option<u32>,
    by: &str,
    expire: i64,
) -> Result<(Invitation, Zeroizing<String>)> {
    let hex = Zeroizing::new(HEXLOWER.encode(Secret::random(CODE_BYTES)?.bytes()));
    let groups: Vec<&str> = (0..hex.len()).step_by(4).map(|start| &hex[start..start + 4]).collect();
    let code = Zeroizing::new(groups.join("-"));
    let hash = hash_of(user_id, code.as_bytes());
    Ok((Invitation { version: VERSION, user: user_id.into(), uid, hash, by: by.into(), expire }, code))
}

/// Blanks, hyphens and letter case do not matter.
fn hash_of(user_id: &str, typed: &[u8]) -> String {
    let mut code = totp::without_blanks(typed);
    code.retain(|&byte| byte != b'-');
    code.make_ascii_lowercase();
    let hash = Sha256::new_with_prefix(format!("pveauth invitation {user_id}:")).chain_update(&*code);
    HEXLOWER.encode(&hash.finalize())
}

pub(crate) fn check(invitation: &Invitation, code: &Secret) -> Verdict {
    if Secret::new(hash_of(&invitation.user, code.bytes())).matches(invitation.hash.as_bytes()) {
        Verdict::Accepted
    } else {
        Verdict::Rejected("wrong invitation code".into())
    }
}

/// Whether the user has a factor of any kind, even a disabled one. Fails if the realm would take no TOTP.
pub(crate) fn has_any_factor(
    user_id: &str,
    user: &User,
    realm: &Realm,
    stored: &UserFactors,
) -> Result<bool> {
    let enforced = enrolment::check_realm_takes(realm, Kind::Totp)?;
    Ok(stored.has_entries() || old_style_entries(user_id, user, enforced.as_ref()).has_entries())
}

/// The user's invitation, unless it is void. It may have expired.
pub(crate) fn of(store: &Store, user_id: &str, user: &User, realm: &Realm) -> Result<Option<Invitation>> {
    let Some(stored) = store.tfa_file()?.entry_of(user_id)? else { return Ok(None) };
    if has_any_factor(user_id, user, realm, &stored) != Ok(false) {
        return Ok(None);
    }
    let file = File::Invitation(user_id);
    let Some(content) = store.read_unproven(file)? else { return Ok(None) };
    let invitation =
        Invitation::parse(&content).map_err(|cause| cause.context(store.path(file).display()))?;
    // A sync leaves the entry of a user whom it removes.
    let is_same_person = invitation.uid.is_none() || invitation.uid == store.uid_of(user_id)?;
    Ok((invitation.user == user_id && is_same_person).then_some(invitation))
}

//! A login that a change rests on. Its user can keep the next prompt open, so it must not outlast a reset.

use crate::format::secret_table::Layout;
use crate::format::user_cfg::Excerpt;
use crate::names::{self, Name};
use crate::{Result, Secret, Store, accounts, limits};

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct FreshProof {
    user_id: Name,
    uid: Option<u32>,
    since: i64,
    credentials: Secret,
}

impl FreshProof {
    /// Call this before the login, whose own prompt for a second factor can also outlast the password.
    pub(crate) fn begin(store: &Store, user_id: &str, now: i64) -> Result<Self> {
        let uid = accounts::unless_id_file_is_damaged(store.uid_of(user_id))?;
        Ok(Self { user_id: user_id.into(), uid, since: now, credentials: credentials(store, user_id)? })
    }

    /// Why it no longer holds, if that is so.
    pub(crate) fn lapse(&self, store: &Store, now: i64) -> Result<Option<String>> {
        let user_id = &self.user_id;
        let why = if now.saturating_sub(self.since) > limits::CONFIRMATION_MINUTES * 60 {
            format!("{user_id} was asked to log in over {} minutes ago", limits::CONFIRMATION_MINUTES)
        } else if credentials(store, user_id)? != self.credentials {
            format!("the password or the second factors of {user_id} have just been changed")
        } else if self.uid.map_or(Ok(false), |uid| accounts::is_retired(store, uid))? {
            format!("{user_id} has just been deleted")
        } else {
            return Ok(None);
        };
        Ok(Some(why + "; begin again"))
    }
}

/// All that an administrator's reset changes in the files, and nothing that a login does.
fn credentials(store: &Store, user_id: &str) -> Result<Secret> {
    let hash = match names::parse_user_id(user_id)? {
        (name, names::PVE_REALM) => store.secret(Layout::Passwords, name)?,
        _ => None,
    };
    let users =
        store.user_cfg_excerpt(Excerpt::of_user(user_id, false), store.release(&store.settings()?))?;
    let old_style_keys = users.users.get(user_id).map_or("", |user| &user.keys);
    let factors = format!("{:?}", store.tfa_file()?.of_user(user_id)?.enabled_ids());
    let parts = [hash.as_ref().map_or(&[][..], Secret::bytes), old_style_keys.as_bytes(), factors.as_bytes()];
    Ok(Secret::new(parts.join(&b'\n')))
}

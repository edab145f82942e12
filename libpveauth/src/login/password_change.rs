//! A user's change of their own password, as `passwd` asks for it.

use super::{Conversation, FreshProof, Login, Options, Refusal, RefusalKind};
use crate::conversation::Supplied;
use crate::format::domains::RealmKind;
use crate::format::secret_table::Layout;
use crate::realms::pve;
use crate::store::{File, Lock};
use crate::{Secret, names};

fn unchanged(reason: impl std::fmt::Display) -> Refusal {
    Refusal::new(RefusalKind::PasswordUnchanged, reason)
}

#[doc(hidden)]
impl Login<'_> {
    /// Whether the password is ours to change; the refusal says where to change any other.
    pub fn check_password_is_ours(&self, user_id: &str) -> Result<(), Refusal> {
        let (realm, kind) = self.open_realm(user_id)?;
        let place = match kind {
            _ if !names::is_user_id(user_id) => {
                return Err(unchanged("A token has no password; make a new token."));
            }
            RealmKind::Pve => return Ok(()),
            RealmKind::Pam => "with passwd for the account on this host".to_owned(),
            RealmKind::Ldap => format!("in the LDAP directory of realm '{}'", realm.name),
            RealmKind::Ad => format!("in the Active Directory of realm '{}'", realm.name),
            RealmKind::OpenId => format!("at the OpenID provider of realm '{}'", realm.name),
        };
        Err(unchanged(format_args!("This password cannot be changed here; change it {place}.")))
    }

    /// `old` is `None` only for root, who may also set the password of a user who is not active. With it, any
    /// second factor that is due is asked for.
    pub fn change_password(
        &self,
        user_id: &str,
        old: Option<&Secret>,
        new: &Secret,
        person: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        pve::check_new_password(new).map_err(unchanged)?;
        self.ask_and_change_password(user_id, old.is_some(), &mut Supplied::new([old, Some(new)], person))
    }

    /// With `needs_login`, the whole login comes first. The new password is the conversation's next.
    pub(crate) fn ask_and_change_password(
        &self,
        user_id: &str,
        needs_login: bool,
        person: &mut dyn Conversation,
    ) -> Result<(), Refusal> {
        self.check_password_is_ours(user_id)?;
        let (name, _) = names::parse_user_id(user_id)?;
        let proof = needs_login.then(|| FreshProof::begin(self.store, user_id, self.now())).transpose()?;
        // Before the locks are taken, so that guessing holds up nobody. No option of a service weakens it.
        if needs_login {
            Login { options: &Options::as_in_proxmox(), ..*self }.authenticate(user_id, person)?;
        }
        let hash = pve::hash_new_password(&person.password()?).map_err(unchanged)?;
        // The first lock keeps the user from being deleted under us, which would leave the hash to a namesake.
        let _locks = (self.store.lock(Lock::Users)?, self.store.lock(Lock::Passwords)?);
        let cfg = self.store.user_cfg()?;
        cfg.user(user_id).map_err(|cause| Refusal::new(RefusalKind::UnknownUser, cause))?;
        // The prompt for the new password can stay open for long.
        if let Some(proof) = proof {
            cfg.check_record(user_id, self.now())?;
            if let Some(why) = proof.lapse(self.store, self.now())? {
                return Err(unchanged(format_args!("The password was not changed: {why}.")));
            }
        }
        let mut hashes = self.store.secret_table(Layout::Passwords)?.beside(&cfg.spellings);
        hashes.set(name, &hash, &cfg.spellings)?;
        Ok(self.store.write(File::Passwords, hashes.to_bytes().bytes())?)
    }
}

//! Invites a user to enrol a first factor at their next login.

use zeroize::Zeroizing;

use super::{Admin, Operation};
use crate::factors::{Kind, invitation, is_required, is_totp_locked_here};
use crate::format::domains::Realm;
use crate::names::{PAM_REALM, ROOT};
use crate::store::File;
use crate::{Error, ErrorKind, Result, accounts};

/// What the invited user must be told.
pub struct Invited {
    /// It is stored nowhere.
    pub code: Zeroizing<String>,
    /// The last second in which it works.
    pub expire: i64,
}

impl Admin {
    /// The invitation takes the place of any earlier one. Who may invite is who may add the factor.
    pub fn invite(&self, user: &str, valid_seconds: u64) -> Result<Invited> {
        if valid_seconds == 0 {
            return Err(Error::invalid("an invitation must be valid for some time, such as 48h"));
        }
        let operation = Operation::AddFactor(user, Kind::Totp);
        self.admit(&operation)?;
        if user == ROOT {
            return Err(Error::invalid(format_args!(
                "no prompt may stand in root's way: use `pveauth user tfa add {ROOT} --type totp`"
            )));
        }
        if self.realm_of(user)?.name != PAM_REALM && self.store.uid_of(user)?.is_none() {
            // A user from the web interface has none until some node has refreshed.
            accounts::hand_out_ids(&self.store, self.now())?;
        }
        self.perform(&operation, |tx| {
            let (realm, record) = (self.realm_of(user)?, tx.users().user(user)?.clone());
            let key = tx.key_in_tfa(user)?;
            // The invitation stands while this entry is there and empty.
            let stored = tx.tfa_mut()?.users.entry(key).or_default();
            if invitation::has_any_factor(user, &record, &realm, stored)? {
                return Err(Error::new(
                    ErrorKind::Exists,
                    format_args!(
                        "{user} already has a second factor; if it is lost, run `pveauth user tfa delete {user}` first"
                    ),
                ));
            }
            if stored.totp_locked || is_totp_locked_here(&self.store, user) {
                tx.warn(format_args!(
                    "{user} is locked after too many wrong codes; run `pveauth user tfa unlock {user}`"
                ));
            }
            if let Err(why) = tx.users().check_record(user, tx.now) {
                tx.warn(format_args!("{user} is {why}, and cannot use the invitation meanwhile"));
            }
            self.caveats(user, &realm)?.into_iter().for_each(|caveat| tx.warn(caveat));
            let expire = tx.now.saturating_add_unsigned(valid_seconds);
            let (invitation, code) = invitation::generate(user, self.store.uid_of(user)?, &self.caller, expire)?;
            tx.write(File::Invitation(user), &invitation.to_bytes()?)?;
            Ok(Invited { code, expire })
        })
    }

    /// The logins at which the user will not have to enrol.
    fn caveats(&self, user: &str, realm: &Realm) -> Result<Vec<String>> {
        let mut caveats = Vec::new();
        if realm.name == PAM_REALM {
            caveats.push(format!(
                "{user} is asked only after a password, on a node with `pveauth setup --local-accounts`"
            ));
        }
        if realm.enforced_factor()?.is_none() && !is_required(&self.store.settings()?, user, realm) {
            caveats.push(format!(
                "without require-factor, {user} can skip the invitation, and a key that is enough does not lead to it"
            ));
        }
        Ok(caveats)
    }
}

//! For whom calls are made. A ticket of ours skips Proxmox's login, so this checks what that would.

use crate::format::id_map::VALID_IDS;
use crate::format::settings::Settings;
use crate::names::{Name, ROOT};
use crate::standing::{self, Standing};
use crate::store::File;
use crate::{Error, ErrorKind, Result, Store, accounts, admin, clock};

/// The user behind a Linux account.
pub(crate) struct Actor {
    pub user: Name,
    uid: u32,
}

impl Actor {
    /// The error is [`ErrorKind::Denied`], unless the files cannot say.
    pub(crate) fn admit(store: &Store, uid: u32) -> Result<Self> {
        let judge = || {
            let view = store.pin(&[File::Users, File::Domains, File::Settings])?;
            let settings = view.while_mounted(Store::settings)?;
            if !settings.guest_commands {
                return Err(Error::denied(
                    "guest commands are off; root turns them on with `pveauth config set guest-commands 1`",
                ));
            }
            let actor = Self { user: admin::user_of_uid(&view, uid)?, uid };
            actor.check_account(&view)?;
            actor.check_standing(&view, &settings)?;
            Ok(actor)
        };
        judge().map_err(|cause| match cause.kind() {
            ErrorKind::Io => Error::unreachable(cause),
            _ => cause,
        })
    }

    /// As [`Self::admit`], for an account that must still be the same user.
    pub(crate) fn readmit(&self, store: &Store) -> Result<()> {
        if Self::admit(store, self.uid)?.user != self.user {
            return Err(self.refused("the account has become another user's"));
        }
        Ok(())
    }

    fn check_account(&self, view: &Store) -> Result<()> {
        if self.user == ROOT || self.uid == 0 {
            return Err(Error::denied("pveauth never acts as root@pam: root has Proxmox's own commands"));
        }
        if !admin::is_local(&self.user) {
            if accounts::is_former_holder(view, self.uid, &self.user)? {
                return Err(self.refused("the user who had this account was deleted"));
            }
        } else if !VALID_IDS.contains(&self.uid) || accounts::local::SYSTEM_IDS.contains(&self.uid) {
            // Whoever breaks into a daemon must not get the permissions of a user who has its name.
            return Err(self.refused("it is a system account"));
        }
        Ok(())
    }

    fn check_standing(&self, view: &Store, settings: &Settings) -> Result<()> {
        match standing::on_this_node(view, settings, &self.user, clock::unix_now())? {
            Standing::Shell | Standing::Gateway => Ok(()),
            Standing::Barred(bar) => Err(self.refused(bar)),
        }
    }

    fn refused(&self, why: impl std::fmt::Display) -> Error {
        Error::denied(format_args!("permission denied for {}: {why}", self.user))
    }
}

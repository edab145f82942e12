//! A user's own login shell, in place of the setting `shell`.

use serde::Serialize;

use super::{Admin, Guard, Operation, denied, is_local};
use crate::accounts::{self, ChosenShells};
use crate::format::user_cfg::UserCfg;
use crate::format::user_shells::Choice;
use crate::names::Name;
use crate::system::shells;
use crate::{Error, Result};

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct ShellRecord {
    pub userid: Name,
    /// What the user gets on this node, if they may have a shell here.
    pub shell: String,
    /// What `user shell` has stored for all nodes.
    pub chosen: Option<String>,
}

impl Admin {
    pub fn shell_of(&self, user: &str) -> Result<ShellRecord> {
        let (users, guard) = self.read_about(user)?;
        guard.see_shell(&users, user)?;
        check_is_ours(&users, user)?;
        let (settings, uid) = (self.store.settings()?, self.store.uid_of(user)?);
        let mut record = ShellRecord { userid: user.into(), shell: settings.shell.clone(), chosen: None };
        if let Some(uid) = uid {
            record.chosen = self.store.user_shells()?.get(uid, user).map(|choice| choice.shell.clone());
            record.shell = ChosenShells::read(&self.store, &settings)?.of(uid, user).into();
        }
        Ok(record)
    }

    /// `shell` is a path in this node's `/etc/shells`, or the last part of one. `None` goes back to the setting.
    pub fn set_shell(&self, user: &str, shell: Option<&str>) -> Result<()> {
        let operation = Operation::ChangeShell(user);
        self.admit(&operation)?;
        let choice =
            shell.map(listed_path).transpose()?.map(|shell| Choice { shell, is_own: user == self.caller });
        if self.store.uid_of(user)?.is_none() {
            // A user from the web interface has none until some node has refreshed.
            accounts::hand_out_ids(&self.store, self.now())?;
        }
        self.perform(&operation, |tx| {
            let uid = self.store.uid_of(user)?.ok_or_else(|| {
                Error::invalid(format_args!("{user} has no Linux account; `pveauth doctor` says why"))
            })?;
            let mut all = self.store.user_shells()?;
            let earlier = all.set(uid, user, choice.clone());
            if user == self.caller {
                self.check_is_unrestricted(&tx.guard, earlier.as_ref())?;
            } else if let Some(Choice { shell, .. }) = choice.as_ref().filter(|new| shells::is_restricted(&new.shell)) {
                tx.warn(format_args!(
                    "{user} cannot change this shell; but a node that lacks {shell}, or has pveauth before 0.3, \
                     gives the setting 'shell' in its place"
                ));
            }
            if earlier == choice { Ok(()) } else { tx.write_shells(&all) }
        })
    }

    /// Whether the caller may change their own shell, which is `earlier` or else the setting's.
    fn check_is_unrestricted(&self, guard: &Guard, earlier: Option<&Choice>) -> Result<()> {
        let (setting, caller) = (self.store.settings()?.shell, &self.caller);
        if shells::is_restricted(&setting) {
            return Err(denied(format_args!(
                "the setting 'shell' is the restricted {setting}, so only a manager can give {caller} another"
            )));
        }
        match earlier {
            Some(Choice { shell, is_own: false }) if shells::is_restricted(shell) => {
                guard.manage_user(caller).map_err(|_| {
                    denied(format_args!(
                        "a manager has given {caller} the restricted {shell}, and only one can change it"
                    ))
                })
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn check_is_ours(users: &UserCfg, user: &str) -> Result<()> {
    users.user(user)?;
    if is_local(user) {
        return Err(Error::invalid(format_args!(
            "{user} is an account of the host, whose shell `chsh` sets"
        )));
    }
    Ok(())
}

fn listed_path(typed: &str) -> Result<String> {
    let installed = shells::installed()?;
    let found = installed.iter().find(|path| *path == typed || shells::name_of(path) == typed);
    found.cloned().ok_or_else(|| {
        let (typed, installed) = (typed.escape_debug(), installed.join(", "));
        Error::invalid(format_args!(
            "'{typed}' is not one of this node's shells in {}: {installed}",
            shells::FILE
        ))
    })
}

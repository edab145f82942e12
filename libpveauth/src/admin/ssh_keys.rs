//! A user's SSH keys. Who may change them, and what they must prove first, is as for second factors.

use serde::Serialize;

use super::key_edit::{KeyEdit, Wanted};
use super::proof::Warnings;
use super::{Admin, Operation, check_length};
use crate::format::key_file::StoredKey;
use crate::format::ssh_key::SshKey;
use crate::format::user_cfg::UserCfg;
use crate::login::{AfterKey, Refusal};
use crate::names::{self, PAM_REALM};
use crate::store::File;
use crate::{Error, ErrorKind, Result, accounts, limits};

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct KeyRecord {
    pub fingerprint: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub comment: String,
    pub created: i64,
    pub expire: i64,
    /// Empty for a key without any.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub options: String,
    /// As in `authorized_keys`, with the options and without the comment.
    pub key: String,
}

impl KeyRecord {
    fn of(stored: &StoredKey) -> Option<Self> {
        let (key, StoredKey { comment, created, expire, .. }) = (stored.key()?, stored.clone());
        Some(Self {
            fingerprint: key.fingerprint(),
            kind: key.type_name(),
            comment,
            created,
            expire,
            options: key.options().to_string(),
            key: key.to_line(),
        })
    }
}

/// A fingerprint as `ssh-keygen -l` shows it, from one that may lack its `SHA256:`.
pub fn full_fingerprint(typed: &str) -> String {
    format!("SHA256:{}", typed.trim().trim_start_matches("SHA256:").trim_end_matches('='))
}

pub(super) fn check_has_keys(users: &UserCfg, user: &str) -> Result<()> {
    users.user(user)?;
    if names::parse_user_id(user)?.1 == PAM_REALM {
        return Err(Error::invalid(format_args!(
            "{user} is an account of the host, whose keys are in its ~/.ssh/authorized_keys"
        )));
    }
    Ok(())
}

impl Admin {
    /// Adds those of `keys` that the user lacks, each with its comment, and gives them. At least one must be new.
    ///
    /// `expire` is a Unix time, or 0.
    pub fn add_ssh_keys(&self, user: &str, keys: &[(SshKey, String)], expire: i64) -> Result<Vec<KeyRecord>> {
        let wanted = self.prepare_ssh_keys(user, keys, Some(expire))?;
        self.change_ssh_keys(user, |edit| Ok(edit.add(&wanted)?.iter().filter_map(KeyRecord::of).collect()))
    }

    /// Makes `keys` all that the user has, and gives them. Without `expire`, a key that stays keeps its expiry.
    pub fn replace_ssh_keys(
        &self,
        user: &str,
        keys: &[(SshKey, String)],
        expire: Option<i64>,
    ) -> Result<Vec<KeyRecord>> {
        let wanted = self.prepare_ssh_keys(user, keys, expire)?;
        self.change_ssh_keys(user, |edit| {
            edit.replace(&wanted);
            Ok(edit.keys.iter().filter_map(KeyRecord::of).collect())
        })
    }

    fn prepare_ssh_keys<'a>(
        &self,
        user: &str,
        keys: &'a [(SshKey, String)],
        expire: Option<i64>,
    ) -> Result<Wanted<'a>> {
        if let Some(expire) = expire.filter(|&expire| expire != 0 && expire < self.now()) {
            return Err(Error::invalid(format_args!(
                "the expiry {} has passed",
                crate::format::times::show(expire)
            )));
        }
        for (_, comment) in keys {
            check_length("a key's comment", comment, limits::DESCRIPTION_CHARACTERS)?;
        }
        let wanted = Wanted::new(keys, expire)?;
        self.admit(&Operation::ChangeSshKeys(user))?;
        if self.store.uid_of(user)?.is_none() {
            // A user from the web interface has none until some node has refreshed.
            accounts::hand_out_ids(&self.store, self.now())?;
        }
        Ok(wanted)
    }

    pub fn delete_ssh_key(&self, user: &str, fingerprint: &str) -> Result<()> {
        self.change_ssh_keys(user, |edit| edit.delete(&full_fingerprint(fingerprint)))
    }

    /// The keys of `user`, or of everyone whom the caller may see.
    pub fn list_ssh_keys(&self, user: Option<&str>) -> Result<Vec<(names::Name, KeyRecord)>> {
        let (users, guard) = self.read()?;
        let is_wanted = guard.sees_credentials_of(user)?;
        if let Some(user) = user {
            users.user(user)?;
        }
        let mut records = Vec::new();
        for (id, file) in self.store.key_files(users.users.keys().filter(|id| is_wanted(id)))? {
            match file {
                Ok(file) => {
                    records.extend(file.keys.iter().filter_map(KeyRecord::of).map(|key| (id.clone(), key)))
                }
                Err(cause) if user.is_none() && cause.kind() == ErrorKind::Damaged => self.warn(cause),
                Err(cause) => return Err(cause),
            }
        }
        Ok(records)
    }

    /// What a login with that key would be asked for, or why it would be refused.
    pub fn explain_ssh_key(&self, user: &str, fingerprint: &str) -> Result<Result<AfterKey, Refusal>> {
        self.read()?.1.see_credentials(user)?;
        Ok(self.as_login(|login| login.explain_key(user, fingerprint, &mut Warnings(self))))
    }

    /// The options that the cluster has for that key; `None` if it has none.
    pub fn options_of_ssh_key(&self, user: &str, fingerprint: &str) -> Result<Option<String>> {
        let records = self.list_ssh_keys(Some(user))?.into_iter().map(|(_, record)| record);
        let mut with_options = records.filter(|record| !record.options.is_empty());
        Ok(with_options.find(|record| record.fingerprint == fingerprint).map(|record| record.options))
    }

    fn change_ssh_keys<T>(&self, user: &str, change: impl FnOnce(&mut KeyEdit) -> Result<T>) -> Result<T> {
        self.perform(&Operation::ChangeSshKeys(user), |tx| {
            let uid = self.store.uid_of(user)?.filter(|_| !tx.users().spellings.is_ambiguous(user));
            let uid = uid.ok_or_else(|| {
                Error::invalid(format_args!(
                    "{user} has no Linux account, and so no keys; `pveauth doctor` says why"
                ))
            })?;
            let mut file = self.store.own_key_file(uid, user)?;
            let may_lift = tx.guard.manage_user(user).is_ok();
            let mut edit = KeyEdit::new(user, &file.keys, user != self.caller, may_lift, tx.now);
            let result = change(&mut edit)?;
            edit.check_lifts_no_limit()?;
            edit.warnings.iter().for_each(|warning| tx.warn(warning));
            if edit.keys != file.keys {
                self.add_to_log(edit.summary());
                file.keys = edit.keys;
                tx.write(File::SshKeys(uid), &file.to_bytes()?)?;
            }
            Ok(result)
        })
    }
}

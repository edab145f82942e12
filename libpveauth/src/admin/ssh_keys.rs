//! A user's SSH keys. Who may change them, and what they must prove first, is as for second factors.

use serde::Serialize;

use super::proof::Warnings;
use super::{Admin, Operation, check_length};
use crate::format::key_file::{KeyFile, StoredKey};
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
    /// As in `authorized_keys`, without the comment.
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
    /// Adds all of `keys`, each with its comment, or none. `expire` is a Unix time, or 0.
    pub fn add_ssh_keys(&self, user: &str, keys: &[(SshKey, String)], expire: i64) -> Result<Vec<KeyRecord>> {
        if expire != 0 && expire < self.now() {
            return Err(Error::invalid(format_args!(
                "the expiry {} has passed",
                crate::format::times::show(expire)
            )));
        }
        for (_, comment) in keys {
            check_length("a key's comment", comment, limits::DESCRIPTION_CHARACTERS)?;
        }
        self.admit(&Operation::ChangeSshKeys(user))?;
        if self.store.uid_of(user)?.is_none() {
            // A user from the web interface has none until some node has refreshed.
            accounts::hand_out_ids(&self.store, self.now())?;
        }
        self.change_ssh_keys(user, |file, now| {
            for (key, comment) in keys {
                if file.keys.iter().any(|stored| stored.key().as_ref() == Some(key)) {
                    let fingerprint = key.fingerprint();
                    return Err(Error::exists("the key", &fingerprint)
                        .context(format_args!("duplicate key for {user}")));
                }
                file.keys.push(StoredKey::new(key, comment, now, expire));
            }
            if file.keys.len() > limits::SSH_KEYS_PER_USER {
                return Err(Error::limit(format_args!(
                    "a user has at most {} SSH keys",
                    limits::SSH_KEYS_PER_USER
                )));
            }
            Ok(file.keys[file.keys.len() - keys.len()..].iter().filter_map(KeyRecord::of).collect())
        })
    }

    pub fn delete_ssh_key(&self, user: &str, fingerprint: &str) -> Result<()> {
        let wanted = full_fingerprint(fingerprint);
        self.change_ssh_keys(user, |file, _| {
            let is_wanted = |stored: &StoredKey| stored.key().is_some_and(|key| key.fingerprint() == wanted);
            let index = file.keys.iter().position(is_wanted);
            file.keys.remove(index.ok_or_else(|| Error::not_found("the key", &wanted).context(user))?);
            Ok(())
        })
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

    fn change_ssh_keys<T>(&self, user: &str, edit: impl FnOnce(&mut KeyFile, i64) -> Result<T>) -> Result<T> {
        self.perform(&Operation::ChangeSshKeys(user), |tx| {
            let uid = self.store.uid_of(user)?.filter(|_| !tx.users().spellings.is_ambiguous(user));
            let uid = uid.ok_or_else(|| {
                Error::invalid(format_args!(
                    "{user} has no Linux account, and so no keys; `pveauth doctor` says why"
                ))
            })?;
            let mut file = self.store.own_key_file(uid, user)?;
            let result = edit(&mut file, tx.now)?;
            tx.write(File::SshKeys(uid), &file.to_bytes()?)?;
            Ok(result)
        })
    }
}

//! Keys in a user's home that sshd does not look at. `ssh-copy-id` puts them there, and reports success.

use std::fmt;
use std::path::PathBuf;

use pveauth_snapshot::Snapshot;
use serde::Serialize;

use super::sshd;
use crate::format::ssh_key::SshKey;
use crate::names::Name;
use crate::system::authorized_keys::{self, Account, IN_HOME};
use crate::system::sshd_config::DROP_IN;
use crate::system::sshd_settings::Settings;
use crate::{Error, Result, Store, limits};

/// One file. Shown, it is a sentence without its full stop.
#[derive(Debug, Serialize)]
pub struct IgnoredKeys {
    pub user: Name,
    pub file: PathBuf,
    /// Of the keys in it that the cluster does not have for the user.
    pub fingerprints: Vec<String>,
}

impl IgnoredKeys {
    /// The command that takes the file's keys over, for a shell.
    pub fn command(&self) -> String {
        format!("pveauth user key add {} {}", quoted(&self.user), quoted(&self.file.to_string_lossy()))
    }
}

impl fmt::Display for IgnoredKeys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { user, file, fingerprints } = self;
        let keys = fingerprints.join(", ");
        write!(formatter, "sshd ignores {}, so {user} cannot log in with {keys}", file.display())
    }
}

fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_alphanumeric() || "@/._-".contains(c)) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// The files on this node in the homes of `users`. The caller has checked who may see those users' keys.
pub fn find(store: &Store, users: &[Name]) -> Result<Vec<IgnoredKeys>> {
    // Without our rules, sshd reads the homes.
    if !std::path::Path::new(DROP_IN).exists() {
        return Ok(Vec::new());
    }
    let snapshot = Snapshot::load(store.state_dir()).map_err(Error::damaged)?;
    let mut with_keys = Vec::new();
    for user in users {
        let Some(found) = snapshot.user_by_name(user).map_err(Error::damaged)? else { continue };
        let account = Account { name: found.name, uid: found.uid, home: found.home.into() };
        for file in IN_HOME.map(|file| account.home.join(file)) {
            let keys = account.read(&file).and_then(|content| SshKey::parse_each(&content).ok());
            let keys: Vec<_> = keys.into_iter().flatten().flatten().map(|(key, _)| key).collect();
            if !keys.is_empty() {
                with_keys.push((user, account.uid, file, keys));
            }
        }
    }
    let (mut ignored, has_own_rules) = (Vec::new(), !with_keys.is_empty() && sshd::has_own_rules()?);
    for (user, uid, file, mut keys) in with_keys {
        let stored = store.key_file(uid, user)?.keys;
        keys.retain(|key| !stored.iter().any(|stored| stored.holds(key)));
        let is_read = || Ok::<_, crate::Error>(has_own_rules && authorized_keys::count(&Settings::of(user)?));
        if !keys.is_empty() && !is_read()? {
            let fingerprints = keys.iter().take(limits::SSH_KEYS_PER_USER).map(SshKey::fingerprint).collect();
            ignored.push(IgnoredKeys { user: user.clone(), file, fingerprints });
        }
    }
    Ok(ignored)
}

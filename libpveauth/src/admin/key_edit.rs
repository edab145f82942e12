//! What adding, replacing and deleting make of a user's keys.

use crate::format::key_file::StoredKey;
use crate::format::ssh_key::SshKey;
use crate::{Error, Result, limits};

/// The keys that a caller has given, each once and with its comment.
pub(super) struct Wanted<'a> {
    keys: Vec<&'a (SshKey, String)>,
    expire: Option<i64>,
}

impl<'a> Wanted<'a> {
    pub(super) fn new(given: &'a [(SshKey, String)], expire: Option<i64>) -> Result<Self> {
        let mut keys: Vec<&(SshKey, String)> = Vec::new();
        for entry @ (key, _) in given {
            match keys.iter().find(|(earlier, _)| earlier.is_same_key(key)) {
                None => keys.push(entry),
                Some((earlier, _)) if earlier == key => {}
                // sshd tries every line that has the key, so the weaker one would count.
                Some(_) => {
                    return Err(Error::invalid(format_args!(
                        "the key {} is given twice, with different options; keep one line",
                        key.fingerprint()
                    )));
                }
            }
            check_count(keys.len())?;
        }
        Ok(Self { keys, expire })
    }
}

fn check_count(keys: usize) -> Result<()> {
    if keys > limits::SSH_KEYS_PER_USER {
        return Err(Error::limit(format_args!("a user has at most {} SSH keys", limits::SSH_KEYS_PER_USER)));
    }
    Ok(())
}

pub(super) struct KeyEdit {
    user: String,
    before: Vec<StoredKey>,
    pub keys: Vec<StoredKey>,
    pub warnings: Vec<String>,
    /// The caller is somebody else than the user.
    by_manager: bool,
    /// The caller manages the user, who may be themself.
    may_lift: bool,
    now: i64,
}

impl KeyEdit {
    pub(super) fn new(user: &str, keys: &[StoredKey], by_manager: bool, may_lift: bool, now: i64) -> Self {
        let (before, keys) = (keys.to_vec(), keys.to_vec());
        Self { user: user.to_owned(), before, keys, warnings: Vec::new(), by_manager, may_lift, now }
    }

    /// Gives the keys that are new.
    pub(super) fn add(&mut self, wanted: &Wanted<'_>) -> Result<&[StoredKey]> {
        let (user, expire) = (&self.user, wanted.expire.unwrap_or(0));
        for (key, comment) in &wanted.keys {
            let (fingerprint, old) = (key.fingerprint(), entry_for(&self.before, key));
            if expire != 0 && old.is_some_and(|old| old.expire != expire) {
                self.warnings.push(format!("{fingerprint} is not new, so only --replace changes its expiry"));
            }
            match old.and_then(StoredKey::key) {
                None => self.keys.push(StoredKey::new(key, comment, self.now, expire, self.by_manager)),
                // The user has set the same limits, and could lift them again.
                Some(held) if held == *key && key.has_options() && self.by_manager => {
                    for stored in self.keys.iter_mut().filter(|stored| stored.key().as_ref() == Some(key)) {
                        *stored = StoredKey::new(key, &stored.comment, stored.created, stored.expire, true);
                    }
                }
                Some(held) if held == *key => {}
                // Skipping it would let the caller believe in a limit that is not there.
                Some(_) if key.has_options() => {
                    return Err(Error::invalid(format_args!(
                        "{user} already has the key {fingerprint} with other options; delete it first, or use --replace"
                    )));
                }
                Some(held) => {
                    self.warnings.push(format!("{fingerprint} keeps its options {}", held.options()))
                }
            }
        }
        if let (true, Some((key, _))) = (self.keys == self.before, wanted.keys.first()) {
            let duplicate = Error::exists("the key", key.fingerprint());
            return Err(duplicate.context(format_args!("duplicate key for {user}")));
        }
        check_count(self.keys.len())?;
        Ok(&self.keys[self.before.len()..])
    }

    pub(super) fn replace(&mut self, wanted: &Wanted<'_>) {
        self.keys.clear();
        for (key, comment) in &wanted.keys {
            let old = entry_for(&self.before, key);
            let created = old.map_or(self.now, |old| old.created);
            let expire = wanted.expire.or(old.map(|old| old.expire)).unwrap_or(0);
            let by_manager = self.by_manager || old.is_some_and(StoredKey::has_managers_limits);
            self.keys.push(StoredKey::new(key, comment, created, expire, by_manager));
            if let Some(held) = old.and_then(StoredKey::key).filter(|held| held.has_options() && held != key)
            {
                self.warnings.push(format!(
                    "{} no longer has the options {}",
                    key.fingerprint(),
                    held.options()
                ));
            }
        }
        // What only a later release understands stays, and so does a key that has ended and must not be forgotten.
        let stays = |old: &&StoredKey| match old.key() {
            Some(key) => {
                self.is_bound(old) && old.has_expired(self.now) && entry_for(&self.keys, &key).is_none()
            }
            None => true,
        };
        let staying: Vec<_> = self.before.iter().filter(stays).cloned().collect();
        self.keys.extend(staying);
    }

    /// An older release cannot see a key that has options, and may have added it a second time. Both go.
    pub(super) fn delete(&mut self, fingerprint: &str) -> Result<()> {
        let is_it = |stored: &StoredKey| stored.key().is_some_and(|key| key.fingerprint() == fingerprint);
        if !self.before.iter().any(is_it) {
            return Err(Error::not_found("the key", fingerprint).context(&self.user));
        }
        self.keys = self.before.iter().filter(|old| !is_it(old) || self.is_bound(old)).cloned().collect();
        // The user must be able to stop a stolen key. If it were forgotten, they could add it again without limits.
        for stored in self.keys.iter_mut().filter(|stored| is_it(stored)) {
            if !stored.has_expired(self.now) {
                stored.expire = self.now - 1;
            }
            self.warnings.push(format!(
                "{fingerprint} no longer works; a manager has limited it, so it stays listed until one deletes it"
            ));
        }
        Ok(())
    }

    /// Whether the caller must leave this key's limits as they are.
    fn is_bound(&self, stored: &StoredKey) -> bool {
        !self.may_lift && stored.has_managers_limits()
    }

    pub(super) fn check_lifts_no_limit(&self) -> Result<()> {
        let is_kept = |old: &StoredKey| {
            let has_ended = |new: &StoredKey| new.has_expired(self.now) && new.key() == old.key();
            has_alike(&self.keys, old) || self.keys.iter().any(has_ended)
        };
        match self.before.iter().filter(|old| self.is_bound(old) && !is_kept(old)).find_map(StoredKey::key) {
            Some(key) => Err(super::denied(format_args!(
                "a manager has limited the key {}, so only a manager of {} can replace it; give it as it is, or stop \
                 it with `pveauth user key delete`",
                key.fingerprint(),
                self.user
            ))),
            None => Ok(()),
        }
    }

    /// For the log. A key whose limits have changed is both deleted and added.
    pub(super) fn summary(&self) -> String {
        let working: Vec<_> = self.keys.iter().filter(|key| !key.has_expired(self.now)).cloned().collect();
        let mut fields = Vec::new();
        for (name, these, others) in
            [("added", &working, &self.before), ("deleted", &self.before, &self.keys)]
        {
            let lacking = these.iter().filter(|key| !has_alike(others, key)).filter_map(StoredKey::key);
            let fingerprints: Vec<_> = lacking.map(|key| key.fingerprint()).collect();
            if !fingerprints.is_empty() {
                fields.push(format!("{name}={}", fingerprints.join(",")));
            }
        }
        fields.join(" ")
    }
}

/// The first, since a copy that an older release has added comes later.
fn entry_for<'a>(keys: &'a [StoredKey], key: &SshKey) -> Option<&'a StoredKey> {
    keys.iter().find(|stored| stored.holds(key))
}

/// Whether `keys` has that key with the same limits.
fn has_alike(keys: &[StoredKey], wanted: &StoredKey) -> bool {
    let key = wanted.key();
    keys.iter().any(|stored| stored.expire == wanted.expire && stored.key() == key)
}

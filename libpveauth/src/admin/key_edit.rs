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
    now: i64,
}

impl KeyEdit {
    pub(super) fn new(user: &str, keys: &[StoredKey], by_manager: bool, now: i64) -> Self {
        let (before, keys) = (keys.to_vec(), keys.to_vec());
        Self { user: user.to_owned(), before, keys, warnings: Vec::new(), by_manager, now }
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
            let duplicate = Error::exists("the key", &key.fingerprint());
            return Err(duplicate.context(format_args!("duplicate key for {user}")));
        }
        check_count(self.keys.len())?;
        Ok(&self.keys[self.before.len()..])
    }

    pub(super) fn replace(&mut self, wanted: &Wanted<'_>) {
        let entry = |(key, comment): &&(SshKey, String)| {
            let old = entry_for(&self.before, key);
            let created = old.map_or(self.now, |old| old.created);
            let expire = wanted.expire.or(old.map(|old| old.expire)).unwrap_or(0);
            let by_manager = self.by_manager || old.is_some_and(StoredKey::has_managers_limits);
            StoredKey::new(key, comment, created, expire, by_manager)
        };
        self.keys = wanted.keys.iter().map(entry).collect();
    }

    /// An older release cannot see a key that has options, and may have added it a second time. Both go.
    pub(super) fn delete(&mut self, fingerprint: &str) -> Result<()> {
        self.keys.retain(|stored| stored.key().is_none_or(|key| key.fingerprint() != fingerprint));
        if self.keys == self.before {
            return Err(Error::not_found("the key", fingerprint).context(&self.user));
        }
        Ok(())
    }

    /// For a caller who does not manage the user. A key that could be deleted could be added again without its limits.
    pub(super) fn check_lifts_no_limit(&self) -> Result<()> {
        let is_lifted = |old: &&StoredKey| old.has_managers_limits() && !has_alike(&self.keys, old);
        match self.before.iter().filter(is_lifted).find_map(StoredKey::key) {
            Some(key) => Err(super::denied(format_args!(
                "a manager has limited the key {}, so only a manager of {} can change or delete it",
                key.fingerprint(),
                self.user
            ))),
            None => Ok(()),
        }
    }

    /// For the log. A key whose limits have changed is both deleted and added.
    pub(super) fn summary(&self) -> String {
        let mut fields = Vec::new();
        for (name, these, others) in
            [("added", &self.keys, &self.before), ("deleted", &self.before, &self.keys)]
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

//! Keeps a key's limits from being shed through a second copy of the key.
//!
//! sshd takes the first line that has the key and admits the connection, and it reads key files before it asks us.
//! It does not tell PAM which line that was.

use super::{Conversation, Refusal};
use crate::Result;
use crate::format::key_file::StoredKey;
use crate::format::ssh_key::SshKey;
use crate::system::authorized_keys::{self, Account};
use crate::system::sshd_settings::Settings;

/// Which of several entries for one key counts, the strongest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    LimitedByManager,
    LimitedInDirectory,
    LimitedByUser,
    Plain,
}

/// The keys that work now, each once. A limit that has run out still keeps the key's other copies from counting.
pub(super) fn in_force(stored: &[StoredKey], from_directory: Vec<SshKey>, now: i64) -> Vec<SshKey> {
    let mut entries = Vec::new();
    for stored in stored {
        let Some(key) = stored.key() else { continue };
        let rank = match (stored.has_managers_limits(), key.has_options()) {
            (true, _) => Rank::LimitedByManager,
            (false, true) => Rank::LimitedByUser,
            (false, false) if stored.has_expired(now) => continue,
            (false, false) => Rank::Plain,
        };
        entries.push((rank, key, !stored.has_expired(now)));
    }
    for key in from_directory {
        entries.push((if key.has_options() { Rank::LimitedInDirectory } else { Rank::Plain }, key, true));
    }
    let mut keys = Vec::new();
    for (index, (rank, key, is_current)) in entries.iter().enumerate() {
        let mut copies = entries.iter().enumerate().filter(|(_, (_, other, _))| other.is_same_key(key));
        if *is_current && copies.all(|(place, (other, ..))| (rank, index) <= (other, place)) {
            keys.push(key.clone());
        }
    }
    keys
}

/// Whether sshd, which has accepted `key`, can only have had it from us, and so applies its options.
pub(super) fn are_applied(key: &SshKey, user_id: &str, person: &mut dyn Conversation) -> bool {
    if !key.has_options() {
        return true;
    }
    let why = match sshd_settings(user_id, person) {
        Ok(settings) if !authorized_keys::count(&settings) && settings.asks_our_key_command() => return true,
        Ok(_) => "sshd also has other sources for this user's keys".to_owned(),
        Err(cause) => cause.to_string(),
    };
    person.warn(&format!("the key {} has options, and spares no password: {why}", key.fingerprint()));
    false
}

/// For a login by a key alone, of which PAM does not even learn the key.
pub(super) fn check_no_copy_counts(
    stored: &[StoredKey],
    user_id: &str,
    person: &mut dyn Conversation,
) -> Result<(), Refusal> {
    let limited: Vec<_> = stored.iter().filter_map(StoredKey::key).filter(SshKey::has_options).collect();
    if limited.is_empty() {
        return Ok(());
    }
    let Some(account) = Account::named(user_id) else { return Ok(()) };
    // A slip in sshd's files, which it has not loaded yet, must not stop a backup.
    for file in account.files(sshd_settings(user_id, person).ok().as_ref()) {
        let content = account.read(&file);
        let fault = match content
            .as_ref()
            .and_then(|content| limited.iter().find(|key| has_other_copy(content, key)))
        {
            Some(key) => {
                format!("has the key {} without the options that the cluster has for it", key.fingerprint())
            }
            None if content.is_none() && !account.surely_lacks(&file) => {
                "is behind a link or cannot be read, and so may have a key without its options".into()
            }
            None => continue,
        };
        return Err(Refusal::wrong(format_args!("{} {fault}; remove it there", file.display())));
    }
    Ok(())
}

/// A line that we refuse can still be one that sshd takes, so the key is looked for as text.
fn has_other_copy(file: &[u8], key: &SshKey) -> bool {
    let (text, bare) = (String::from_utf8_lossy(file), key.bare_line());
    let data = bare.rsplit(' ').next().unwrap_or_default();
    let mut lines = crate::format::text::content_lines(&text).filter(|(_, line)| line.contains(data));
    lines.any(|(_, line)| !SshKey::parse(line).is_ok_and(|(copy, _)| copy == *key))
}

fn sshd_settings(user_id: &str, person: &dyn Conversation) -> Result<Settings> {
    match person.circumstances().ssh_connection {
        Some(connection) => {
            Settings::of_connection(&connection.name, &connection.host, &connection.addresses)
        }
        None => Settings::of(user_id),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g";

    fn key(options: &str) -> SshKey {
        SshKey::parse(format!("{options} {KEY}").trim()).unwrap().0
    }

    #[test]
    fn of_several_copies_only_the_one_with_the_strongest_claim_counts() {
        let by_manager = |options, expire| StoredKey::new(&key(options), "", 1, expire, true);
        let by_user = |options, expire| StoredKey::new(&key(options), "", 1, expire, false);
        for (stored, in_directory, expected) in [
            (vec![by_user("", 0)], vec![""], Some("")),
            (vec![by_user("", 5)], vec![""], Some("")),
            (vec![by_user("", 0), by_manager("restrict", 0)], vec!["no-pty"], Some("restrict")),
            (vec![by_user("no-pty", 0)], vec!["", "restrict"], Some("restrict")),
            (vec![by_user("no-pty", 0)], vec![""], Some("no-pty")),
            (vec![by_manager("restrict", 5), by_user("", 0)], vec![""], None),
            (vec![by_manager("", 5)], vec![""], None),
        ] {
            let found = in_force(&stored, in_directory.iter().map(|options| key(options)).collect(), 10);
            assert_eq!(found, Vec::from_iter(expected.map(key)), "{stored:?} {in_directory:?}");
        }
    }

    #[test]
    fn a_copy_is_any_line_with_the_key_and_other_options() {
        let is_copy = |start| has_other_copy(format!("{start}{KEY} me\n").as_bytes(), &key("restrict"));
        assert_eq!(["", "environment=\"A=b\" ", "restrict ", "# "].map(is_copy), [true, true, false, false]);
    }
}

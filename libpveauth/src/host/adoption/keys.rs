//! The keys in the local account's home. They are copied to the user, and the files stay as they are.

use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::home;
use super::record::Record;
use super::step::Step;
use crate::admin::Admin;
use crate::format::ssh_key::SshKey;
use crate::system::authorized_keys::{Account, IN_HOME};
use crate::system::ownership;
use crate::{Error, ErrorKind, Result, limits};

#[derive(Default)]
struct Found {
    /// Those that the user lacks, and that no step adds.
    new: Vec<(SshKey, String)>,
    /// How many the user has, or gets by a step.
    held: usize,
    /// A sentence for each line or file that cannot be taken.
    skipped: Vec<String>,
}

fn find(admin: &Admin, record: &Record) -> Result<Found> {
    let Some((home, uid)) = home::old_home(record)? else { return Ok(Found::default()) };
    let stored = admin.list_ssh_keys(Some(&record.user))?;
    let mut known: Vec<_> = stored.into_iter().map(|(_, key)| key.fingerprint).collect();
    for step in &record.steps {
        if let Step::Keys { lines } = step {
            known.extend(parsed(lines).map(|(key, _)| key.fingerprint()));
        }
    }
    known.sort();
    known.dedup();

    let mut found = Found { held: known.len(), ..Found::default() };
    let account = Account { name: record.local.name.to_string(), uid, home };
    for file in IN_HOME {
        let path = account.home.join(file);
        let content = read(&account, Path::new(file));
        let entries =
            content.and_then(|content| content.map_or(Ok(Vec::new()), |file| SshKey::parse_each(&file)));
        for entry in entries.unwrap_or_else(|cause| vec![Err(cause)]) {
            match entry {
                Ok((key, _)) if known.contains(&key.fingerprint()) => {}
                Ok((key, comment)) => {
                    known.push(key.fingerprint());
                    found.new.push((key, comment.chars().take(limits::DESCRIPTION_CHARACTERS).collect()));
                }
                Err(cause) => found.skipped.push(format!("Skipped in {}: {cause}.", path.display())),
            }
        }
    }
    Ok(found)
}

/// `None` if there is no such file.
fn read(account: &Account, file: &Path) -> Result<Option<Vec<u8>>> {
    let Some(opened) = ownership::open_below(&account.home, file)? else { return Ok(None) };
    // sshd takes no key from a file that somebody else could have written.
    let is_own = opened
        .metadata()
        .is_ok_and(|found| [0, account.uid].contains(&found.uid()) && found.mode() & 0o002 == 0);
    let content = is_own.then(|| account.read(Path::new(&format!("/proc/self/fd/{}", opened.as_raw_fd()))));
    content.flatten().map(Some).ok_or_else(|| Error::invalid("it is no plain file of the account's own"))
}

pub(super) fn step(admin: &Admin, record: &Record) -> Result<Option<Step>> {
    let Found { new, held, .. } = find(admin, record)?;
    if held + new.len() > limits::SSH_KEYS_PER_USER {
        return Err(Error::limit(format_args!(
            "{} would have {} SSH keys, and can have {}; leave --keys out, and add those that are in use",
            record.user,
            held + new.len(),
            limits::SSH_KEYS_PER_USER
        )));
    }
    let lines: Vec<_> = new.iter().map(|(key, comment)| format!("{} {comment}", key.to_line())).collect();
    Ok((!lines.is_empty()).then_some(Step::Keys { lines }))
}

pub(super) fn notes(admin: &Admin, record: &Record, with_keys: bool) -> Result<Vec<String>> {
    let Found { new, skipped, .. } = find(admin, record)?;
    Ok(match new.len() {
        _ if with_keys => skipped,
        0 => Vec::new(),
        count => vec![format!(
            "The keys ({count}) of {} stop working. With --keys they go to {}, and open every node.",
            record.local.name, record.user
        )],
    })
}

fn parsed(lines: &[String]) -> impl Iterator<Item = (SshKey, &str)> {
    lines.iter().filter_map(|line| SshKey::parse(line).ok())
}

/// Each key's fingerprint, with any comment.
pub(super) fn named(lines: &[String]) -> impl Iterator<Item = String> {
    parsed(lines).map(|(key, comment)| match comment {
        "" => key.fingerprint(),
        _ => format!("{} ({comment})", key.fingerprint()),
    })
}

pub(super) fn add(admin: &Admin, user: &str, lines: &[String]) -> Result<()> {
    let keys: Vec<_> = parsed(lines).map(|(key, comment)| (key, comment.to_owned())).collect();
    match admin.add_ssh_keys(user, &keys, 0) {
        Err(cause) if cause.kind() == ErrorKind::Exists => Ok(()),
        outcome => outcome.map(drop),
    }
}

/// It writes only for a key that is there, so it needs no quorum after an addition that failed for lack of one.
pub(super) fn delete(admin: &Admin, user: &str, lines: &[String]) -> Result<()> {
    let added: Vec<_> = parsed(lines).map(|(key, _)| key.fingerprint()).collect();
    let stored = admin.list_ssh_keys(Some(user))?.into_iter().map(|(_, key)| key.fingerprint);
    stored.filter(|key| added.contains(key)).try_for_each(|key| admin.delete_ssh_key(user, &key))
}

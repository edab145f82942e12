//! The service's duty to keep this node's file current. It looks at no other node's, so no write sets off another.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::files::{Files, SOURCES, uids_in_use};
use super::this_node::Examination;
use crate::accounts::local;
use crate::clock::unix_now;
use crate::format::node_file::NodeFile;
use crate::store::{StateFile, Watched, node_name};
use crate::system::{includes, sudoers};
use crate::{Result, Store, limits, service};

const PAUSE: Duration = Duration::from_secs(1);
/// The pause grows to this while the files keep changing or the write keeps failing, and ends after as long a quiet.
const LONGEST_PAUSE: Duration = Duration::from_secs(32);

pub fn keep_node_file(store: &Store, warn: fn(&str)) -> ! {
    let (mut pause, mut reported) = (PAUSE, None);
    loop {
        // The snapshot follows a change first.
        sleep(pause);
        let outcome = keep_until_a_change(store);
        // A fault that passes is not worth a line.
        let fault = outcome.as_ref().err().filter(|_| pause == LONGEST_PAUSE).cloned();
        if let Some(cause) = fault.as_ref().filter(|_| fault != reported) {
            warn(&format!("the node's file for the report is not written: {cause}"));
        }
        reported = fault;
        pause = match outcome {
            Ok(quiet) if quiet >= LONGEST_PAUSE => PAUSE,
            _ => LONGEST_PAUSE.min(2 * pause),
        };
    }
}

/// Examines the node, and then passes its logins on until that must be done again. Says how long it was quiet.
fn keep_until_a_change(store: &Store) -> Result<Duration> {
    let (watched, node) = (sources(store), node_name()?);
    let stamp = watched.stamp();
    let examination = Examination::new(&Files::read(store, unix_now())?, &node)?;
    publish(store, &node, &examination)?;
    let (start, mut published) = (Instant::now(), Instant::now());
    loop {
        sleep(PAUSE);
        let is_old = unix_now().abs_diff(examination.made) >= limits::NODE_FILE_RENEWAL.as_secs();
        if is_old || !stamp.still_holds(watched.stamp()) {
            return Ok(start.elapsed());
        }
        if published.elapsed() >= limits::NODE_FILE_LOGINS {
            publish(store, &node, &examination)?;
            published = Instant::now();
        }
    }
}

/// A change of these is passed on at once. Any other is found within the hour.
fn sources(store: &Store) -> Watched {
    const OF_THE_HOST: [&str; 5] =
        [sudoers::MAIN_FILE, "/etc/sudoers.d", includes::SUDO_RS_FILE, "/usr/bin/sudo", "/etc/shadow"];
    let mut paths: BTreeSet<PathBuf> =
        OF_THE_HOST.into_iter().chain(local::FILES).map(PathBuf::from).collect();
    paths.insert(store.state_path(StateFile::Public(pveauth_snapshot::FILE_NAME)));
    for line in includes::sudoers() {
        paths.extend(
            line.file.parent().filter(|directory| *directory != Path::new("/etc")).map(PathBuf::from),
        );
        paths.insert(line.file);
    }
    paths.into_iter().fold(store.watch(&SOURCES), Watched::and)
}

fn publish(store: &Store, node: &str, examination: &Examination) -> Result<()> {
    let write = || {
        let now = unix_now();
        let mut new = examination.to_file(store, &uids_in_use(store)?, now);
        new.shrink_to(limits::NODE_FILE_BYTES)?;
        // What is stored decides, so a restart writes nothing, and a file that was lost or damaged is made again.
        match store.node_file(node, now)?.1 {
            Some(stored) if !is_outdated(&stored, &new) => Ok(()),
            _ => store.write_node_file(node, &new),
        }
    };
    let outcome = write();
    service::trim_heap();
    outcome
}

fn is_outdated(stored: &NodeFile, new: &NodeFile) -> bool {
    let age = Duration::from_secs(new.written.abs_diff(stored.written));
    (&stored.release, &stored.settings, &stored.accounts) != (&new.release, &new.settings, &new.accounts)
        || (stored.logins != new.logins && age >= limits::NODE_FILE_LOGINS)
        || age >= limits::NODE_FILE_RENEWAL
        || stored.written > new.written
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::node_file::{Accounts, Logins};

    /// The writes in a day, if the node is looked at every minute.
    fn writes(file_at: impl Fn(i64) -> NodeFile) -> usize {
        let mut stored = file_at(0);
        let write = |new: NodeFile| is_outdated(&stored, &new).then(|| stored = new);
        (1..=24 * 60).map(|minute| file_at(minute * 60)).filter_map(write).count()
    }

    #[test]
    fn an_idle_node_writes_each_hour_a_busy_one_every_five_minutes_and_a_change_at_once() {
        assert_eq!(writes(|now| NodeFile::new(now, Accounts::default(), None)), 24);
        let logins = |since| Some(Logins { since, ..Logins::default() });
        assert_eq!(writes(|now| NodeFile::new(now, Accounts::default(), logins(now))), 24 * 12);
        let accounts = |now: i64| Accounts { basis: now.to_string(), ..Accounts::default() };
        assert_eq!(writes(|now| NodeFile::new(now, accounts(now), None)), 24 * 60);
    }

    #[test]
    fn a_file_from_the_future_is_replaced() {
        let file_at = |now| NodeFile::new(now, Accounts::default(), None);
        assert!(is_outdated(&file_at(2000), &file_at(1000)));
    }
}

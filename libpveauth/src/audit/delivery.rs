//! `pveauthd`'s part: puts the entries that it is handed into the cluster log.
//!
//! That log is a ring of some hundred entries, which a flood of logins would wash out. So it is rationed.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use once_cell::sync::OnceCell;
use sha2::{Digest, Sha256};

use super::Kind;
use crate::audit::LogEntry;
use crate::store::cluster::ClusterLog;
use crate::wire::hangs::private_run_dir;
use crate::{clock, limits};

static QUEUE: OnceCell<SyncSender<LogEntry>> = OnceCell::new();

fn write(log: &mut ClusterLog, entry: &LogEntry) {
    if ClusterLog::is_of(&entry.config_dir)
        && let Some(text) = ration(entry, clock::unix_now())
    {
        log.add(entry.kind.severity() as u8, &entry.user, &text);
    }
}

/// For a child, whose caller has gone on.
pub(crate) fn deliver(entry: &LogEntry) {
    write(&mut ClusterLog::default(), entry);
}

/// For the service. One thread writes, so a hung cluster file system holds up no other.
pub(crate) fn deliver_later(entry: LogEntry) {
    let queue = QUEUE.get_or_try_init(|| {
        let ((queue, entries), mut log) = (sync_channel(limits::QUEUED_LOG_ENTRIES), ClusterLog::default());
        thread::Builder::new()
            .spawn(move || entries.iter().for_each(|entry| write(&mut log, &entry)))
            .map(|_| queue)
    });
    let _ = queue.map(|queue| queue.try_send(entry));
}

/// What to write for `entry`: itself, a notice that the rest go to syslog alone, or nothing.
pub(super) fn ration(entry: &LogEntry, now: i64) -> Option<String> {
    let (most, what, counter) = match entry.kind {
        Kind::Change => return Some(entry.text.clone()),
        Kind::Refusal => (limits::LOGGED_REFUSALS, "refusals", "refusals".to_owned()),
        Kind::Access => (limits::LOGGED_SUMMARIES, "access summaries", "summaries".to_owned()),
        Kind::Login | Kind::Ending => {
            (limits::LOGGED_LOGINS, "entries for this user", format!("{:?} {}", entry.kind, entry.user))
        }
    };
    match count(&counter, now)? {
        count if count <= most => Some(entry.text.clone()),
        count if count == most + 1 => Some(format!(
            "more than {most} {what} within an hour; the rest of that hour's are only in syslog"
        )),
        _ => None,
    }
}

/// Counts one more, and returns the count of this period. It is in a file, since children share it.
fn count(counter: &str, now: i64) -> Option<i64> {
    let path = private_run_dir()?.join("log-counts");
    count_in(
        &File::options().read(true).write(true).create(true).truncate(false).open(path).ok()?,
        counter,
        now,
    )
}

/// Each record is a counter's hash, the start of its period and its count. One whose period is over is used again.
fn count_in(mut file: &File, counter: &str, now: i64) -> Option<i64> {
    let (hash, mut stored) = (i64::from_le_bytes(*Sha256::digest(counter).first_chunk()?), Vec::new());
    file.lock().and_then(|()| file.read_to_end(&mut stored)).ok()?;
    let numbers: Vec<i64> = stored.as_chunks().0.iter().copied().map(i64::from_le_bytes).collect();
    let records = numbers.as_chunks::<3>().0;
    let is_running = |[_, start, _]: &[i64; 3]| now.abs_diff(*start) < limits::LOG_BUDGET_SECONDS;
    let (place, new) = match records.iter().position(|record| record[0] == hash && is_running(record)) {
        Some(own) => (own, [hash, records[own][1], records[own][2].saturating_add(1)]),
        None => {
            (records.iter().position(|record| !is_running(record)).unwrap_or(records.len()), [hash, now, 1])
        }
    };
    file.write_all_at(new.map(i64::to_le_bytes).as_flattened(), (place * size_of_val(&new)) as u64).ok()?;
    Some(new[2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counts_take_room_only_for_one_period() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let count = |counter: &str, now| count_in(&file.reopen().unwrap(), counter, now).unwrap();
        assert_eq!([count("a", 0), count("b", 10), count("a", 3599), count("a", 3600)], [1, 1, 2, 1]);
        for hour in 2..50 {
            assert_eq!(count(&hour.to_string(), hour * 3600), 1);
        }
        assert_eq!(file.as_file().metadata().unwrap().len(), 2 * 24);
    }
}

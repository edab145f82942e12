//! The way of a note from a login into the record.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::{LOCK, LoginRecord, Note, Outcome, RECORD, Spool};
use crate::method::Method;
use crate::names::Name;
use crate::store::{Role, Stamp};
use crate::system::passwd;
use crate::wire::peer;
use crate::{Result, Store, clock, limits};

const LOOK: Duration = Duration::from_millis(250);

/// In the service: the spool holds more than counts.
static HAS_NEWS: AtomicBool = AtomicBool::new(false);

/// It waits for nothing, and fails in silence. The service calls it only once a login has its answer.
pub(crate) fn hand_in(store: &Store, note: &Note) {
    let Some(spool) = Spool::of(store) else { return };
    if Role::Service.is_reached() || peer::post_to_service(note).is_err() {
        let _ = spool.add(note);
        HAS_NEWS.fetch_or(!matches!(note, Note::Count { .. }), Relaxed);
    }
}

/// Counts an authentication that has ended.
pub fn count(store: &Store, method: &Method, has_passed: bool) {
    let outcome = if has_passed { Outcome::Success } else { Outcome::Failure };
    hand_in(store, &Note::Count { method: method.name(), outcome, count: 1 });
}

/// Notes that sshd or login has opened a session for the account of this name.
pub fn note_session(store: &Store, name: &str, method: &Method) {
    if let Ok(Some(account)) = nix::unistd::User::from_name(name) {
        let (uid, name, key) = (account.uid.as_raw(), account.name.into(), method.key().map(str::to_owned));
        hand_in(store, &Note::Login { uid, name, time: clock::unix_now(), method: method.name(), key });
    }
}

/// The service's duty. A session reaches the disk at once, since it may be there to restart the node.
pub(crate) fn keep(store: &Store, warn: fn(&str)) -> ! {
    let (mut locals, mut saved_at, mut last_fault) = (LocalAccounts::default(), None::<Instant>, None);
    loop {
        locals.deleted(store).into_iter().for_each(|(uid, name)| hand_in(store, &Note::Gone { uid, name }));
        if let Some(spool) = Spool::of(store)
            && saved_at.is_none_or(|then| is_due(store, &spool, then.elapsed()))
        {
            HAS_NEWS.store(false, Relaxed);
            let fault = save(store, &spool, clock::unix_now(), warn).err();
            if let Some(cause) = fault.as_ref().filter(|_| fault != last_fault) {
                warn(&format!("logins are not saved: {cause}"));
            }
            (saved_at, last_fault) = (Some(Instant::now()), fault);
        }
        sleep(LOOK);
    }
}

/// Counts can wait, or whoever guesses passwords would keep the disk busy. A large record is written more seldom.
fn is_due(store: &Store, spool: &Spool, since_last: Duration) -> bool {
    let (shortest, longest) = limits::LOGIN_RECORD_PAUSE.into_inner();
    let size = std::fs::metadata(store.state_path(RECORD.file)).map_or(0, |file| file.len());
    since_last >= Duration::from_secs(size / limits::LOGIN_RECORD_BYTES_A_SECOND).clamp(shortest, longest)
        && match spool.bytes() {
            0 => false,
            bytes => {
                HAS_NEWS.load(Relaxed) || since_last >= longest || bytes >= limits::SPOOLED_COUNT_BYTES / 4
            }
        }
}

pub(super) fn save(store: &Store, spool: &Spool, now: i64, warn: fn(&str)) -> Result<()> {
    let _lock = store.lock_in_place(LOCK)?;
    spool.hand_over(|notes| {
        let (mut record, damage) = match LoginRecord::load(store) {
            Err(cause) if cause == RECORD.unreadable(store, None) => (LoginRecord::default(), Some(cause)),
            loaded => (loaded?, None),
        };
        record.since.get_or_insert(now);
        notes.into_iter().for_each(|note| record.apply(note));
        record.shrink_to(limits::RECORDED_LOGIN_LINES);
        record.save(store)?;
        if damage.is_some() {
            warn(&format!("{} was damaged, and begins anew", store.state_path(RECORD.file).display()));
        }
        Ok(())
    })
}

/// For a node whose logins no longer reach the module. The record keeps them, but begins anew with the next service.
pub(crate) fn interrupt(store: &Store) -> Result<()> {
    if store.read_state(RECORD.file)?.is_none() {
        return Ok(());
    }
    let _lock = store.lock_in_place(LOCK)?;
    LoginRecord { since: None, ..LoginRecord::load(store)? }.save(store)
}

/// `useradd` gives a deleted account's uid out again, so that alone does not tell two holders of a name apart.
#[derive(Default)]
struct LocalAccounts {
    stamp: Option<Stamp>,
    known: BTreeSet<(u32, Name)>,
}

impl LocalAccounts {
    /// Since the last call.
    fn deleted(&mut self, store: &Store) -> Vec<(u32, Name)> {
        let stamp = store.watch(&[]).and(passwd::FILE).stamp();
        if self.stamp.replace(stamp).is_some_and(|old| old.still_holds(stamp)) {
            return Vec::new();
        }
        let accounts = passwd::all().unwrap_or_default().into_iter();
        let present: BTreeSet<_> = accounts.map(|account| (account.uid, account.name)).collect();
        // An editor may be writing it.
        if present.is_empty() {
            return Vec::new();
        }
        std::mem::replace(&mut self.known, present).difference(&self.known).cloned().collect()
    }
}

//! The time during which a thread holds any cluster lock.
//!
//! Others take a lock over after 120 s, so a writer that was stopped for that long must not go on to write
//! what it read before. And a writer that a signal ends would keep the whole cluster waiting, so the usual
//! signals are held back meanwhile.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use super::SignalHold;
use crate::limits::LOCK_TENURE;
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Copy)]
struct State {
    locks: usize,
    since: Instant,
}

thread_local! {
    static STATE: Cell<Option<State>> = const { Cell::new(None) };
}

/// One for each lock that is held. It belongs to its thread.
pub(super) struct CriticalSection {
    _signals: SignalHold,
}

impl CriticalSection {
    pub(super) fn begin() -> Self {
        let state = STATE.get().unwrap_or_else(|| State { locks: 0, since: Instant::now() });
        STATE.set(Some(State { locks: state.locks + 1, ..state }));
        Self { _signals: SignalHold::from_now() }
    }
}

impl Drop for CriticalSection {
    fn drop(&mut self) {
        if let Some(state @ State { locks: 2.., .. }) = STATE.take() {
            STATE.set(Some(State { locks: state.locks - 1, ..state }));
        }
    }
}

pub(super) fn is_running() -> bool {
    STATE.get().is_some()
}

/// For how long this thread has held its outermost lock; zero without one.
pub(super) fn length() -> Duration {
    STATE.get().map_or(Duration::ZERO, |state| state.since.elapsed())
}

pub(super) fn check_may_write(path: &Path) -> Result<()> {
    if length() <= LOCK_TENURE {
        return Ok(());
    }
    let message = format!(
        "{} is left as it was: its lock was held for over {} s",
        path.display(),
        LOCK_TENURE.as_secs()
    );
    Err(Error::new(ErrorKind::Io, message))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use nix::sys::signal::{SigSet, Signal};

    use super::*;
    use crate::store::{File, Lock, Store};

    fn holds_signals_back() -> bool {
        SigSet::thread_get_mask().unwrap().contains(Signal::SIGTERM)
    }

    #[test]
    fn signals_wait_for_the_last_lock_in_any_order_of_release() {
        let (outer, inner) = (CriticalSection::begin(), CriticalSection::begin());
        drop(outer);
        assert!(holds_signals_back());
        drop(inner);
        assert!(!holds_signals_back());
    }

    #[test]
    fn a_hold_can_begin_with_a_lock_and_outlast_it() {
        let hold = SignalHold::from_next_lock();
        assert!(!holds_signals_back());
        drop(CriticalSection::begin());
        assert!(holds_signals_back() && !is_running());
        drop(hold);
        assert!(!holds_signals_back());
    }

    #[test]
    fn a_writer_that_was_stopped_neither_writes_nor_removes_its_successors_lock() {
        let directory = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o700)).unwrap();
        let store = Store::new(&directory, &directory);
        let stale = store.lock(Lock::Users).unwrap();
        let staged = store.stage(File::Users, b"old").unwrap();

        let (pause, lock) = (Duration::from_secs(121), directory.path().join("priv/lock/file-user_cfg"));
        STATE.set(STATE.get().map(|state| State { since: state.since - pause, ..state }));
        std::fs::File::open(&lock).unwrap().set_modified(std::time::SystemTime::now() - pause).unwrap();
        std::thread::scope(|scope| _ = scope.spawn(|| std::mem::forget(store.lock(Lock::Users).unwrap())));

        assert!(staged.commit().unwrap_err().to_string().contains("over 60 s"));
        drop(stale);
        assert!(lock.exists() && !store.exists(File::Users));
    }
}

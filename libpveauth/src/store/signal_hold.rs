//! Holds back the signals that end or stop a program, such as that of Ctrl-C.

use std::cell::Cell;
use std::marker::PhantomData;

use nix::sys::signal::{SigSet, SigmaskHow, Signal};

const HELD_BACK: [Signal; 6] =
    [Signal::SIGALRM, Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM, Signal::SIGTSTP];

thread_local! {
    static HOLDS: Cell<usize> = const { Cell::new(0) };
    static MASK_BEFORE: Cell<Option<SigSet>> = const { Cell::new(None) };
}

/// The signals arrive when the last of a thread's holds is dropped.
#[doc(hidden)]
#[must_use]
pub struct SignalHold(PhantomData<*const ()>);

impl SignalHold {
    pub fn from_now() -> Self {
        if MASK_BEFORE.get().is_none() {
            MASK_BEFORE.set(SigSet::from_iter(HELD_BACK).thread_swap_mask(SigmaskHow::SIG_BLOCK).ok());
        }
        Self::from_next_lock()
    }

    /// Makes the hold of a cluster lock last longer than the lock. The wait for that lock can be interrupted.
    pub fn from_next_lock() -> Self {
        HOLDS.set(HOLDS.get() + 1);
        Self(PhantomData)
    }
}

impl Drop for SignalHold {
    fn drop(&mut self) {
        HOLDS.set(HOLDS.get() - 1);
        if HOLDS.get() == 0
            && let Some(before) = MASK_BEFORE.take()
        {
            let _ = before.thread_set_mask();
        }
    }
}

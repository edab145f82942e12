//! Keeps the text of a panic off the host program's stderr.

use std::sync::atomic::{AtomicBool, Ordering};

/// For a shared object, which has a Rust runtime of its own: a Rust host keeps its hook.
///
/// A `Once` would not do: a child forked while another thread was inside it would wait for ever.
#[inline]
pub fn silence_panics() {
    static SILENCED: AtomicBool = AtomicBool::new(false);
    if !SILENCED.load(Ordering::Relaxed) && !SILENCED.swap(true, Ordering::Relaxed) {
        std::panic::set_hook(Box::new(|_| {}));
    }
}

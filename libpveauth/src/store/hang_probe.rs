//! Finds out whether the configuration directory hangs, without hanging.
//!
//! An ordinary directory can hang too, on a network file system, and beyond the reach of any signal. A thread
//! will not do as the victim, since `setuid` waits for every thread of its process. So another process reads
//! the files first.

use std::process::{Command, Stdio};
use std::time::Duration;

use super::{File, Store};
use crate::{Error, Result, limits};

const READER: &str = "/bin/cat";

#[doc(hidden)]
impl Store {
    /// Fails if reading `files` blocks for seconds. Any other fault is left for the real read to name.
    pub fn check_answers(&self, files: &[File<'_>]) -> Result<()> {
        if self.is_cluster_mount() {
            return self.pin(files).map(drop);
        }
        let mut command = Command::new(READER);
        command.env_clear().args(files.iter().map(|&file| self.path(file)));
        // The caller of su can forbid new processes, and must not gain a verdict of "hung" by it.
        let Ok(mut reader) = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
        else {
            return Ok(());
        };
        let (mut pause, mut blocked, mut waited) =
            (Duration::from_micros(250), Duration::ZERO, Duration::ZERO);
        while blocked < limits::HANG_PROBE && waited < 2 * limits::HANG_PROBE {
            std::thread::sleep(pause);
            if !matches!(reader.try_wait(), Ok(None)) {
                return Ok(());
            }
            waited += pause;
            blocked += if is_blocked(reader.id()) { pause } else { Duration::ZERO };
            pause = (pause * 2).min(Duration::from_millis(50));
        }
        let _ = reader.kill();
        // It is reaped only if it dies at once, which is not so while the file system holds its request.
        std::thread::sleep(pause);
        let _ = reader.try_wait();
        if blocked < limits::HANG_PROBE {
            return Ok(());
        }
        let directory = self.config_dir.display();
        Err(Error::unreachable(format_args!(
            "{directory} gave no answer within {} s",
            limits::HANG_PROBE.as_secs()
        )))
    }
}

/// Time in which the reader was stopped or starved does not count: the caller of su can arrange both.
fn is_blocked(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    !stat.rsplit_once(") ").is_some_and(|(_, state)| state.starts_with(['R', 'T', 't']))
}

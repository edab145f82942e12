//! The helper's side of the exchange in [`libpveauth::helper`].

use std::io::{self, Read, Write};
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;

use libpveauth::helper::{Job, Message};
use libpveauth::{Error, Result};
use serde::Serialize;
use zeroize::Zeroizing;

pub struct Handler {
    pub name: &'static str,
    pub serve: fn() -> ExitCode,
}

/// `handler!(JobType, function)`, for a `function(JobType) -> Result<JobType::Reply>`.
macro_rules! handler {
    ($job:ty, $work:expr) => {
        $crate::job::Handler {
            name: <$job as libpveauth::helper::Job>::NAME,
            serve: || $crate::job::serve::<$job>($work),
        }
    };
}
pub(crate) use handler;

pub fn serve<J: Job>(work: fn(J) -> Result<J::Reply>) -> ExitCode {
    let reply = panic::catch_unwind(AssertUnwindSafe(|| read_job().and_then(work)))
        .unwrap_or_else(|_| Err(Error::unreachable("the server's reply could not be read")));
    // Exiting here skips the wait for threads, such as a resolver's, that a timeout left behind.
    std::process::exit(i32::from(send(&Message::Done(reply)).is_err()))
}

/// Tells the caller that a long job is alive.
pub fn progress(text: impl Into<String>) {
    let _ = send(&Message::<()>::Progress(text.into()));
}

fn read_job<J: Job>() -> Result<J> {
    let mut request = Zeroizing::new(Vec::with_capacity(32 << 10));
    io::stdin().read_to_end(&mut request).map_err(Error::unreachable)?;
    serde_json::from_slice(&request)
        .map_err(|_| Error::unreachable("the helper and its caller come from different versions of pveauth"))
}

fn send<R: Serialize>(message: &Message<R>) -> io::Result<()> {
    let mut out = io::stdout().lock();
    serde_json::to_writer(&mut out, message)?;
    out.write_all(b"\n")?;
    out.flush()
}

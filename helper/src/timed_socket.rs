//! A TCP connection with a deadline.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

pub fn time_left(deadline: Instant) -> io::Result<Duration> {
    deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()).ok_or_else(late)
}

fn late() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it gave no answer in time")
}

/// Its deadline holds for all calls together, so a server cannot stretch it by sending slowly.
pub struct Socket {
    pub stream: TcpStream,
    pub deadline: Option<Instant>,
}

impl Socket {
    fn in_time(&mut self, step: impl FnOnce(&mut TcpStream) -> io::Result<usize>) -> io::Result<usize> {
        let Some(deadline) = self.deadline else { return step(&mut self.stream) };
        let left = Some(time_left(deadline)?);
        self.stream.set_read_timeout(left)?;
        self.stream.set_write_timeout(left)?;
        // A timeout shows as `WouldBlock`, which OpenSSL takes as a reason to try again.
        step(&mut self.stream)
            .map_err(|cause| if cause.kind() == io::ErrorKind::WouldBlock { late() } else { cause })
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.in_time(|stream| stream.read(buffer))
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.in_time(|stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

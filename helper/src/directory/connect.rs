//! From a server's addresses to a connection that is as protected as the realm demands.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::panic::{self, AssertUnwindSafe};
use std::time::{Duration, Instant};

use ldap3::exop::Exop;
use ldap3::tokio::runtime::{Builder, Runtime};
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, LdapError, StdStream, tokio};
use libpveauth::realms::directory::job::{Mode, Server};
use libpveauth::{Error, Result, limits};

use super::message::{Outcome, SUCCESS};
use super::relay::{self, Relay};
use crate::timed_socket::{Socket, time_left};
use crate::tls;

const START_TLS: &str = "1.3.6.1.4.1.1466.20037";

/// One wait for the server.
#[derive(Clone, Copy)]
pub struct Step {
    name: &'static str,
    patience: Duration,
    deadline: Instant,
}

impl Step {
    /// `end` is that of the whole job.
    pub fn new(name: &'static str, patience: Duration, end: Instant) -> Self {
        let now = Instant::now();
        let patience = patience.min(end.saturating_duration_since(now));
        Self { name, patience, deadline: now + patience }
    }

    pub fn elapsed(&self) -> Duration {
        (self.deadline - self.patience).elapsed()
    }

    pub fn failed(&self, cause: io::Error) -> Error {
        let cause = match cause.kind() {
            ErrorKind::TimedOut if self.patience.is_zero() => "out of time".to_owned(),
            ErrorKind::TimedOut => format!("no answer within {:.0} s", self.patience.as_secs_f32()),
            ErrorKind::UnexpectedEof => "the connection was closed".to_owned(),
            _ => cause.to_string(),
        };
        Error::unreachable(format_args!("{}: {cause}", self.name))
    }

    /// As [`Self::failed`], for a step before the server's first answer.
    ///
    /// A hang-up is no outage, since that is also how some servers refuse a certificate, or lack their own.
    fn unanswered(&self, cause: io::Error) -> Error {
        use ErrorKind::*;
        let is_outage = match cause.kind() {
            TimedOut => !self.patience.is_zero(),
            kind => matches!(kind, ConnectionRefused | HostUnreachable | NetworkUnreachable | NetworkDown),
        };
        let error = self.failed(cause);
        if is_outage { Error::outage(error) } else { error }
    }

    /// For a step that comes before the server's first answer, unless that was the one to StartTLS.
    pub fn after_start_tls(&self, server: &Server, cause: io::Error) -> Error {
        if server.mode == Mode::StartTls { self.failed(cause) } else { self.unanswered(cause) }
    }

    pub fn dial(&self, address: &SocketAddr) -> Result<TcpStream> {
        let stream =
            time_left(self.deadline).and_then(|patience| TcpStream::connect_timeout(address, patience));
        stream
            .and_then(|stream| stream.set_nodelay(true).map(|()| stream))
            .map_err(|cause| self.unanswered(cause))
    }
}

pub fn is_hang_up(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::ConnectionAborted)
}

pub fn tls_client(server: &Server) -> Result<Option<&'static tls::Client>> {
    (server.mode != Mode::Plain).then(|| tls::Client::shared(&server.tls)).transpose()
}

pub struct Connection {
    runtime: Runtime,
    pub ldap: Ldap,
    pub relay: Relay,
    /// Unix time.
    pub certificate_expiry: Option<i64>,
}

impl Connection {
    pub fn open(server: &Server, socket: TcpStream, end: Instant) -> Result<Self> {
        let step = |name| Step::new(name, server.timeouts.connect, end);
        let client = tls_client(server)?;
        let runtime = Builder::new_current_thread().enable_all().build().map_err(Error::unreachable)?;
        let connect = step("connect");
        let stream = socket.try_clone().map_err(|cause| connect.failed(cause))?;
        if server.mode == Mode::StartTls {
            let step = step("StartTLS");
            let outcome = wait(&runtime, step, start_tls(&socket)).map_err(|cause| step.unanswered(cause))?;
            if outcome.code != SUCCESS {
                return Err(Error::unreachable(format_args!("StartTLS: {outcome}")));
            }
        }
        let mut certificate_expiry = None;
        let relay = match client {
            None => relay::start(&runtime, stream, socket),
            Some(client) => {
                let step = step("TLS handshake");
                let stream = client.handshake(&server.host, Socket { stream, deadline: Some(step.deadline) });
                let mut stream = stream.map_err(|cause| step.after_start_tls(server, cause))?;
                stream.get_mut().deadline = None;
                certificate_expiry = client.first_expiry(stream.ssl());
                relay::start(&runtime, stream, socket)
            }
        };
        let (stream, relay) = relay.map_err(|cause| connect.failed(cause))?;
        let settings = LdapConnSettings::new().set_std_stream(StdStream::Unix(stream));
        let opened = runtime.block_on(LdapConnAsync::with_settings(settings, "ldapi://relay"));
        let (driver, ldap) = opened.map_err(Error::unreachable)?;
        runtime.spawn(driver.drive());
        Ok(Self { runtime, ldap, relay, certificate_expiry })
    }

    /// `work` uses a clone of [`Self::ldap`].
    pub fn wait<T>(&self, step: Step, work: impl Future<Output = Result<T, LdapError>>) -> io::Result<T> {
        wait(&self.runtime, step, work).map_err(|cause| self.relay.why_closed.try_recv().unwrap_or(cause))
    }

    /// Servers log a connection that just ends as lost.
    pub fn unbind(&mut self) {
        let step = Step::new("unbind", limits::DIRECTORY_UNBIND, Instant::now() + limits::DIRECTORY_UNBIND);
        let _ = wait(&self.runtime, step, async {
            self.ldap.unbind().await?;
            // The relay must still pass it on.
            Ok((&mut self.relay.task).await)
        });
    }
}

fn wait<T>(runtime: &Runtime, step: Step, work: impl Future<Output = Result<T, LdapError>>) -> io::Result<T> {
    // A timeout lets work that is ready finish, so a server that never pauses would never meet it.
    let patience = time_left(step.deadline)?;
    // ldap3 panics on a reply that it cannot parse.
    let timed = || runtime.block_on(async { tokio::time::timeout(patience, work).await });
    match panic::catch_unwind(AssertUnwindSafe(timed)) {
        Ok(Ok(Ok(value))) => Ok(value),
        Ok(Ok(Err(LdapError::Io { source }))) => Err(source),
        Ok(Ok(Err(LdapError::OpSend { .. } | LdapError::ResultRecv { .. } | LdapError::EndOfStream))) => {
            Err(io::Error::other("the connection was closed, or the reply is malformed or not UTF-8"))
        }
        Ok(Ok(Err(cause))) => Err(io::Error::other(cause)),
        Ok(Err(_)) => Err(ErrorKind::TimedOut.into()),
        Err(_) => Err(io::Error::other("the reply is malformed or not UTF-8")),
    }
}

/// On a connection of its own, so that whatever else came in the clear is dropped with that one's buffer.
async fn start_tls(socket: &TcpStream) -> Result<Outcome, LdapError> {
    let settings = LdapConnSettings::new().set_std_stream(StdStream::Tcp(socket.try_clone()?));
    let (driver, mut ldap) = LdapConnAsync::with_settings(settings, "ldap://server").await?;
    let driver = tokio::spawn(driver.drive());
    let reply = ldap.extended(Exop { name: Some(START_TLS.into()), val: None }).await;
    driver.abort();
    let _ = driver.await;
    socket.set_nonblocking(false)?;
    Ok(reply?.1.into())
}

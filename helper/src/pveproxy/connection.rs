//! A connection to an address of this host, whose server has shown this node's certificate.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use libpveauth::internal::guests::job::Proxy;
use libpveauth::{Error, ErrorKind, Result, limits};
use openssl::ssl::{Ssl, SslContext, SslMethod, SslMode, SslStream, SslVersion};
use ureq::tls::{PemItem, parse_pem};

use crate::resolve;
use crate::timed_socket::{Socket, time_left};

/// It trusts no root and checks no name: the certificate itself is compared.
pub fn tls_context() -> Result<SslContext> {
    let build = || {
        let mut context = SslContext::builder(SslMethod::tls_client())?;
        context.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        // A console's socket does not block, and its next try to write may come from another buffer.
        context.set_mode(SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::ENABLE_PARTIAL_WRITE);
        Ok(context.build())
    };
    build().map_err(|cause: openssl::error::ErrorStack| Error::unreachable(cause))
}

pub struct Connection(SslStream<Socket>);

impl Connection {
    /// Nothing has been sent after an error.
    pub fn open(tls: &SslContext, proxy: &Proxy, deadline: Instant) -> Result<Self> {
        let connected_by = deadline.min(Instant::now() + limits::API_CONNECT);
        let (stream, address) = connect(proxy, connected_by)?;
        let handshake = || {
            stream.set_nodelay(true)?;
            let mut stream = SslStream::new(Ssl::new(tls)?, Socket { stream, deadline: Some(connected_by) })?;
            stream.connect().map_err(|cause| cause.into_io_error().unwrap_or_else(io::Error::other))?;
            Ok(Self(stream))
        };
        let mut connection = handshake().map_err(|cause: io::Error| {
            Error::unreachable(format_args!(
                "pveproxy at {address} did not complete the TLS handshake: {cause}"
            ))
        })?;
        if !connection.is_with(proxy) {
            let message = format!(
                "the server at {address} does not have this node's certificate, so nothing was sent to it"
            );
            // It passes once pveproxy has loaded a renewed certificate, so a task is followed through that.
            return Err(Error::unreachable(message));
        }
        connection.set_deadline(deadline);
        Ok(connection)
    }

    /// Any user can listen on pveproxy's port wherever pveproxy does not.
    pub fn is_with(&self, proxy: &Proxy) -> bool {
        let Some(Ok(shown)) = self.0.ssl().peer_certificate().map(|leaf| leaf.to_der()) else { return false };
        proxy.certificates.iter().any(|pem| {
            let first = parse_pem(pem.as_bytes()).find_map(|item| match item {
                Ok(PemItem::Certificate(certificate)) => Some(certificate),
                _ => None,
            });
            first.is_some_and(|own| own.der() == shown)
        })
    }

    pub fn set_deadline(&mut self, deadline: Instant) {
        self.0.get_mut().deadline = Some(deadline);
    }

    /// From now on, no call waits.
    pub fn stop_blocking(&mut self) -> io::Result<()> {
        self.0.get_mut().deadline = None;
        self.0.get_ref().stream.set_nonblocking(true)
    }
}

fn connect(proxy: &Proxy, deadline: Instant) -> Result<(TcpStream, SocketAddr)> {
    let host = &proxy.host;
    let patience = deadline.saturating_duration_since(Instant::now());
    let addresses = resolve::addresses((host.clone(), proxy.port), patience)
        .map_err(|cause| cause.context(format_args!("cannot find the address of {host}")))?;
    let mut fault = Error::new(
        ErrorKind::Untrusted,
        format_args!("{host} stands for no address of this host, so nothing was sent to it"),
    );
    for address in addresses.into_iter().filter(|&address| is_own(address)) {
        match time_left(deadline).and_then(|left| TcpStream::connect_timeout(&address, left)) {
            Ok(stream) => return Ok((stream, address)),
            Err(cause) => {
                fault = Error::unreachable(format_args!("pveproxy cannot be reached at {address}: {cause}"))
            }
        }
    }
    Err(fault)
}

/// Whoever has Sys.Modify can replace both /etc/hosts and the certificate, and so could have tickets sent elsewhere.
///
/// Connecting a datagram socket sends nothing. Binding alone would prove nothing under `ip_nonlocal_bind`.
fn is_own(address: SocketAddr) -> bool {
    let source = |from: IpAddr, to: SocketAddr| {
        let socket = UdpSocket::bind((from, 0))?;
        socket.connect(to).and_then(|()| socket.local_addr())
    };
    match address.ip().to_canonical() {
        // The kernel finds no route from an address that is not its own.
        own @ IpAddr::V4(_) => source(own, (own, address.port()).into()).is_ok(),
        // As the source for one of its own addresses, the kernel chooses that very one.
        own @ IpAddr::V6(_) => {
            source(Ipv6Addr::UNSPECIFIED.into(), address).is_ok_and(|from| from.ip() == own)
        }
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_ref().stream.as_fd()
    }
}

//! Name look-ups with a deadline, which glibc's have not.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use libpveauth::{Error, Result};

pub fn addresses(place: impl ToSocketAddrs + Send + 'static, patience: Duration) -> Result<Vec<SocketAddr>> {
    let (sender, receiver) = mpsc::channel();
    let search = move || drop(sender.send(look_up(place)));
    thread::Builder::new().spawn(search).map_err(Error::unreachable)?;
    let seconds = patience.as_secs();
    receiver
        .recv_timeout(patience)
        .map_err(|_| Error::outage(format_args!("no name server answered within {seconds} s")))?
}

/// A failure is an outage, since domain controllers are often the name servers too, unless the fault is this node's own.
fn look_up(place: impl ToSocketAddrs) -> Result<Vec<SocketAddr>> {
    let port_before = check_for_a_free_port();
    let cause = match place.to_socket_addrs() {
        Ok(found) => return Ok(found.collect()),
        Err(cause) => cause,
    };
    port_before.and_then(|()| check_for_a_free_port())?;
    // An error number tells of something like a lack of descriptors.
    Err(if cause.raw_os_error().is_some() { Error::unreachable(cause) } else { Error::outage(cause) })
}

/// Any account can use up the UDP ports, and glibc then reports the same as for a dead name server.
fn check_for_a_free_port() -> Result<()> {
    let is_used_up =
        |any: IpAddr| UdpSocket::bind((any, 0)).is_err_and(|cause| cause.kind() == ErrorKind::AddrInUse);
    if is_used_up(Ipv4Addr::UNSPECIFIED.into()) || is_used_up(Ipv6Addr::UNSPECIFIED.into()) {
        return Err(Error::unreachable("this node has no free port to ask a name server from"));
    }
    Ok(())
}

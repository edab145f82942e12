//! From a server's name to a connection that is as protected as the realm demands.

use std::net::{Ipv6Addr, SocketAddr, TcpStream};

use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, StdStream, tokio};
use libpveauth::realms::directory::job::{Mode, Server, TlsVersion};
use libpveauth::{Error, Result};
use openssl::x509::X509;

use super::session::Steps;
use crate::tls;

pub fn open(steps: &Steps, server: &Server) -> Result<Ldap> {
    // ldap3 hands an IPv6 address to the name check in brackets, so that check is made here instead.
    let ipv6 = server.host.parse::<Ipv6Addr>().ok();
    let mut settings = LdapConnSettings::new().set_starttls(server.mode == Mode::StartTls);
    if server.mode != Mode::Plain {
        settings = settings.set_connector(tls::connector(&server.tls, ipv6.is_none())?);
    }
    settings = settings.set_std_stream(StdStream::Tcp(socket(steps, server)?));

    let step = if server.mode == Mode::StartTls { "StartTLS" } else { "TLS handshake" };
    let opened = steps.take(step, async {
        let (connection, ldap) = LdapConnAsync::with_settings(settings, &server.to_string()).await?;
        tokio::spawn(connection.drive());
        Ok(ldap)
    });
    let mut ldap = opened.map_err(|error| match server.tls.oldest_version {
        TlsVersion::V1_0 | TlsVersion::V1_1 => Error::unreachable(format_args!(
            "{error} (whatever sslversion says, OpenSSL's default policy refuses a server below TLS 1.2)"
        )),
        TlsVersion::V1_2 | TlsVersion::V1_3 => error,
    })?;
    if let Some(address) = ipv6.filter(|_| server.mode != Mode::Plain && server.tls.roots.is_some()) {
        let certificate = steps.take(step, ldap.get_peer_certificate())?;
        if !certificate.is_some_and(|der| is_issued_to(&der, address)) {
            return Err(Error::unreachable(format_args!("{step}: the certificate is not for {address}")));
        }
    }
    Ok(ldap)
}

fn socket(steps: &Steps, server: &Server) -> Result<TcpStream> {
    let addresses: Vec<SocketAddr> = steps.take("name lookup", async {
        Ok(tokio::net::lookup_host((server.host.as_str(), server.port)).await?.collect())
    })?;
    // A domain's name stands for all of its controllers; a dead one must leave time for the others.
    let share = steps.patience() / addresses.len().clamp(1, 4) as u32;
    steps.take("connect", async {
        let mut fault = std::io::Error::other("the name has no address");
        for address in &addresses {
            match tokio::time::timeout(share, tokio::net::TcpStream::connect(address)).await {
                Ok(Ok(stream)) => {
                    stream.set_nodelay(true)?;
                    return Ok(stream.into_std()?);
                }
                Ok(Err(cause)) => fault = cause,
                Err(_) => fault = std::io::ErrorKind::TimedOut.into(),
            }
        }
        Err(fault.into())
    })
}

fn is_issued_to(certificate: &[u8], address: Ipv6Addr) -> bool {
    let names = X509::from_der(certificate).ok().and_then(|certificate| certificate.subject_alt_names());
    names.iter().flatten().any(|name| name.ipaddress() == Some(&address.octets()))
}

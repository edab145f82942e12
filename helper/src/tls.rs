//! Trusted roots, and TLS to a directory. Reading the roots takes about 80 ms, so it is done on demand.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::OnceLock;

use libpveauth::realms::directory::job::{ClientCertificate, Tls, TlsVersion};
use libpveauth::{Error, Result};
use openssl::asn1::Asn1Time;
use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::ssl::{
    SslConnector, SslConnectorBuilder, SslMethod, SslRef, SslStream, SslVerifyMode, SslVersion,
};
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::{X509CheckFlags, X509VerifyFlags};
use openssl::x509::{X509, X509VerifyResult};
use ureq::tls::{PemItem, parse_pem};

use crate::tls_files::{self, Contents};

/// Takes the certificates that Proxmox's TLS library, IO::Socket::SSL, takes for LDAP.
pub struct Client {
    connector: SslConnector,
    settings: Tls,
    /// Why a file of `capath` was left out. It may have held the root that is missed.
    skipped: Option<Error>,
}

impl Client {
    /// One for all connections, since the roots take megabytes. A helper only ever has one server's settings.
    pub fn shared(settings: &Tls) -> Result<&'static Self> {
        static SHARED: OnceLock<Result<Client>> = OnceLock::new();
        let client = SHARED.get_or_init(|| Self::new(settings)).as_ref().map_err(Error::clone)?;
        (client.settings == *settings)
            .then_some(client)
            .ok_or_else(|| Error::invalid("the TLS settings have changed"))
    }

    fn new(settings: &Tls) -> Result<Self> {
        let contents =
            settings.roots.as_deref().map(|path| Ok((path, tls_files::read(path)?))).transpose()?;
        let roots = contents.as_ref().map(|(path, contents)| roots_in(path, contents)).transpose()?;
        let mut builder = builder(settings.oldest_version, roots).map_err(Error::unreachable)?;
        if let Some(client) = &settings.client {
            identify(&mut builder, client)?;
        }
        let skipped = contents.and_then(|(_, contents)| contents.skipped);
        Ok(Self { connector: builder.build(), settings: settings.clone(), skipped })
    }

    pub fn handshake<S: Read + Write>(&self, host: &str, socket: S) -> io::Result<SslStream<S>> {
        let host = host.trim_end_matches('.');
        let mut ssl = self.connector.configure()?.into_ssl(host)?;
        ssl.param_mut()
            .set_hostflags(X509CheckFlags::ALWAYS_CHECK_SUBJECT | X509CheckFlags::NO_PARTIAL_WILDCARDS);
        let mut stream = SslStream::new(ssl, socket)?;
        let verifies = self.settings.roots.is_some();
        if let Err(cause) = stream.connect() {
            let verdict = stream.ssl().verify_result();
            return Err(if verifies && verdict != X509VerifyResult::OK {
                let skipped = self.skipped.as_ref().map(|why| format!(" (skipped in capath: {why})"));
                io::Error::other(format!(
                    "certificate verify failed: {verdict}{}",
                    skipped.unwrap_or_default()
                ))
            } else {
                cause.into_io_error().unwrap_or_else(|cause| self.explain(&cause))
            });
        }
        if verifies && stream.ssl().peer_certificate().is_none_or(|peer| rests_on_wildcard_cn(&peer, host)) {
            return Err(io::Error::other("certificate verify failed: hostname mismatch"));
        }
        Ok(stream)
    }

    /// The Unix time at which the server's certificate expires or, if it is checked, the first of its chain.
    pub fn first_expiry(&self, ssl: &SslRef) -> Option<i64> {
        let (epoch, own) = (Asn1Time::from_unix(0).ok()?, ssl.peer_certificate()?);
        let chain = ssl.verified_chain().filter(|_| self.settings.roots.is_some());
        let ends =
            chain.into_iter().flatten().chain([&*own]).filter_map(|link| epoch.diff(link.not_after()).ok());
        ends.map(|since| i64::from(since.days) * 86_400 + i64::from(since.secs)).min()
    }

    fn explain(&self, cause: &openssl::ssl::Error) -> io::Error {
        io::Error::other(if self.settings.oldest_version < TlsVersion::V1_2 {
            format!(
                "{cause} (whatever sslversion says, OpenSSL's default policy refuses a server below TLS 1.2)"
            )
        } else {
            cause.to_string()
        })
    }
}

fn builder(oldest: TlsVersion, roots: Option<BTreeSet<Vec<u8>>>) -> Result<SslConnectorBuilder, ErrorStack> {
    let mut builder = SslConnector::builder(SslMethod::tls_client())?;
    builder.set_min_proto_version(Some(match oldest {
        TlsVersion::V1_0 => SslVersion::TLS1,
        TlsVersion::V1_1 => SslVersion::TLS1_1,
        TlsVersion::V1_2 => SslVersion::TLS1_2,
        TlsVersion::V1_3 => SslVersion::TLS1_3,
    }))?;
    builder.set_verify(if roots.is_some() { SslVerifyMode::PEER } else { SslVerifyMode::NONE });
    let mut store = X509StoreBuilder::new()?;
    // Any certificate in `capath` is an anchor, not only a self-signed one.
    store.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
    for certificate in roots.iter().flatten().filter_map(|der| X509::from_der(der).ok()) {
        store.add_cert(certificate)?;
    }
    builder.set_cert_store(store.build());
    Ok(builder)
}

/// For a certificate that OpenSSL has matched with `host`. Beside DNS names, the CN must be the very name.
fn rests_on_wildcard_cn(certificate: &X509, host: &str) -> bool {
    let others = certificate.subject_alt_names();
    let dns_names: Vec<&str> = others.iter().flatten().filter_map(|name| name.dnsname()).collect();
    let pattern = host.split_once('.').map(|(_, parent)| format!("*.{parent}"));
    let covers = |name: &&str| {
        [Some(host), pattern.as_deref()].iter().flatten().any(|own| own.eq_ignore_ascii_case(name))
    };
    let mut common_names = certificate.subject_name().entries_by_nid(Nid::COMMONNAME);
    host.parse::<IpAddr>().is_err()
        && !dns_names.is_empty()
        && !dns_names.iter().any(covers)
        && common_names.any(|name| name.data().as_slice().contains(&b'*'))
}

fn identify(builder: &mut SslConnectorBuilder, client: &ClientCertificate) -> Result<()> {
    let lacks = |path: &Path, what| Error::damaged(format_args!("{} holds no {what}", path.display()));
    let content = |path| tls_files::read(path).map(|mut contents| contents.files.pop().unwrap_or_default());
    // Without a passphrase of some kind, OpenSSL would ask for one on the terminal.
    let key = PKey::private_key_from_pem_passphrase(&content(&client.key)?, b"")
        .map_err(|_| lacks(&client.key, "unencrypted private key in PEM form"))?;
    let mut chain = X509::stack_from_pem(&content(&client.certificate)?).unwrap_or_default().into_iter();
    let own = chain.next().ok_or_else(|| lacks(&client.certificate, "certificate in PEM form"))?;
    builder
        .set_certificate(&own)
        .and_then(|()| builder.set_private_key(&key))
        .and_then(|()| chain.try_for_each(|issuer| builder.add_extra_chain_cert(issuer)))
        .map_err(|cause| Error::invalid(format_args!("cert and certkey cannot be used: {cause}")))
}

/// The certificates, as DER, in a PEM file or in the files of a directory.
pub fn roots(path: &Path) -> Result<BTreeSet<Vec<u8>>> {
    roots_in(path, &tls_files::read(path)?)
}

fn roots_in(path: &Path, contents: &Contents) -> Result<BTreeSet<Vec<u8>>> {
    const BEGIN: &[u8] = b"-----BEGIN CERTIFICATE-----";
    // A set, because the system's directory holds each root three times over.
    let mut roots = BTreeSet::new();
    for content in &contents.files {
        // Each is read by itself, so that a broken one does not hide those after it.
        let starts: Vec<usize> = (0..content.len()).filter(|&at| content[at..].starts_with(BEGIN)).collect();
        for (&start, &end) in starts.iter().zip(starts.iter().skip(1).chain([&content.len()])) {
            if let Some(Ok(PemItem::Certificate(certificate))) = parse_pem(&content[start..end]).next() {
                roots.insert(certificate.der().to_vec());
            }
        }
    }
    if roots.is_empty() {
        let none = || Error::damaged(format_args!("{} holds no certificate in PEM form", path.display()));
        return Err(contents.skipped.clone().unwrap_or_else(none));
    }
    Ok(roots)
}

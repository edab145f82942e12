//! Looks each host's name up once, with a deadline of its own.
//!
//! glibc waits 5 s for a name server that is dead, at every look-up. That alone would use up a request's time.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};

use libpveauth::{Error, Result, limits};
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::NextTimeout;

use crate::{job, resolve};

/// By host and port. This process ends with its job, so nothing here grows old.
static KNOWN: Mutex<BTreeMap<String, Vec<SocketAddr>>> = Mutex::new(BTreeMap::new());

pub fn addresses(uri: &Uri) -> Result<Vec<SocketAddr>> {
    let place = uri.scheme().zip(uri.authority());
    let place = place.and_then(|(scheme, authority)| DefaultResolver::host_and_port(scheme, authority));
    let place = place.ok_or_else(|| Error::invalid("the URL is not valid"))?;
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(addresses) = known.get(&place) {
        return Ok(addresses.clone());
    }
    let mut addresses = resolve::addresses(place.clone(), limits::NAME_LOOKUP)
        .map_err(|error| error.context(format_args!("looking up {}", uri.host().unwrap_or_default())))?;
    addresses.truncate(limits::HTTP_ADDRESSES);
    // The caller's deadline starts anew, so a provider with several hosts does not run into it.
    job::progress("a name was looked up");
    known.insert(place, addresses.clone());
    Ok(addresses)
}

/// Gives ureq what [`addresses`] has found.
#[derive(Debug)]
pub struct Remembered;

impl Resolver for Remembered {
    fn resolve(&self, uri: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let mut resolved = self.empty();
        addresses(uri).into_iter().flatten().for_each(|address| resolved.push(address));
        if resolved.is_empty() { Err(ureq::Error::HostNotFound) } else { Ok(resolved) }
    }
}

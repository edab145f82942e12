//! What a key signs for: the `webauthn` and `u2f` options of datacenter.cfg, and their stand-in at a terminal.
//!
//! Where an option names no origin, `page_origin` stands in, as the request's host does in Proxmox.

use super::jobs::Scope;
use crate::format::datacenter::Datacenter;
use crate::format::text::parse_bool;
use crate::{Error, Result};

/// No web page has this origin, so an answer given at a terminal is of no use to one.
pub const TERMINAL_ORIGIN: &str = "pveauth:terminal";

#[derive(Clone, Debug)]
pub struct RelyingParty {
    pub name: String,
    pub scope: Scope,
}

pub fn webauthn(datacenter: &Datacenter, page_origin: Option<&str>) -> Result<RelyingParty> {
    let unusable = |why: &str| Error::invalid(format_args!("WebAuthn is unavailable: {why}"));
    let options = datacenter.webauthn()?;
    let get = |name| options.get(name).copied().filter(|value| !value.is_empty());
    let (Some(name), Some(id)) = (get("rp"), get("id")) else {
        return Err(unusable("datacenter.cfg needs a line 'webauthn: rp=NAME,id=DOMAIN,origin=URL'"));
    };
    if !is_quotable(id) {
        return Err(unusable("the id in datacenter.cfg is not a domain name"));
    }
    let origin = get("origin").or(page_origin).map_or_else(|| format!("https://{id}"), str::to_owned);
    if !is_within(&origin, id) {
        return Err(unusable(&format!("the origin '{origin}' is not at or below the id '{id}'")));
    }
    let allow_subdomains = get("allow-subdomains")
        .map_or(Some(true), parse_bool)
        .ok_or_else(|| unusable("allow-subdomains in datacenter.cfg must be 0 or 1"))?;
    Ok(RelyingParty { name: name.into(), scope: Scope { id: id.into(), origin, allow_subdomains } })
}

pub fn u2f(datacenter: &Datacenter, page_origin: Option<&str>) -> Result<Scope> {
    let options = datacenter.u2f()?;
    let Some(id) = options.get("appid").copied().filter(|id| is_quotable(id)) else {
        return Err(Error::invalid("U2F is unavailable: datacenter.cfg needs a line 'u2f: appid=URL'"));
    };
    let origin = options.get("origin").copied().or(page_origin).unwrap_or_else(|| without_path(id));
    Ok(Scope { id: id.into(), origin: origin.into(), allow_subdomains: false })
}

/// An id goes into a command that people run on their own computers, between single quotes.
fn is_quotable(id: &str) -> bool {
    !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'\'' | b'\\' | b'!'))
}

fn without_path(url: &str) -> &str {
    url.match_indices('/').nth(2).map_or(url, |(at, _)| &url[..at])
}

fn is_within(origin: &str, domain: &str) -> bool {
    let Some((_, authority)) = without_path(origin).split_once("://") else { return false };
    let host = authority.split_once(':').map_or(authority, |(host, _)| host).to_ascii_lowercase();
    host.strip_suffix(&domain.to_ascii_lowercase()).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

pub fn at_terminal(in_browser: &Scope) -> Scope {
    Scope { id: in_browser.id.clone(), origin: TERMINAL_ORIGIN.into(), allow_subdomains: false }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(options: &str, page: Option<&str>) -> Result<String> {
        let datacenter = Datacenter::parse(format!("webauthn: {options}").as_bytes())?;
        Ok(webauthn(&datacenter, page)?.scope.origin)
    }

    #[test]
    fn the_configured_origin_wins_over_the_page() {
        let page = Some("https://n1.a.org:8006");
        assert_eq!(origin("rp=A,id=a.org,origin=https://a.org/", page).unwrap(), "https://a.org/");
        assert_eq!(origin("rp=A,id=a.org", page).unwrap(), "https://n1.a.org:8006");
        assert_eq!(origin("rp=A,id=a.org", None).unwrap(), "https://a.org");
    }

    #[test]
    fn unusable_settings_are_errors() {
        for options in [
            "",
            "id=a.org",
            "rp=A",
            "rp=A,id=a.org,origin=https://xa.org",
            "rp=A,id=a.org,origin=https://b.org/a.org",
            "rp=A,id=a.org,origin=a.org",
            "rp=A,id=a.org,allow-subdomains=perhaps",
            "rp=A,id=a';reboot;'",
        ] {
            assert!(origin(options, None).is_err(), "{options}");
        }
    }
}

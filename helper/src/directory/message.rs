//! What a search asks for, and what comes back.

use std::fmt::{self, Display};

use ldap3::controls::{Control, ControlType, PagedResults};
use ldap3::{LdapResult, Scope, SearchEntry};
use libpveauth::limits;
use libpveauth::realms::directory::job::Entry;

pub const SUCCESS: u32 = 0;
pub const INVALID_CREDENTIALS: u32 = 49;
/// Asks for entries without any attribute.
pub const NO_ATTRIBUTES: &[&str] = &["1.1"];

#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub base: &'a str,
    pub scope: Scope,
    pub filter: &'a str,
    pub attributes: &'a [&'a str],
    /// The size of a page, and the cookie that the page before it ended with.
    pub page: Option<(i32, &'a [u8])>,
}

impl<'a> Search<'a> {
    pub fn entry(dn: &'a str, attributes: &'a [&'a str]) -> Self {
        Self { base: dn, scope: Scope::Base, filter: "(objectClass=*)", attributes, page: None }
    }

    pub fn subtree(base: &'a str, filter: &'a str, attributes: &'a [&'a str]) -> Self {
        Self { base, scope: Scope::Subtree, filter, attributes, page: None }
    }
}

pub fn entry(found: SearchEntry) -> Entry {
    let text = found.attrs.into_iter().map(|(name, values)| (name, values.into_iter().map(Some).collect()));
    let binary = found.bin_attrs.into_iter().map(|(name, values)| {
        (name, values.into_iter().map(|value| String::from_utf8(value).ok()).collect())
    });
    let attributes = text.chain(binary).map(|(name, values)| (name.to_ascii_lowercase(), values));
    Entry { dn: found.dn, attributes: attributes.collect() }
}

/// How a request ended.
pub struct Outcome {
    pub code: u32,
    name: String,
    pub diagnostic: String,
    /// Empty unless another page follows.
    pub cookie: Vec<u8>,
}

impl From<LdapResult> for Outcome {
    fn from(result: LdapResult) -> Self {
        // ldap3 gives away the name of a code only in this text: `rc=49 (invalidCredentials), dn: ...`.
        let name = result.to_string().split(['(', ')']).nth(1).unwrap_or_default().to_owned();
        let page =
            result.ctrls.iter().find(|Control(kind, _)| matches!(kind, Some(ControlType::PagedResults)));
        let cookie = page.map(|Control(_, raw)| raw.parse::<PagedResults>().cookie).unwrap_or_default();
        Self { code: result.rc, name, diagnostic: result.text, cookie }
    }
}

/// The result's name and code, and the server's own words, made safe for a log.
impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.code)?;
        let words: String = self
            .diagnostic
            .trim_end_matches(['\0', '\n'])
            .chars()
            .take(limits::QUOTED_DIAGNOSTIC_CHARACTERS)
            .collect();
        if words.is_empty() { Ok(()) } else { write!(f, " {words:?}") }
    }
}

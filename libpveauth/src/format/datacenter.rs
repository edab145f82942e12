//! The three options of datacenter.cfg that logins use.

use std::collections::BTreeMap;

use super::text::{self, trim};
use crate::Result;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Datacenter {
    pub http_proxy: Option<String>,
    webauthn: String,
    u2f: String,
}

impl Datacenter {
    pub fn parse(file: &[u8]) -> Result<Self> {
        let mut datacenter = Self::default();
        for (_, line) in text::content_lines(&text::decode(text::body(file)?)) {
            match line.split_once(':').map(|(key, value)| (trim(key), trim(value).to_owned())) {
                Some(("http_proxy", value)) => {
                    datacenter.http_proxy = Some(value).filter(|url| !url.is_empty())
                }
                Some(("webauthn", value)) => datacenter.webauthn = value,
                Some(("u2f", value)) => datacenter.u2f = value,
                _ => {}
            }
        }
        Ok(datacenter)
    }

    /// `rp`, `id`, `origin` and `allow-subdomains`, as far as they are set.
    pub fn webauthn(&self) -> Result<BTreeMap<&str, &str>> {
        text::properties(&self.webauthn).map_err(|cause| cause.context("webauthn in datacenter.cfg"))
    }

    /// `appid` and `origin`, as far as they are set.
    pub fn u2f(&self) -> Result<BTreeMap<&str, &str>> {
        text::properties(&self.u2f).map_err(|cause| cause.context("u2f in datacenter.cfg"))
    }
}

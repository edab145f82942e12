//! A conversation with one server, in which every step has a deadline.

use std::mem::ManuallyDrop;
use std::panic::{self, AssertUnwindSafe};
use std::time::{Duration, Instant};

use ldap3::controls::RawControl;
use ldap3::tokio::runtime::{Builder, Runtime};
use ldap3::{Ldap, LdapError, LdapResult, Scope, SearchEntry, tokio};
use libpveauth::realms::directory::job::{Entry, Mode, Reader, Server};
use libpveauth::{Error, Result, Secret, limits};
use nix::sys::resource::{Resource, setrlimit};

use super::connect;

pub const SUCCESS: u32 = 0;
pub const INVALID_CREDENTIALS: u32 = 49;
/// Asks for entries without any attribute.
pub const NO_ATTRIBUTES: &[&str] = &["1.1"];
/// ldap3 buffers a reply of any announced size, so the process is given a ceiling instead.
const MEMORY_BYTES: u64 = 1 << 30;
const DIAGNOSTIC_CHARS: usize = 200;

pub struct Steps {
    /// Never dropped: that would wait for a resolver that hangs.
    runtime: ManuallyDrop<Runtime>,
    end: Instant,
}

impl Steps {
    fn new(budget: Duration) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build().map_err(Error::unreachable)?;
        Ok(Self { runtime: ManuallyDrop::new(runtime), end: Instant::now() + budget })
    }

    pub fn patience(&self) -> Duration {
        self.end.saturating_duration_since(Instant::now()).min(limits::NETWORK_STEP)
    }

    pub fn take<T>(&self, step: &str, work: impl Future<Output = Result<T, LdapError>>) -> Result<T> {
        let patience = self.patience();
        // A timeout lets work that is ready finish, so a server that never pauses would never meet it.
        if patience.is_zero() {
            return Err(Error::unreachable(format_args!("{step}: out of time")));
        }
        // ldap3 panics on a reply that it cannot parse.
        let timed = || self.runtime.block_on(async { tokio::time::timeout(patience, work).await });
        let cause = match panic::catch_unwind(AssertUnwindSafe(timed)) {
            Ok(Ok(Ok(value))) => return Ok(value),
            Ok(Ok(Err(cause))) => explain(cause),
            Ok(Err(_)) => format!("no answer within {:.0} s", patience.as_secs_f32()),
            Err(_) => "the reply is malformed or not UTF-8".to_owned(),
        };
        Err(Error::unreachable(format_args!("{step}: {cause}")))
    }
}

fn explain(cause: LdapError) -> String {
    match cause {
        LdapError::Io { source } => source.to_string(),
        LdapError::NativeTLS { source } => source.to_string(),
        LdapError::LdapResult { result } => describe(&result),
        LdapError::OpSend { .. } | LdapError::ResultRecv { .. } | LdapError::EndOfStream => {
            "the connection was closed, or the reply is malformed or not UTF-8".to_owned()
        }
        cause => cause.to_string(),
    }
}

/// The result's name and code, and the server's own words, made safe for a log.
pub fn describe(result: &LdapResult) -> String {
    // ldap3 gives away the name of a code only in this text: `rc=49 (invalidCredentials), dn: ...`.
    let text = result.to_string();
    let name = text.split(['(', ')']).nth(1).unwrap_or_default();
    let diagnostic: String =
        result.text.trim_end_matches(['\0', '\n']).chars().take(DIAGNOSTIC_CHARS).collect();
    match diagnostic.as_str() {
        "" => format!("{name} ({})", result.rc),
        _ => format!("{name} ({}) {diagnostic:?}", result.rc),
    }
}

pub struct Request<'a> {
    pub base: &'a str,
    pub scope: Scope,
    pub filter: &'a str,
    pub attributes: &'a [&'a str],
}

impl<'a> Request<'a> {
    pub fn entry(dn: &'a str, attributes: &'a [&'a str]) -> Self {
        Self { base: dn, scope: Scope::Base, filter: "(objectClass=*)", attributes }
    }
}

pub struct Session {
    steps: Steps,
    ldap: Ldap,
}

impl Session {
    pub fn open(server: &Server, reader: &Reader, budget: Duration) -> Result<Self> {
        // These fail only where a lower ceiling is already in force. A core file would hold passwords.
        let _ = setrlimit(Resource::RLIMIT_DATA, MEMORY_BYTES, MEMORY_BYTES);
        let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
        let steps = Steps::new(budget)?;
        let mut session = Self { ldap: connect::open(&steps, server)?, steps };
        match reader {
            Reader::Account { dn, password } => session.bind_reader(dn, password)?,
            Reader::Certificate if server.mode != Mode::Plain => {
                let result = session.steps.take("certificate bind", session.ldap.sasl_external_bind())?;
                // A refused bind also ends whatever rights the certificate gave by itself.
                if result.rc != SUCCESS {
                    session.ldap = connect::open(&session.steps, server)?;
                }
            }
            Reader::Certificate | Reader::Anonymous => {}
        }
        Ok(session)
    }

    fn bind_reader(&mut self, dn: &str, password: &Secret) -> Result<()> {
        let result = self.bind(dn, password)?;
        let refusal = || format!("the bind as bind_dn {dn:?} was refused: {}", describe(&result));
        match result.rc {
            SUCCESS => Ok(()),
            INVALID_CREDENTIALS => Err(Error::denied(refusal())),
            _ => Err(Error::unreachable(refusal())),
        }
    }

    pub fn bind(&mut self, name: &str, password: &Secret) -> Result<LdapResult> {
        let password = password.text().ok_or_else(|| Error::invalid("the bind password is not UTF-8"))?;
        // Either one would make this an anonymous bind, which succeeds and proves nothing.
        if name.is_empty() || password.is_empty() {
            return Err(Error::invalid("a bind needs a name and a password"));
        }
        self.steps.take("bind", self.ldap.simple_bind(name, password))
    }

    /// Hands each entry to `found`, and leaves the judging of the final result to the caller.
    pub fn search(
        &mut self,
        request: &Request,
        control: Option<RawControl>,
        mut found: impl FnMut(Entry) -> Result<()>,
    ) -> Result<LdapResult> {
        let Request { base, scope, filter, attributes } = *request;
        let ldap = self.ldap.with_controls(Vec::from_iter(control));
        let mut stream = self.steps.take("search", ldap.streaming_search(base, scope, filter, attributes))?;
        while let Some(entry) = self.steps.take("search", async {
            while let Some(reply) = stream.next().await? {
                if !reply.is_ref() && !reply.is_intermediate() {
                    return Ok(Some(SearchEntry::construct(reply)));
                }
            }
            Ok(None)
        })? {
            found(convert(entry))?;
        }
        self.steps.take("search", async { Ok(stream.finish().await) })
    }

    /// The one entry with this DN.
    pub fn read(&mut self, dn: &str, attributes: &[&str]) -> Result<Entry> {
        let mut entry = None;
        let result = self.search(&Request::entry(dn, attributes), None, |found| {
            entry = Some(found);
            Ok(())
        })?;
        let missing = || Error::unreachable(format_args!("cannot read {dn:?}: {}", describe(&result)));
        entry.filter(|_| result.rc == SUCCESS).ok_or_else(missing)
    }

    /// One round trip that needs no rights: any answer will do.
    pub fn ping(&mut self) -> Result<()> {
        self.search(&Request::entry("", NO_ATTRIBUTES), None, |_| Ok(())).map(drop)
    }

    pub fn base_or_default(&mut self, base: Option<&str>) -> Result<String> {
        const DEFAULT: &str = "defaultNamingContext";
        if let Some(base) = base {
            return Ok(base.to_owned());
        }
        let named = self.read("", &[DEFAULT])?.values(DEFAULT).first().cloned().flatten();
        named
            .ok_or_else(|| Error::invalid(format_args!("no base_dn is set, and the server has no {DEFAULT}")))
    }
}

impl Drop for Session {
    /// Servers log a connection that just ends as lost.
    fn drop(&mut self) {
        self.steps.end = Instant::now() + Duration::from_millis(100);
        let _ = self.steps.take("unbind", self.ldap.unbind());
    }
}

fn convert(entry: SearchEntry) -> Entry {
    let text = entry.attrs.into_iter().map(|(name, values)| (name, values.into_iter().map(Some).collect()));
    let binary = entry.bin_attrs.into_iter().map(|(name, values)| {
        (name, values.into_iter().map(|value| String::from_utf8(value).ok()).collect())
    });
    let attributes = text.chain(binary).map(|(name, values)| (name.to_ascii_lowercase(), values));
    Entry { dn: entry.dn, attributes: attributes.collect() }
}

//! A conversation with one server, in which every step has a deadline.

use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use ldap3::controls::{PagedResults, RawControl};
use ldap3::{DerefAliases, Ldap, LdapError, LdapResult, SearchEntry, SearchOptions};
use libpveauth::realms::directory::job::{Entry, Mode, Reader, Server};
use libpveauth::{Error, Result, Secret, limits};
use nix::sys::resource::{Resource, setrlimit};

use super::connect::{Connection, Step, is_hang_up, tls_client};
use super::message::{INVALID_CREDENTIALS, NO_ATTRIBUTES, Outcome, SUCCESS, Search};
use super::{filter, message, relay};
use crate::resolve;

pub struct Session {
    connection: Connection,
    address: SocketAddr,
    bind_patience: Duration,
    /// For a whole search; in one that is paged, for each entry.
    pub search_patience: Duration,
    end: Instant,
    pub is_anonymous: bool,
    has_bound_user: bool,
    /// Of the searches and pings so far.
    slowest: Duration,
    is_resumed: bool,
}

impl Session {
    pub fn open(server: &Server, reader: &Reader, budget: Duration) -> Result<Self> {
        Self::reach(server, budget)?.read_as(server, reader)
    }

    /// Gives an anonymous session in which the server has answered, at the first of its addresses that does.
    pub fn reach(server: &Server, budget: Duration) -> Result<Self> {
        // These fail only where a lower ceiling is already in force. A core file would hold passwords,
        // and ldap3 buffers a reply of any announced size.
        let memory = limits::DIRECTORY_MEMORY_BYTES;
        let _ = setrlimit(Resource::RLIMIT_DATA, memory, memory);
        let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
        // A damaged certificate file must not hide behind an outage.
        tls_client(server)?;
        let (timeouts, end) = (server.timeouts, Instant::now() + budget);
        let addresses = resolve::addresses((server.host.clone(), server.port), timeouts.lookup().min(budget))
            .map_err(|error| error.context("name lookup"))?;
        // A domain's name stands for all of its controllers; a dead one must leave time for the others.
        let share = timeouts.connect / addresses.len().clamp(1, 4) as u32;
        let mut fault = Error::unreachable("connect: the name has no address");
        let mut own_fault = None;
        for address in addresses {
            let socket = Step::new("connect", share, end).dial(&address);
            match socket.map(|socket| Self::greet(server, socket, address, end)) {
                Ok(Err(next)) | Err(next) if next.is_outage() => fault = next,
                Ok(outcome) => return outcome,
                // A local user can cause such a fault, as by taking every port, and must earn no grace by it.
                Err(next) if address.is_ipv4() => own_fault = Some(next),
                // IPv6 may be turned off here, which says nothing of the server.
                Err(next) if !fault.is_outage() => fault = next,
                Err(_) => {}
            }
        }
        Err(own_fault.unwrap_or(fault))
    }

    fn greet(server: &Server, socket: TcpStream, address: SocketAddr, end: Instant) -> Result<Self> {
        let timeouts = server.timeouts;
        let search_patience =
            if server.has_fallback { timeouts.connect.min(timeouts.answer) } else { timeouts.answer };
        let mut session = Self {
            connection: Connection::open(server, socket, end)?,
            address,
            bind_patience: timeouts.answer,
            search_patience,
            end,
            is_anonymous: true,
            has_bound_user: false,
            slowest: Duration::ZERO,
            is_resumed: false,
        };

        // A bind may take long and cannot be repeated, so a server must first show that it answers at all.
        let step = Step::new("first request", timeouts.connect, end);
        let Search { base, scope, filter, attributes, .. } = Search::entry("", NO_ATTRIBUTES);
        let (mut ldap, filter) = (session.connection.ldap.clone(), relay::wrap(&filter::encode(filter)?));
        let first_request = async {
            let mut replies = ldap.streaming_search(base, scope, &filter, attributes).await?;
            while replies.next().await?.is_some() {}
            Ok(())
        };
        match session.connection.wait(step, first_request) {
            Ok(()) => session.slowest = step.elapsed(),
            // A proxy may hang up on whoever does not begin with a bind.
            Err(cause) if !server.has_fallback && is_hang_up(cause.kind()) => {
                session.connect_again(server)?
            }
            Err(cause) => return Err(step.after_start_tls(server, cause)),
        }
        Ok(session)
    }

    /// The server has been reached, so no fault here is an outage.
    fn connect_again(&mut self, server: &Server) -> Result<()> {
        let socket = Step::new("connect", server.timeouts.connect, self.end).dial(&self.address);
        let connection = socket.and_then(|socket| Connection::open(server, socket, self.end));
        self.connection = connection.map_err(|error| Error::new(error.kind(), error))?;
        Ok(())
    }

    pub fn read_as(mut self, server: &Server, reader: &Reader) -> Result<Self> {
        self.is_anonymous = matches!(reader, Reader::Anonymous);
        match reader {
            Reader::Account { dn, password } => self.bind_reader(dn, password)?,
            Reader::Certificate if server.mode != Mode::Plain => {
                // A refused bind also ends whatever rights the certificate gave by itself.
                let step = self.bind_step("certificate bind");
                if self.ask(step, async |ldap| ldap.sasl_external_bind().await)?.code != SUCCESS {
                    self.connect_again(server)?;
                }
            }
            Reader::Certificate | Reader::Anonymous => {}
        }
        Ok(self)
    }

    pub fn certificate_expiry(&self) -> Option<i64> {
        self.connection.certificate_expiry
    }

    /// For the next job. A firewall may have dropped the connection meanwhile, without a word to either end.
    pub fn resumed(mut self, budget: Duration) -> Self {
        (self.end, self.is_resumed) = (Instant::now() + budget, true);
        self
    }

    /// For a request that can be repeated on a new connection.
    fn repeatable(&self, name: &'static str) -> Step {
        let usual =
            if self.is_resumed { limits::KEPT_CONNECTION_WAIT + 2 * self.slowest } else { Duration::MAX };
        Step::new(name, self.search_patience.min(usual), self.end)
    }

    fn bind_step(&self, name: &'static str) -> Step {
        Step::new(name, self.bind_patience, self.end)
    }

    fn ask(
        &self,
        step: Step,
        request: impl AsyncFnOnce(&mut Ldap) -> Result<LdapResult, LdapError>,
    ) -> Result<Outcome> {
        let mut ldap = self.connection.ldap.clone();
        let outcome = self.connection.wait(step, async { Ok(request(&mut ldap).await?.into()) });
        outcome.map_err(|cause| step.failed(cause))
    }

    fn bind_reader(&mut self, dn: &str, password: &Secret) -> Result<()> {
        let outcome = self.bind(dn, password).map_err(|error| error.context("bind_dn"))?;
        let refusal = || format!("the bind as bind_dn {dn:?} was refused: {outcome}");
        match outcome.code {
            SUCCESS => Ok(()),
            INVALID_CREDENTIALS => Err(Error::denied(refusal())),
            _ => Err(Error::unreachable(refusal())),
        }
    }

    pub fn bind_user(&mut self, name: &str, password: &Secret) -> Result<Outcome> {
        self.has_bound_user = true;
        self.bind(name, password)
    }

    fn bind(&mut self, name: &str, password: &Secret) -> Result<Outcome> {
        password.text().ok_or_else(|| Error::invalid("the bind password is not UTF-8"))?;
        // Either one would make this an anonymous bind, which succeeds and proves nothing.
        if name.is_empty() || password.is_empty() {
            return Err(Error::invalid("a bind needs a name and a password"));
        }
        let blank = self.connection.relay.blank_for(password);
        self.ask(self.bind_step("bind"), async |ldap| ldap.simple_bind(name, &blank).await)
    }

    /// Hands each entry to `found`, and leaves the judging of the outcome to the caller.
    pub fn search(&mut self, search: &Search, mut found: impl FnMut(Entry) -> Result<()>) -> Result<Outcome> {
        let Search { base, scope, attributes, page, .. } = *search;
        let (mut ldap, filter) = (self.connection.ldap.clone(), relay::wrap(&filter::encode(search.filter)?));
        let page =
            page.map(|(size, cookie)| RawControl::from(PagedResults { size, cookie: cookie.to_vec() }));
        // As Net::LDAP has it: the base may be an alias, and no other is followed.
        ldap.with_search_options(SearchOptions::new().deref(DerefAliases::Finding));
        if let Some(page) = page {
            ldap.with_controls(page);
        }
        let mut step = self.repeatable("search");
        let replies = self.connection.wait(step, ldap.streaming_search(base, scope, &filter, attributes));
        let mut replies = replies.map_err(|cause| step.failed(cause))?;
        loop {
            let next = self.connection.wait(step, async {
                Ok(match replies.next().await? {
                    Some(reply) if reply.is_ref() || reply.is_intermediate() => None,
                    Some(reply) => Some(Ok(message::entry(SearchEntry::construct(reply)))),
                    None => Some(Err(Outcome::from(replies.finish().await))),
                })
            });
            match next.map_err(|cause| step.failed(cause))? {
                None => continue,
                Some(Ok(entry)) => found(entry)?,
                Some(Err(outcome)) => {
                    self.slowest = self.slowest.max(step.elapsed());
                    return Ok(outcome);
                }
            }
            if search.page.is_some() {
                step = self.repeatable("search");
            }
        }
    }

    /// The one entry with this DN.
    pub fn read(&mut self, dn: &str, attributes: &[&str]) -> Result<Entry> {
        let mut entry = None;
        let outcome = self.search(&Search::entry(dn, attributes), |found| {
            entry = Some(found);
            Ok(())
        })?;
        let missing = || Error::unreachable(format_args!("cannot read {dn:?}: {outcome}"));
        entry.filter(|_| outcome.code == SUCCESS).ok_or_else(missing)
    }

    /// One round trip that needs no rights: any answer will do.
    pub fn ping(&mut self) -> Result<()> {
        if self.has_bound_user {
            // This gives up the last user's rights. A proxy that allows no further bind hangs up before a password.
            let step = self.repeatable("anonymous bind");
            return self.ask(step, async |ldap| ldap.simple_bind("", "").await).map(drop);
        }
        self.search(&Search::entry("", NO_ATTRIBUTES), |_| Ok(())).map(drop)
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
    fn drop(&mut self) {
        self.connection.unbind();
    }
}

//! HTTP requests: one attempt, within the step deadline and the reply limit.

use std::path::Path;
use std::sync::OnceLock;

use libpveauth::realms::directory::job::SYSTEM_ROOTS;
use libpveauth::{Error, Result, limits};
use ureq::config::Config;
pub use ureq::http::{Request, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig, TlsProvider};
use ureq::{Agent, Proxy};

use crate::tls;

/// Hands back a reply of any status. It follows no redirect, so secrets go only where they were sent.
pub struct Client {
    proxy: Option<Proxy>,
    /// Kept apart from plain requests, which need not pay for reading the roots.
    secure: OnceLock<Result<Agent>>,
}

impl Client {
    pub fn new(proxy: Option<&str>) -> Result<Self> {
        // The address may hold a password, so the error does not repeat it.
        let proxy = proxy.map(Proxy::new).transpose();
        let proxy = proxy.map_err(|_| Error::invalid("the HTTP proxy's address is not a valid URL"))?;
        Ok(Self { proxy, secure: OnceLock::new() })
    }

    pub fn get(&self, url: &str) -> Result<Response<Vec<u8>>> {
        let request = Request::get(url).body(Vec::new());
        self.send(request.map_err(|cause| Error::invalid(format_args!("bad URL: {cause}")))?)
    }

    pub fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>> {
        let uri = request.uri();
        // Without the user and the query, which may be secret.
        let port = uri.port().map(|port| format!(":{port}")).unwrap_or_default();
        let scheme = uri.scheme_str().unwrap_or_default();
        let place = format!("{scheme}://{}{port}{}", uri.host().unwrap_or_default(), uri.path());
        let agent = match scheme {
            "https" => self.secure_agent(),
            "http" if self.proxy_is_secure() => self.secure_agent(),
            "http" => Ok(self.agent(Vec::new())),
            _ => Err(Error::invalid("the URL must start with http:// or https://")),
        };
        agent
            .and_then(|agent| exchange(&agent, request).map_err(explain))
            .map_err(|error| error.context(place))
    }

    fn proxy_is_secure(&self) -> bool {
        self.proxy.as_ref().is_some_and(|proxy| proxy.uri().scheme_str() == Some("https"))
    }

    fn secure_agent(&self) -> Result<Agent> {
        let build = || {
            let roots = tls::roots(Path::new(SYSTEM_ROOTS))?;
            Ok(self.agent(roots.iter().map(|der| Certificate::from_der(der).to_owned()).collect()))
        };
        self.secure.get_or_init(build).clone()
    }

    fn agent(&self, roots: Vec<Certificate<'static>>) -> Agent {
        let tls = TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(RootCerts::from(roots));
        Config::builder()
            .tls_config(tls.build())
            .proxy(self.proxy.clone())
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(0)
            .timeout_global(Some(limits::NETWORK_STEP))
            .user_agent(concat!("pveauth/", env!("CARGO_PKG_VERSION")))
            .build()
            .new_agent()
    }
}

fn exchange(agent: &Agent, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, ureq::Error> {
    let response = if request.method() == "GET" { agent.run(request.map(drop)) } else { agent.run(request) };
    let (head, mut body) = response?.into_parts();
    // ureq refuses a body that reaches its limit; ours may be reached but not passed.
    let body = body.with_config().limit(limits::HTTP_REPLY_BYTES as u64 + 1).read_to_vec()?;
    Ok(Response::from_parts(head, body))
}

fn explain(cause: ureq::Error) -> Error {
    Error::unreachable(match cause {
        ureq::Error::Timeout(_) => format!("no answer within {} s", limits::NETWORK_STEP.as_secs()),
        ureq::Error::BodyExceedsLimit(_) => {
            format!("the reply is larger than {} MiB", limits::HTTP_REPLY_BYTES >> 20)
        }
        ureq::Error::Io(cause) => cause.to_string(),
        ureq::Error::NativeTls(cause) => format!("TLS failed: {cause}"),
        // Its text repeats the whole URL.
        ureq::Error::BadUri(_) => "the URL is not valid".to_owned(),
        cause => cause.to_string(),
    })
}

//! The device flow (RFC 8628).

use std::cell::Cell;
use std::convert::Infallible;
use std::os::unix::process::parent_id;
use std::time::{Duration, Instant};
use std::{process, thread};

use libpveauth::realms::openid::jobs::{DeviceGrant, FinishDeviceFlow, Proof, StartDeviceFlow};
use libpveauth::{Error, Result, Secret};
use openidconnect::core::{CoreDeviceAuthorizationResponse, CoreErrorResponseType};
use openidconnect::{AuthType, DeviceCodeErrorResponseType, HttpResponse, RequestTokenError};

use super::claims::prove;
use super::session::{Session, failed, quote};
use crate::job;

const HEARTBEAT: Duration = Duration::from_secs(1);

pub fn start(StartDeviceFlow(provider): StartDeviceFlow) -> Result<Option<DeviceGrant>> {
    const STEP: &str = "starting the device flow";
    let session = Session::discover(provider)?;
    let Some(endpoint) = session.device_endpoint.clone() else { return Ok(None) };
    let client = session.client.clone().set_device_authorization_url(endpoint);
    let provider = &session.provider;

    let mut request = client.exchange_device_code().add_scopes(session.scopes());
    if provider.client_key.is_some() && matches!(client.auth_type(), AuthType::BasicAuth) {
        // Some providers look for the client only in the form.
        request = request.add_extra_param("client_id", &provider.client_id);
    }
    if !provider.acr_values.is_empty() {
        request = request.add_extra_param("acr_values", provider.acr_values.join(" "));
    }
    let reply: CoreDeviceAuthorizationResponse = match request.request(&|request| session.http.send(request))
    {
        Ok(reply) => reply,
        Err(RequestTokenError::ServerResponse(refusal))
            if matches!(
                refusal.error(),
                CoreErrorResponseType::UnauthorizedClient | CoreErrorResponseType::UnsupportedGrantType
            ) =>
        {
            return Ok(None);
        }
        Err(error) => return Err(failed(STEP)(error)),
    };
    Ok(Some(DeviceGrant {
        address: for_display(reply.verification_uri())?,
        address_with_code: reply
            .verification_uri_complete()
            .map(|uri| for_display(uri.secret()))
            .transpose()?,
        user_code: for_display(reply.user_code().secret())?,
        lifetime: reply.expires_in(),
        reply: Secret::new(serde_json::to_vec(&reply).map_err(failed(STEP))?),
    }))
}

fn for_display(text: &str) -> Result<String> {
    if text.is_empty() || quote(text) != text {
        return Err(Error::unreachable("the provider's address or code is not fit to show on a terminal"));
    }
    Ok(text.to_owned())
}

pub fn finish(job: FinishDeviceFlow) -> Result<Proof> {
    const STEP: &str = "waiting for approval";
    let caller = parent_id();
    let session = Session::discover(job.provider)?;
    let grant: CoreDeviceAuthorizationResponse =
        serde_json::from_slice(job.grant.bytes()).map_err(failed(STEP))?;

    // The crate would retry a dead server until the code expires; an empty reply makes it stop.
    let outage = Cell::new(None);
    let send = |request| {
        Ok::<_, Infallible>(session.http.send(request).unwrap_or_else(|error| {
            outage.set(Some(error));
            HttpResponse::default()
        }))
    };
    let deadline = Instant::now() + job.patience;
    let pause =
        |interval: Duration| wait(interval.min(deadline.saturating_duration_since(Instant::now())), caller);
    let request = session.client.exchange_device_access_token(&grant).map_err(failed(STEP))?;
    let reply = request.request(&send, pause, Some(job.patience));
    if let Some(error) = outage.take() {
        return Err(error.context(STEP));
    }

    let refused = |reason: &str| Ok(Proof::Refused(reason.into()));
    match reply {
        Ok(tokens) => prove(&session, &tokens, None),
        Err(RequestTokenError::ServerResponse(refusal)) => match refusal.error() {
            DeviceCodeErrorResponseType::AccessDenied => refused("the login was denied at the provider"),
            DeviceCodeErrorResponseType::ExpiredToken => refused("the code expired before it was approved"),
            _ => Err(Error::unreachable(format_args!("{STEP}: {}", quote(&refusal.to_string())))),
        },
        Err(error) => Err(failed(STEP)(error)),
    }
}

/// Sleeps at least one heartbeat. sshd kills our caller when its client leaves, and polling must end then.
fn wait(interval: Duration, caller: u32) {
    let until = Instant::now() + interval;
    loop {
        job::progress("waiting for approval");
        thread::sleep(HEARTBEAT);
        if parent_id() != caller {
            process::exit(1);
        }
        if Instant::now() >= until {
            return;
        }
    }
}

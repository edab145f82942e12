//! OpenID Connect: the device flow and the browser flow, each ending in a checked ID token.

mod browser;
mod claims;
mod device;
mod session;

use libpveauth::Result;
use libpveauth::realms::openid::jobs::{
    Abilities, FinishBrowserFlow, FinishDeviceFlow, Probe, StartBrowserFlow, StartDeviceFlow,
};

use crate::job::{Handler, handler};
use session::Session;

pub const JOBS: &[Handler] = &[
    handler!(Probe, probe),
    handler!(StartDeviceFlow, device::start),
    handler!(FinishDeviceFlow, device::finish),
    handler!(StartBrowserFlow, browser::start),
    handler!(FinishBrowserFlow, browser::finish),
];

fn probe(Probe(provider): Probe) -> Result<Abilities> {
    Ok(Abilities { device_flow: Session::discover(provider)?.device_endpoint.is_some() })
}

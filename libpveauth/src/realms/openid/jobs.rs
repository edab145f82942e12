//! What the helper is asked to do with an OpenID provider.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::Secret;
use crate::helper::Job;

/// A provider, and the client that we are to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Provider {
    pub issuer_url: String,
    pub client_id: String,
    pub client_key: Option<Secret>,
    /// Besides `openid`.
    pub scopes: Vec<String>,
    pub prompt: Option<String>,
    pub acr_values: Vec<String>,
    /// Who else an ID token may be addressed to.
    pub audiences: Vec<String>,
    pub query_userinfo: bool,
    pub proxy: Option<String>,
}

pub type Claims = Map<String, Value>;

/// How a flow ended, when the provider could be asked.
#[derive(Debug, Serialize, Deserialize)]
pub enum Proof {
    /// The claims of a checked ID token, filled up from the userinfo endpoint.
    Given(Claims),
    /// With the reason: denied, expired, or a token that failed a check.
    Refused(String),
}

/// Fetches the discovery document and the signing keys.
#[derive(Serialize, Deserialize)]
pub struct Probe(pub Provider);

#[derive(Debug, Serialize, Deserialize)]
pub struct Abilities {
    pub device_flow: bool,
}

impl Job for Probe {
    const NAME: &'static str = "openid-probe";
    type Reply = Abilities;
}

#[derive(Serialize, Deserialize)]
pub struct StartDeviceFlow(pub Provider);

/// What a person needs to approve a login from another device. The texts hold no control characters.
#[derive(Debug, Serialize, Deserialize)]
pub struct DeviceGrant {
    pub address: String,
    pub address_with_code: Option<String>,
    pub user_code: String,
    pub lifetime: Duration,
    /// The provider's whole reply, with the code that redeems the grant.
    pub reply: Secret,
}

impl Job for StartDeviceFlow {
    const NAME: &'static str = "openid-device-start";
    /// `None` if the provider does not offer the device flow to this client.
    type Reply = Option<DeviceGrant>;
}

/// Polls until the person has decided, with a sign of life each second.
#[derive(Serialize, Deserialize)]
pub struct FinishDeviceFlow {
    pub provider: Provider,
    pub grant: Secret,
    pub patience: Duration,
}

impl Job for FinishDeviceFlow {
    const NAME: &'static str = "openid-device-finish";
    type Reply = Proof;
}

#[derive(Serialize, Deserialize)]
pub struct StartBrowserFlow {
    pub provider: Provider,
    pub redirect_url: String,
}

/// An authorization request, and the values that tie the provider's answer to it.
#[derive(Debug, Serialize, Deserialize)]
pub struct BrowserRequest {
    pub url: String,
    pub redirect_url: String,
    pub state: Secret,
    pub nonce: Secret,
    pub pkce_verifier: Secret,
}

impl Job for StartBrowserFlow {
    const NAME: &'static str = "openid-browser-start";
    type Reply = BrowserRequest;
}

#[derive(Serialize, Deserialize)]
pub struct FinishBrowserFlow {
    pub provider: Provider,
    pub request: BrowserRequest,
    /// The address that the browser came back to, or only its query.
    pub callback: Secret,
}

impl Job for FinishBrowserFlow {
    const NAME: &'static str = "openid-browser-finish";
    type Reply = Proof;
}

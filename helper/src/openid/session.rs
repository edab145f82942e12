//! Discovery, and what every exchange with a provider shares.

use std::error::Error as StdError;
use std::iter;

use libpveauth::realms::openid::jobs::Provider;
use libpveauth::{Error, Result, Secret};
use openidconnect::core::{
    CoreAuthDisplay, CoreClaimName, CoreClaimType, CoreClient, CoreClientAuthMethod, CoreGrantType,
    CoreJsonWebKey, CoreJweContentEncryptionAlgorithm, CoreJweKeyManagementAlgorithm, CoreResponseMode,
    CoreResponseType, CoreSubjectIdentifierType,
};
use openidconnect::{
    AdditionalProviderMetadata, AuthType, ClientId, ClientSecret, DeviceAuthorizationUrl, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, IssuerUrl, ProviderMetadata, Scope,
};
use serde::{Deserialize, Serialize};

use crate::http;

/// A provider's own words are cut to this many characters.
const QUOTE_CHARS: usize = 400;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct DeviceMetadata {
    device_authorization_endpoint: Option<DeviceAuthorizationUrl>,
}

impl AdditionalProviderMetadata for DeviceMetadata {}

type Metadata = ProviderMetadata<
    DeviceMetadata,
    CoreAuthDisplay,
    CoreClientAuthMethod,
    CoreClaimName,
    CoreClaimType,
    CoreGrantType,
    CoreJweContentEncryptionAlgorithm,
    CoreJweKeyManagementAlgorithm,
    CoreJsonWebKey,
    CoreResponseMode,
    CoreResponseType,
    CoreSubjectIdentifierType,
>;

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

pub struct Session {
    pub provider: Provider,
    pub client: Client,
    pub device_endpoint: Option<DeviceAuthorizationUrl>,
    pub http: http::Client,
}

impl Session {
    pub fn discover(provider: Provider) -> Result<Self> {
        let issuer = IssuerUrl::new(provider.issuer_url.clone())
            .map_err(|cause| Error::invalid(format_args!("issuer-url '{}': {cause}", provider.issuer_url)))?;
        let http = http::Client::new(provider.proxy.as_deref())?;
        let metadata = Metadata::discover(&issuer, &|request| http.send(request))
            .map_err(failed(&format!("discovery at {}", provider.issuer_url)))?;

        let device_endpoint = metadata.additional_metadata().device_authorization_endpoint.clone();
        let auth_type = match metadata.token_endpoint_auth_methods_supported() {
            Some(methods)
                if methods.contains(&CoreClientAuthMethod::ClientSecretPost)
                    && !methods.contains(&CoreClientAuthMethod::ClientSecretBasic) =>
            {
                AuthType::RequestBody
            }
            _ => AuthType::BasicAuth,
        };
        let id = ClientId::new(provider.client_id.clone());
        let key = provider.client_key.as_ref().map(|key| ClientSecret::new(text(key)));
        let client = CoreClient::from_provider_metadata(metadata, id, key).set_auth_type(auth_type);
        Ok(Self { provider, client, device_endpoint, http })
    }

    pub fn scopes(&self) -> impl Iterator<Item = Scope> {
        self.provider.scopes.iter().cloned().map(Scope::new)
    }
}

/// The OpenID crate takes secrets as plain strings. They end with this short-lived process.
pub fn text(secret: &Secret) -> String {
    String::from_utf8_lossy(secret.bytes()).into_owned()
}

/// Reports that `step` got no usable answer.
pub fn failed<E: StdError + 'static>(step: &str) -> impl Fn(E) -> Error {
    move |error| Error::unreachable(format_args!("{step}: {}", causes(&error)))
}

/// An error with all that led to it; the crate's outermost message rarely names the cause.
pub fn causes(error: &(dyn StdError + 'static)) -> String {
    let chain: Vec<_> =
        iter::successors(Some(error), |&link| link.source()).map(ToString::to_string).collect();
    quote(&chain.join(": "))
}

/// Makes text from a provider fit for a log line or a terminal.
pub fn quote(text: &str) -> String {
    text.chars().take(QUOTE_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

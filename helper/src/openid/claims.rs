//! From a provider's tokens to claims that can be believed.

use std::time::SystemTime;

use libpveauth::realms::openid::jobs::{Claims, Proof};
use libpveauth::{Result, limits};
use openidconnect::core::{
    CoreGenderClaim, CoreIdTokenVerifier, CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm,
};
use openidconnect::{
    AccessToken, AccessTokenHash, AdditionalClaims, ClientId, ClientSecret, IdToken, IdTokenClaims, Nonce,
    NonceVerifier,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::reply::{Reply, quote};
use super::session::{Session, causes, failed, text};
use super::userinfo;

/// A realm can name any claim, so none may be dropped.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OtherClaims {
    #[serde(flatten)]
    all: Claims,
}

impl AdditionalClaims for OtherClaims {}

type Token =
    IdToken<OtherClaims, CoreGenderClaim, CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm>;
type TokenClaims = IdTokenClaims<OtherClaims, CoreGenderClaim>;

/// Checks the ID token and adds what only the userinfo endpoint knows. The device flow has no `nonce`.
pub fn prove(session: &Session, tokens: &Reply, nonce: Option<&Nonce>) -> Result<Proof> {
    let access_token = tokens.text("access_token").unwrap_or_default();
    let token_claims = match check_id_token(session, tokens.text("id_token"), access_token, nonce) {
        Ok(claims) => claims,
        Err(reason) => return Ok(Proof::Refused(format!("the ID token is not valid: {}", quote(&reason)))),
    };
    let mut claims = Claims::new();
    if let Some(url) = session.discovery.text("userinfo_endpoint").filter(|_| session.provider.query_userinfo)
    {
        let fetched = userinfo::fetch(session, url, access_token, token_claims.subject());
        match fetched.map_err(|error| error.context("userinfo (query-userinfo 0 turns it off)"))? {
            Ok(more) => claims = more,
            Err(reason) => return Ok(Proof::Refused(format!("the userinfo is not valid: {reason}"))),
        }
    }
    // Where both have a claim, the signed one counts.
    claims.extend(by_name(&token_claims)?.into_iter().filter(|(_, value)| !value.is_null()));
    Ok(Proof::Given(claims))
}

fn verifier(session: &Session) -> CoreIdTokenVerifier<'_> {
    let provider = &session.provider;
    let (id, issuer, keys) =
        (ClientId::new(provider.client_id.clone()), session.issuer.clone(), session.keys.clone());
    let verifier = match &provider.client_key {
        Some(key) => {
            CoreIdTokenVerifier::new_confidential_client(id, ClientSecret::new(text(key)), issuer, keys)
        }
        None => CoreIdTokenVerifier::new_public_client(id, issuer, keys),
    };
    let verifier = verifier.set_other_audience_verifier_fn(|audience| provider.audiences.contains(audience));
    let listed = session.discovery.list("id_token_signing_alg_values_supported");
    // Without a list, the crate takes RS256 alone. It never takes `none`.
    if listed.is_empty() {
        return verifier;
    }
    verifier.set_allowed_algs(listed.into_iter().filter_map(|name| serde_json::from_value(name.into()).ok()))
}

fn check_id_token(
    session: &Session,
    token: Option<&str>,
    access_token: &str,
    nonce: Option<&Nonce>,
) -> Result<TokenClaims, String> {
    let (provider, verifier) = (&session.provider, verifier(session));
    let token: Token = token.ok_or("the provider sent none")?.parse().map_err(|cause| causes(&cause))?;
    let check_nonce = |found: Option<&Nonce>| nonce.map_or(Ok(()), |sent| sent.verify(found));
    let claims = token.claims(&verifier, check_nonce).map_err(|cause| causes(&cause))?;

    // The crate leaves the remaining checks to its caller.
    if let Some(party) = claims.authorized_party().filter(|party| ***party != provider.client_id) {
        return Err(format!("it was issued to the client '{}'", **party));
    }
    let not_before = claims.additional_claims().all.get("nbf").and_then(Value::as_f64).unwrap_or(0.0);
    let latest_start = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + limits::OPENID_CLOCK_SKEW;
    if not_before.max(claims.issue_time().timestamp() as f64) > latest_start.as_secs_f64() {
        return Err("it dates from the future; check the clocks".into());
    }
    if let Some(level) = claims.auth_context_ref()
        && !provider.acr_values.is_empty()
        && !provider.acr_values.contains(level)
    {
        return Err(format!("its acr '{}' is not among the realm's acr-values", **level));
    }
    // A token signed with the client's key has no entry in the provider's key set to hash with.
    if let (Some(expected), Ok(algorithm), Ok(key)) =
        (claims.access_token_hash(), token.signing_alg(), token.signing_key(&verifier))
        && AccessTokenHash::from_token(&AccessToken::new(access_token.into()), algorithm, key)
            .is_ok_and(|hash| hash != *expected)
    {
        return Err("it belongs to another access token".into());
    }
    Ok(claims.clone())
}

pub fn by_name(claims: &impl Serialize) -> Result<Claims> {
    serde_json::to_value(claims).and_then(serde_json::from_value).map_err(failed("reading the claims"))
}

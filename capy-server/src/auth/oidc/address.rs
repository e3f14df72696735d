//! Decides which address the provider's tokens prove.

use capy_core::Email;
use capy_core::wire::Credential;
use openidconnect::core::{CoreIdTokenVerifier, CoreJsonWebKeySet};
use openidconnect::{ClientId, ClientSecret};
use serde::Deserialize;
use serde_json::Value;

use super::request::failed;
use super::{Settings, userinfo};
use crate::auth::id_token::{self, Claims, Discovery};
use crate::auth::sso::{SsoError, SsoResult};
use crate::model::policy::AddressPattern;
use crate::outside;

/// Entra ID's claim that the account's tenant owns the address's domain.
const ENTRA_OWNS_DOMAIN: &str = "xms_edov";

/// What the provider gives once the person has confirmed the login.
#[derive(Deserialize)]
pub(super) struct Tokens {
    access_token: Credential,
    id_token: Option<Credential>,
    pub(super) refresh_token: Option<Credential>,
}

/// The verified address in the ID token, or in the userinfo if the token says too little.
pub(super) async fn verified_address(
    settings: &Settings,
    discovery: &Discovery,
    tokens: &Tokens,
    nonce: Option<&str>,
) -> SsoResult<Email> {
    let Some(token) = &tokens.id_token else {
        return Err(failed("the provider gave no ID token"));
    };
    let keys = signing_keys(discovery).await?;
    let claims = verify_id_token(settings, discovery, keys.clone(), token)?;
    if nonce.is_some() && claims.get("nonce").and_then(Value::as_str) != nonce {
        return Err(failed("the ID token was issued for another login"));
    }
    let address = believed_address(&claims, &settings.trusted_domains);

    let token_says_enough = claims.contains_key("email") && is_verified(&claims).is_some();
    if address.is_err()
        && !token_says_enough
        && let Some(url) = &discovery.userinfo_endpoint
    {
        let userinfo = userinfo::fetch(settings, &keys, url, &tokens.access_token).await?;
        if userinfo.get("sub") != claims.get("sub") {
            return Err(failed("the userinfo is of someone else than the ID token"));
        }
        return believed_address(&userinfo, &settings.trusted_domains);
    }
    address
}

/// The provider's code is already spent, so after a failure the person would have to start again.
/// The keys get a second try to spare them that.
async fn signing_keys(discovery: &Discovery) -> SsoResult<CoreJsonWebKeySet> {
    match outside::get(&discovery.jwks_uri).await {
        Ok(keys) => Ok(keys),
        Err(_) => outside::get(&discovery.jwks_uri).await.map_err(failed),
    }
}

/// Checks that the provider issued `token` to this client, and gives its claims.
fn verify_id_token(
    settings: &Settings,
    discovery: &Discovery,
    keys: CoreJsonWebKeySet,
    token: &Credential,
) -> SsoResult<Claims> {
    let client = ClientId::new(settings.client_id.clone());
    let issuer = settings.issuer.clone();
    let verifier = match &settings.client_secret {
        Some(secret) => {
            let secret = ClientSecret::new(secret.to_string());
            CoreIdTokenVerifier::new_confidential_client(client, secret, issuer, keys)
        }
        None => CoreIdTokenVerifier::new_public_client(client, issuer, keys),
    };
    let verifier = verifier.set_allowed_algs(discovery.algorithms());
    let claims = id_token::verify(token.expose(), verifier).map_err(failed)?;

    // Zitadel names every client of a project as an audience, and the one that asked in `azp`.
    let audiences = claims.get("aud").and_then(Value::as_array);
    let is_shared = audiences.is_some_and(|audiences| audiences.len() > 1);
    let is_for_this_client = claims
        .get("azp")
        .is_some_and(|party| *party == settings.client_id);
    if is_shared && !is_for_this_client {
        return Err(failed(
            "the ID token has several audiences, and was not issued to this client",
        ));
    }
    Ok(claims)
}

/// The address in `claims`, if the provider has verified it or the operator trusts its domain.
fn believed_address(claims: &Claims, trusted_domains: &[AddressPattern]) -> SsoResult<Email> {
    let denied = |why| SsoError::Denied(why, None);
    let Some(text) = claims.get("email").and_then(Value::as_str) else {
        return Err(denied(
            "the provider gave no address; its operator must release the `email` claim",
        ));
    };
    // Parsing puts an address in lower case. That turns the Kelvin sign into `k`, which would make
    // this somebody else's address.
    let keeps_its_letters = text.to_lowercase() == text.to_ascii_lowercase();
    let email: Email = match text.parse() {
        Ok(email) if keeps_its_letters => email,
        _ => return Err(denied("your address at the provider cannot be used here")),
    };
    if is_verified(claims) == Some(true) {
        return Ok(email);
    }

    let is_trusted = trusted_domains.iter().any(|domain| domain.matches(&email));
    // If Entra ID says that the tenant does not own the domain, trust in that domain proves nothing.
    let is_foreign_domain = flag(claims, ENTRA_OWNS_DOMAIN) == Some(false);
    if is_trusted && !is_foreign_domain {
        Ok(email)
    } else {
        Err(denied("the provider has not verified your address"))
    }
}

/// Whether the provider calls the address verified, or `None` if it does not say.
fn is_verified(claims: &Claims) -> Option<bool> {
    flag(claims, "email_verified").or_else(|| flag(claims, ENTRA_OWNS_DOMAIN))
}

/// A claim that means yes or no, written as a boolean, a number or a string.
fn flag(claims: &Claims, name: &str) -> Option<bool> {
    let value = claims.get(name).filter(|value| !value.is_null())?;
    Some(*value == true || *value == 1 || matches!(value.as_str(), Some("true" | "True" | "1")))
}

//! Finds an OpenID Connect issuer's endpoints, and checks the ID tokens that it signs.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use openidconnect::core::{CoreIdToken, CoreIdTokenVerifier, CoreJwsSigningAlgorithm as Algorithm};
use openidconnect::{ClaimsVerificationError, IssuerUrl, Nonce};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::outside;

pub(super) type Claims = Map<String, Value>;

/// The signing algorithms that need no secret shared with the issuer.
pub(super) const PUBLIC_KEY_ALGORITHMS: [Algorithm; 9] = [
    Algorithm::RsaSsaPkcs1V15Sha256,
    Algorithm::RsaSsaPkcs1V15Sha384,
    Algorithm::RsaSsaPkcs1V15Sha512,
    Algorithm::RsaSsaPssSha256,
    Algorithm::RsaSsaPssSha384,
    Algorithm::RsaSsaPssSha512,
    Algorithm::EcdsaP256Sha256,
    Algorithm::EcdsaP384Sha384,
    Algorithm::EdDsa,
];

/// An issuer's discovery document. A pipeline's issuer has no endpoint but that of its keys.
#[derive(Clone, Deserialize)]
pub(super) struct Discovery {
    issuer: String,
    pub(super) jwks_uri: String,
    pub(super) authorization_endpoint: Option<String>,
    pub(super) device_authorization_endpoint: Option<String>,
    pub(super) token_endpoint: Option<String>,
    pub(super) userinfo_endpoint: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    scopes_supported: Option<Vec<String>>,
    /// Only Entra ID has this field.
    cloud_instance_name: Option<Value>,
    #[serde(default)]
    id_token_signing_alg_values_supported: Vec<Value>,
}

impl Discovery {
    /// The issuer's signing algorithms that can be checked here. `none` is left out, or a token
    /// with no signature would pass.
    pub(super) fn algorithms(&self) -> Vec<Algorithm> {
        self.id_token_signing_alg_values_supported
            .iter()
            .filter_map(|name| Algorithm::deserialize(name).ok())
            .filter(|algorithm| *algorithm != Algorithm::None)
            .collect()
    }

    /// Whether a client may send its secret by `method`. An issuer with no list may allow any.
    pub(super) fn allows_auth_method(&self, method: &str) -> bool {
        allows(
            self.token_endpoint_auth_methods_supported.as_deref(),
            method,
        )
    }

    pub(super) fn allows_scope(&self, scope: &str) -> bool {
        allows(self.scopes_supported.as_deref(), scope)
    }

    pub(super) fn is_entra(&self) -> bool {
        self.cloud_instance_name.is_some()
    }
}

fn allows(list: Option<&[String]>, wanted: &str) -> bool {
    list.is_none_or(|list| list.iter().any(|listed| listed == wanted))
}

pub(super) async fn discover(issuer: &IssuerUrl) -> Result<Discovery, String> {
    let url = format!(
        "{}/.well-known/openid-configuration",
        issuer.trim_end_matches('/')
    );
    let discovery: Discovery = outside::get(&url).await?;
    if discovery.issuer != **issuer {
        return Err(format!(
            "{url} names the issuer {}; give exactly that",
            discovery.issuer
        ));
    }
    Ok(discovery)
}

/// A token's header, which nothing has checked.
pub(super) fn unverified_header(token: &str) -> Option<Claims> {
    decode_part(token.split('.').next()?)
}

/// A token's claims, which nothing has checked.
pub(super) fn unverified_claims(token: &str) -> Option<Claims> {
    decode_part(token.split('.').nth(1)?)
}

fn decode_part(part: &str) -> Option<Claims> {
    let json = BASE64_URL_SAFE_NO_PAD.decode(part).ok()?;
    serde_json::from_slice(&json).ok()
}

/// Checks the signature, the issuer, the expiry, and that the verifier's audience is among the token's.
pub(super) fn verify(
    token: &str,
    verifier: CoreIdTokenVerifier<'_>,
) -> Result<Claims, ClaimsVerificationError> {
    let malformed = || ClaimsVerificationError::Other("the ID token is malformed".into());
    let parsed: CoreIdToken = token.parse().map_err(|_| malformed())?;
    let verifier = verifier.set_other_audience_verifier_fn(|_| true);
    // Only a login in a browser has a nonce, and its caller checks that.
    let accept_any_nonce = |_: Option<&Nonce>| Ok(());
    parsed.claims(&verifier, accept_any_nonce)?;
    // The library keeps only the standard claims, so all of them are read from the checked token.
    unverified_claims(token).ok_or_else(malformed)
}

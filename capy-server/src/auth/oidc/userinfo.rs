//! Fetches the provider's userinfo, and checks its signature if it has one.

use axum::http::{Request, StatusCode};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use capy_core::wire::Credential;
use openidconnect::JsonWebKey;
use openidconnect::core::{
    CoreJsonWebKey, CoreJsonWebKeySet, CoreJwsSigningAlgorithm as Algorithm,
};
use serde::Deserialize;
use serde_json::Value;
use zeroize::Zeroizing;

use super::Settings;
use super::request::{ask_with, failed};
use crate::auth::id_token::{self, Claims, PUBLIC_KEY_ALGORITHMS};
use crate::auth::sso::SsoResult;
use crate::model::clock::now;
use crate::outside::{self, Bytes};

enum Reply {
    Plain(Claims),
    /// A token, and its claims, which nothing has checked yet.
    Signed(String, Claims),
}

fn parse(body: &[u8]) -> Option<Reply> {
    if let Ok(claims) = serde_json::from_slice(body) {
        return Some(Reply::Plain(claims));
    }
    let token = std::str::from_utf8(body).ok()?.trim();
    let claims = id_token::unverified_claims(token)?;
    Some(Reply::Signed(token.to_owned(), claims))
}

fn request_for(url: &str, access_token: &Credential) -> axum::http::Result<Request<Bytes>> {
    let bearer = Zeroizing::new(["Bearer ", access_token.expose()].concat());
    Request::get(url)
        .header("authorization", bearer.as_str())
        .body(Bytes::default())
}

/// Whether the provider describes the token's owner, or else turns the token away.
pub(super) async fn knows_owner(url: &str, access_token: &Credential) -> Result<bool, String> {
    let request = request_for(url, access_token).map_err(|error| error.to_string())?;
    match outside::send(outside::client(url)?, request).await? {
        (StatusCode::OK, _) => Ok(true),
        (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => Ok(false),
        (status, _) => Err(format!("{url} answered {status}")),
    }
}

pub(super) async fn fetch(
    settings: &Settings,
    keys: &CoreJsonWebKeySet,
    url: &str,
    access_token: &Credential,
) -> SsoResult<Claims> {
    let request = request_for(url, access_token);
    let (token, claims) = match ask_with(
        url,
        request,
        &[access_token.expose()],
        outside::TIMEOUT,
        parse,
    )
    .await?
    {
        Reply::Plain(claims) => return Ok(claims),
        Reply::Signed(token, claims) => (token, claims),
    };
    if !is_signed_by_provider(settings, keys, &token) {
        return Err(failed("the userinfo's signature is not the provider's"));
    }
    if !is_meant_for_this_client(settings, &claims) {
        return Err(failed(
            "the signed userinfo has expired, or names another issuer or client",
        ));
    }
    Ok(claims)
}

/// The library's verifier for userinfo takes only RS256, so each key is asked directly. A key
/// refuses an algorithm that is not of its type, and `none`.
fn is_signed_by_provider(settings: &Settings, keys: &CoreJsonWebKeySet, token: &str) -> bool {
    let Some((algorithm, message, signature)) = split(token) else {
        return false;
    };
    let verifies = |key: &CoreJsonWebKey| {
        key.verify_signature(&algorithm, message.as_bytes(), &signature)
            .is_ok()
    };
    if PUBLIC_KEY_ALGORITHMS.contains(&algorithm) {
        return keys.keys().iter().any(verifies);
    }
    match &settings.client_secret {
        Some(secret) => verifies(&CoreJsonWebKey::new_symmetric(secret.as_bytes().to_vec())),
        None => false,
    }
}

/// A token's algorithm, the text that is signed, and the signature.
fn split(token: &str) -> Option<(Algorithm, &str, Vec<u8>)> {
    let header = id_token::unverified_header(token)?;
    let algorithm = Algorithm::deserialize(header.get("alg")?).ok()?;
    let (message, signature) = token.rsplit_once('.')?;
    let signature = BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?;
    Some((algorithm, message, signature))
}

/// The first edition of the standard lets a provider leave these claims out.
fn is_meant_for_this_client(settings: &Settings, claims: &Claims) -> bool {
    let client = Value::from(settings.client_id.as_str());
    let has_audience = match claims.get("aud") {
        Some(Value::Array(audiences)) => audiences.contains(&client),
        Some(audience) => *audience == client,
        None => true,
    };
    let has_issuer = claims
        .get("iss")
        .is_none_or(|issuer| *issuer == *settings.issuer);
    let expires = claims.get("exp").and_then(Value::as_i64);
    has_audience && has_issuer && expires.is_none_or(|expires| expires > now())
}

//! Sends one request to the identity provider, and sorts its failures without repeating a secret.

use std::time::Duration;

use axum::http::{Request, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::auth::id_token::Claims;
use crate::auth::sso::SsoError;
use crate::model::text::blank_control;
use crate::outside::{self, Bytes};

const MAX_REASON_CHARS: usize = 200;

/// Why a request to the provider gave nothing.
pub(super) enum Failure {
    /// The provider answered with an OAuth error.
    Refused {
        status: StatusCode,
        code: String,
        /// The code and its description, made safe to show and to log.
        words: String,
    },
    /// The provider is down or cannot be reached, so a later request may work.
    Unavailable(String),
    /// The request cannot be made, or the reply is not one that OAuth defines.
    Broken(String),
}

fn log(cause: impl std::fmt::Display) {
    tracing::error!(cause = blank_control(cause), "single sign-on failed");
}

/// Logs the cause, and gives an error that does not repeat it to the caller.
pub(super) fn failed(cause: impl std::fmt::Display) -> SsoError {
    log(cause);
    SsoError::Failed(None)
}

impl From<Failure> for SsoError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unavailable(cause) | Failure::Broken(cause) => failed(cause),
            Failure::Refused { words, .. } => {
                log(&words);
                Self::Failed(Some(words))
            }
        }
    }
}

/// Sends `request`, and parses the reply. `secrets` are those that the request holds.
///
/// A reply may hold tokens, or quote the request. So a failure repeats only OAuth's two fields for
/// an error, with the `secrets` taken out.
pub(super) async fn ask<T: DeserializeOwned>(
    url: &str,
    request: axum::http::Result<Request<Bytes>>,
    secrets: &[&str],
    timeout: Duration,
) -> Result<T, Failure> {
    ask_with(url, request, secrets, timeout, |body| {
        serde_json::from_slice(body).ok()
    })
    .await
}

/// Like [`ask`], for a reply that need not be JSON.
pub(super) async fn ask_with<T>(
    url: &str,
    request: axum::http::Result<Request<Bytes>>,
    secrets: &[&str],
    timeout: Duration,
    parse_answer: fn(&[u8]) -> Option<T>,
) -> Result<T, Failure> {
    let http = outside::client_waiting(url, timeout).map_err(Failure::Broken)?;
    let request = request.map_err(|error| Failure::Broken(error.to_string()))?;
    let (status, body) = outside::send(http, request)
        .await
        .map_err(Failure::Unavailable)?;
    if status == StatusCode::OK
        && let Some(answer) = parse_answer(&body)
    {
        return Ok(answer);
    }

    let answered = format!("{url} answered {status}");
    if status.is_server_error() {
        return Err(Failure::Unavailable(answered));
    }
    if let Some(refusal) = parse_refusal(status, &body, secrets) {
        return Err(refusal);
    }
    if status == StatusCode::TOO_MANY_REQUESTS {
        return Err(Failure::Unavailable(answered));
    }
    Err(Failure::Broken(format!(
        "{answered}, with a body that OAuth does not define"
    )))
}

fn parse_refusal(status: StatusCode, body: &[u8], secrets: &[&str]) -> Option<Failure> {
    let fields: Claims = serde_json::from_slice(body).ok()?;
    let field = |name| fields.get(name).and_then(Value::as_str);
    // Google reports a spent quota in `error_code`.
    let code = field("error").or(field("error_code"))?;
    let mut words = match field("error_description") {
        Some(description) => format!("{code}: {description}"),
        None => code.to_owned(),
    };
    for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
        words = words.replace(secret, "…");
    }
    let words = blank_control(words);
    Some(Failure::Refused {
        status,
        code: code.into(),
        words: words.chars().take(MAX_REASON_CHARS).collect(),
    })
}

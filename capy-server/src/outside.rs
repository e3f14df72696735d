//! The server's own HTTP calls, to Transit and to identity providers.

use std::time::Duration;

use axum::http::{Request, StatusCode};
use capy_client::{Http, Trust};
use zeroize::Zeroizing;

use crate::model::stall::excused;

pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

/// Kubernetes answers 406 unless a request accepts the very type that it has: the first for its
/// discovery document, and the second for its keys.
const DOCUMENT_TYPES: &str = "application/json, application/jwk-set+json";

/// A body that may hold a secret.
pub(crate) type Bytes = Zeroizing<Vec<u8>>;

pub(crate) fn explain(error: capy_client::Error) -> String {
    format!("{}; {}", error.cause, error.help)
}

/// A client for an identity provider at `url`, which must be HTTPS, or HTTP on loopback. It follows no
/// redirects. Making one sends nothing, so this also serves to check a URL.
pub(crate) fn client(url: &str) -> Result<Http, String> {
    client_waiting(url, TIMEOUT)
}

/// Like [`client`], with a timeout of its own.
pub(crate) fn client_waiting(url: &str, timeout: Duration) -> Result<Http, String> {
    Http::new(url, timeout, Trust::AlsoSystem).map_err(explain)
}

/// Like [`client`], for a service that is sent the wrap key. If `CAPY_CA_FILE` is set, only its CAs count.
pub(crate) fn pinned_client(url: &str) -> Result<Http, String> {
    Http::new(url, TIMEOUT, Trust::Pinned).map_err(explain)
}

/// Sends `request` on a thread that may block, and gives the reply's status and body.
pub(crate) async fn send(
    http: Http,
    request: Request<Bytes>,
) -> Result<(StatusCode, Bytes), String> {
    let send = move || {
        let (parts, body) = request.into_parts();
        let reply = http
            .send(&Request::from_parts(parts, &body[..]))
            .map_err(explain)?;
        Ok((reply.status(), Zeroizing::new(reply.into_body())))
    };
    excused(tokio::task::spawn_blocking(send))
        .await
        .map_err(|error| error.to_string())?
}

/// Fetches a public JSON document.
pub(crate) async fn get<T: serde::de::DeserializeOwned>(url: &str) -> Result<T, String> {
    let http = client(url)?;
    let request = Request::get(url)
        .header("accept", DOCUMENT_TYPES)
        .body(Bytes::default())
        .map_err(|_| format!("{url} is not a URL"))?;
    let (status, body) = send(http, request).await?;
    if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
        return Err(format!(
            "{url} answered {status}; it must be readable without a login, which on Kubernetes takes anonymous requests, and the role system:service-account-issuer-discovery for the group system:unauthenticated"
        ));
    }
    if status != StatusCode::OK {
        return Err(format!("{url} answered {status}"));
    }
    serde_json::from_slice(&body)
        .map_err(|error| format!("{url} is not what it should be: {error}"))
}

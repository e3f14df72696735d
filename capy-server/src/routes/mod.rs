//! The route table.

mod history;
mod keys;
mod sessions;

use std::time::Instant;

use axum::Router;
use axum::extract::{DefaultBodyLimit, MatchedPath, Request};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};
use capy_core::MAX_FILE_BYTES;
use capy_core::wire::Reason;

use crate::Service;
use crate::refusal::Refused;

const MAX_JSON_BYTES: usize = 1 << 20;

pub(crate) fn router(service: Service) -> Router {
    let blob =
        get(history::blob).put(history::put_blob).layer(DefaultBodyLimit::max(MAX_FILE_BYTES));
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/login", post(sessions::login))
        .route("/session", get(sessions::account).delete(sessions::logout))
        .route("/orgs", post(keys::create_org))
        .route("/orgs/{org}/devices", get(keys::devices))
        .route("/orgs/{org}/wrap", post(keys::wrap))
        .route("/orgs/{org}/co-decrypt", post(keys::co_decrypt))
        .route("/orgs/{org}/blobs/{blob}", blob)
        .route("/orgs/{org}/revisions", post(history::push))
        .route("/orgs/{org}/projects/{project}/heads", get(history::heads))
        .route(
            "/orgs/{org}/projects/{project}/environments/{env}/revisions",
            get(history::revisions),
        )
        .fallback(async || Refused(Reason::NotFound, "there is no such route"))
        .layer(DefaultBodyLimit::max(MAX_JSON_BYTES))
        .layer(middleware::from_fn(log))
        .with_state(service)
}

/// Logs the route's pattern, and so nothing that the caller chose.
async fn log(request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().cloned();
    let (method, start) = (request.method().clone(), Instant::now());
    let response = next.run(request).await;
    tracing::info!(
        %method,
        route = route.as_ref().map_or("none", MatchedPath::as_str),
        status = response.status().as_u16(),
        micros = start.elapsed().as_micros(),
    );
    response
}

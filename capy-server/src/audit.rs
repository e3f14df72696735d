//! Records who did what in an org, and what they were refused.

use std::sync::{Arc, Mutex, PoisonError};

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use capy_core::{Email, OrgId};

use crate::Service;
use crate::refusal::Refused;

/// The action of a route that only reads. It is recorded only when it is refused.
pub(crate) const READ: &str = "read";

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) who: Option<(OrgId, Email)>,
    pub(crate) action: &'static str,
    pub(crate) target: String,
}

/// One request's entry, which the extractors and the handler fill in.
#[derive(Clone)]
pub(crate) struct Trail(Arc<Mutex<Entry>>);

impl Trail {
    fn edit<T>(&self, edit: impl FnOnce(&mut Entry) -> T) -> T {
        edit(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(crate) fn by(&self, org: &OrgId, email: &Email) {
        self.edit(|entry| entry.who = Some((org.clone(), email.clone())));
    }

    pub(crate) fn action(&self, action: &'static str) {
        self.edit(|entry| entry.action = action);
    }

    pub(crate) fn target(&self, target: impl ToString) {
        self.edit(|entry| entry.target = target.to_string());
    }
}

pub(crate) async fn record(
    State((service, action)): State<(Service, &'static str)>,
    mut request: Request,
    next: Next,
) -> Response {
    let trail = Trail(Arc::new(Mutex::new(Entry { who: None, action, target: String::new() })));
    request.extensions_mut().insert(trail.clone());
    // A task of its own, so that a caller who hangs up cannot act without leaving the entry.
    let handled = tokio::spawn(async move {
        let response = next.run(request).await;
        let entry = trail.edit(|entry| entry.clone());
        let refused = response.extensions().get::<Refused>().map(|refused| refused.1);
        let is_denied = matches!(response.status().as_u16(), 401 | 403);
        // What was done stays done, so a failure to record it cannot fail the request.
        if (entry.action != READ || is_denied)
            && let Err(error) = service.store.add_event(&entry, refused).await
        {
            tracing::error!(%error, action = entry.action, "an audit event was lost");
        }
        response
    });
    handled.await.unwrap_or_else(|_| {
        axum::response::IntoResponse::into_response(Refused(
            capy_core::wire::Reason::Internal,
            "the server failed",
        ))
    })
}

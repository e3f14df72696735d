//! Records who did what in an org, and what they were refused.

use std::sync::{Arc, Mutex, PoisonError};

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use capy_core::wire::Reason;
use capy_core::{Email, OrgId};

use crate::Service;
use crate::refusal::{ApiError, BEHIND_ON_AUDIT};
use crate::store::NewEvent;

/// The action of a route that only reads. It is recorded only when it is refused.
pub(crate) const READ: &str = "read";

/// The frequent actions. Like refusals, they are written in batches, just after the reply.
pub(crate) const UNLOCK: &str = "unlock";
pub(crate) const DEPLOY: &str = "deploy";

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) who: Option<(OrgId, Email)>,
    pub(crate) action: &'static str,
    pub(crate) target: String,
}

/// One request's entry, which the extractors and the handler fill in.
#[derive(Clone)]
pub(crate) struct AuditContext(Arc<Mutex<Entry>>);

impl AuditContext {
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
    // An unlock that could not be recorded does not happen. A kick must, whatever else fails.
    if matches!(action, UNLOCK | DEPLOY) && service.audit.is_full() {
        return BEHIND_ON_AUDIT.into_response();
    }
    let audit =
        AuditContext(Arc::new(Mutex::new(Entry { who: None, action, target: String::new() })));
    request.extensions_mut().insert(audit.clone());
    let limit = service.store.limits.request_time;
    // A task of its own, so that a caller who hangs up cannot act without leaving the entry.
    let handled = tokio::spawn(async move {
        let response = tokio::time::timeout(limit, next.run(request)).await;
        let response = response.unwrap_or_else(|_| {
            ApiError(Reason::TimedOut, "the request took too long").into_response()
        });
        let Entry { who, action, target } = audit.edit(|entry| entry.clone());
        let refused = response.extensions().get::<ApiError>().map(|refused| refused.1);
        let is_denied = matches!(response.status().as_u16(), 401 | 403);
        if let Some((org, email)) = who.filter(|_| action != READ || is_denied)
            && (refused.is_none() || service.audit.admits_refusal(&org, &email))
        {
            let at_once = refused.is_none() && !matches!(action, UNLOCK | DEPLOY);
            service.audit.add(NewEvent::new(&org, &email, action, target, refused), at_once).await;
        }
        response
    });
    handled
        .await
        .unwrap_or_else(|_| ApiError(Reason::Internal, "the server failed").into_response())
}

//! Leases: the terms that admins set, and the grants that come with an unlock.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{Lease, LeaseTerm, MAX_LEASE_SECONDS, Reason, Role};
use capy_core::{ProjectId, RecordId};

use super::history::OUT_OF_SCOPE;
use crate::audit::{AuditContext, LEASE};
use crate::http::Service;
use crate::http::caller::Writer;
use crate::http::error::{ApiError, ApiResult, require};
use crate::http::extract::Body;
use crate::model::member::Member;

pub(super) async fn terms(
    State(service): State<Service>,
    member: Member,
) -> ApiResult<Json<Vec<LeaseTerm>>> {
    Ok(Json(service.store.lease_terms(&member).await?))
}

pub(super) async fn set_term(
    State(service): State<Service>,
    audit: AuditContext,
    Writer(admin): Writer,
    Body(term): Body<LeaseTerm>,
) -> ApiResult<StatusCode> {
    audit.target(format_args!("{} for {} seconds", term.project_id, term.seconds));
    admin.require_role(Role::Admin)?;
    require(admin.grant.reaches(&term.project_id), OUT_OF_SCOPE)?;
    if term.seconds > MAX_LEASE_SECONDS {
        return Err(ApiError(Reason::BadRequest, "a lease lasts up to 30 days"));
    }
    service.store.set_lease_term(&admin, &term).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Each grant is an audit event of its own, beside the unlock's.
pub(super) async fn grant(
    service: &Service,
    member: &Member,
    device: &RecordId,
    projects: &[ProjectId],
) -> ApiResult<Vec<Lease>> {
    let mut leases = service.store.leases(member).await?;
    leases.retain(|lease| projects.contains(&lease.project_id.project));
    for Lease { project_id, seconds, .. } in &leases {
        let event = AuditContext::new(LEASE);
        event.by(&member.org, &member.user.email);
        event.target(format_args!("{project_id} to {device} for {seconds} seconds"));
        service.audit.record(&event, None, false).await;
    }
    Ok(leases)
}

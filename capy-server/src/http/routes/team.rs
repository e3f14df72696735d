//! Members, their devices, and the audit log.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{
    Device, Event, EventFilter, Exposure, Grant, Kick, Kicked, Reason, Regrant, Role, Roster,
};
use capy_core::{OrgId, RecordId};

use crate::audit::AuditContext;
use crate::http::Service;
use crate::http::caller::Admin;
use crate::http::error::{ApiError, ApiResult, require};
use crate::http::extract::{Body, Path, Query};
use crate::model::member::Member;

pub(super) async fn roster(
    State(service): State<Service>,
    member: Member,
) -> ApiResult<Json<Roster>> {
    let is_admin = member.grant.role >= Role::Admin;
    let invites =
        if is_admin { service.store.pending_invites(&member.org).await? } else { Vec::new() };
    Ok(Json(Roster { members: service.store.teammates(&member.org).await?, invites }))
}

pub(super) async fn regrant(
    State(service): State<Service>,
    audit: AuditContext,
    Admin(admin): Admin,
    Body(change): Body<Regrant>,
) -> ApiResult<StatusCode> {
    audit.target(format_args!("{} as {}", change.email, change.grant.role.as_str()));
    admin.require_to_hold(&change.grant)?;
    if change.grant.role == Role::Owner {
        // Or a stolen laptop could make an owner of the thief, who would then rotate the seed.
        admin.user.require_fresh_login()?;
        if change.grant != Grant::OWNER {
            return Err(ApiError(
                Reason::BadRequest,
                "an owner cannot be read-only or limited to some environments",
            ));
        }
    }
    service.store.regrant(&admin, &change).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Any member may name themselves, and so leave.
pub(super) async fn kick(
    State(service): State<Service>,
    audit: AuditContext,
    member: Member,
    Body(Kick { email, keep_deploys }): Body<Kick>,
) -> ApiResult<Json<Kicked>> {
    audit.target(&email);
    if email != member.user.email {
        member.require_role(Role::Admin)?;
    } else {
        require(!keep_deploys, "whoever leaves cannot keep the deploy codes that they minted")?;
    }
    Ok(Json(service.store.kick(&member, &email, keep_deploys).await?))
}

pub(super) async fn devices(
    State(service): State<Service>,
    member: Member,
) -> ApiResult<Json<Vec<Device>>> {
    let only = (member.grant.role < Role::Admin).then_some(&member.user.id);
    Ok(Json(service.store.devices(&member.org, only).await?))
}

pub(super) async fn revoke_device(
    State(service): State<Service>,
    audit: AuditContext,
    member: Member,
    Path((_, device)): Path<(OrgId, RecordId)>,
) -> ApiResult<StatusCode> {
    audit.target(&device);
    service.store.revoke_device(&member, &device).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn exposures(
    State(service): State<Service>,
    member: Member,
) -> ApiResult<Json<Vec<Exposure>>> {
    let mut exposures = service.store.exposures(&member.org).await?;
    exposures.retain(|exposure| member.grant.reaches(&exposure.revision.project_id));
    Ok(Json(exposures))
}

pub(super) async fn events(
    State(service): State<Service>,
    Admin(admin): Admin,
    Query(filter): Query<EventFilter>,
) -> ApiResult<Json<Vec<Event>>> {
    // PostgreSQL's text cannot hold a NUL.
    if [&filter.action, &filter.before].into_iter().flatten().any(|text| text.contains('\0')) {
        return Err(ApiError(Reason::BadRequest, "the query is malformed"));
    }
    service.audit.flush().await;
    Ok(Json(service.store.events(&admin.org, &filter).await?))
}

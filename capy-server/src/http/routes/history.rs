//! Blobs and revisions.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{Reason, Repair, Revisions, Role};
use capy_core::{Blob, BlobId, EnvId, EnvName, OrgId, ProjectId, Revision};
use serde::Deserialize;

use crate::audit::{AuditContext, READ};
use crate::http::Service;
use crate::http::caller::{Owner, Writer};
use crate::http::error::{ApiError, ApiResult, require};
use crate::http::extract::{Body, Path, Query, Text};
use crate::model::member::Member;

pub(super) const NO_BLOB: ApiError = ApiError(Reason::NotFound, "there is no such blob");
pub(super) const OUT_OF_SCOPE: &str = "your access does not include this environment";

pub(super) async fn blob(
    State(service): State<Service>,
    member: Member,
    Path((_, id)): Path<(OrgId, BlobId)>,
) -> ApiResult<String> {
    if member.grant.scope.is_some() {
        let users = service.store.blob_users(&member.org, &id).await?;
        require(users.iter().any(|id| member.grant.reaches(id)), OUT_OF_SCOPE)?;
    }
    service.store.blob(&member.org, &id).await?.ok_or(NO_BLOB)
}

#[derive(Deserialize, schemars::JsonSchema)]
pub(super) struct Upload {
    /// Whether an admin is re-encrypting under a new key.
    #[serde(default)]
    rotation: bool,
}

pub(super) async fn put_blob(
    State(service): State<Service>,
    audit: AuditContext,
    Writer(writer): Writer,
    Path((_, id)): Path<(OrgId, BlobId)>,
    Query(upload): Query<Upload>,
    Text(text): Text,
) -> ApiResult<StatusCode> {
    // The revision that follows is the event.
    audit.action(READ);
    let blob = text.parse::<Blob>().ok().filter(|blob| blob.id() == id);
    let blob = blob.ok_or(ApiError(Reason::BadRequest, "the body is not the blob with this id"))?;
    service
        .store
        .put_blob(&writer.org, &blob, upload.rotation && writer.grant.role >= Role::Admin)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn heads_in_scope(
    service: &Service,
    member: &Member,
    project: Option<&ProjectId>,
) -> ApiResult<Json<Revisions>> {
    let mut revisions = service.store.heads(&member.org, project).await?;
    revisions.retain(|head| member.grant.reaches(&head.project_id));
    Ok(Json(Revisions { revisions }))
}

pub(super) async fn all_heads(
    State(service): State<Service>,
    member: Member,
) -> ApiResult<Json<Revisions>> {
    heads_in_scope(&service, &member, None).await
}

pub(super) async fn heads(
    State(service): State<Service>,
    member: Member,
    Path((_, project)): Path<(OrgId, ProjectId)>,
) -> ApiResult<Json<Revisions>> {
    heads_in_scope(&service, &member, Some(&project)).await
}

#[derive(Deserialize, schemars::JsonSchema)]
pub(super) struct Page {
    #[serde(default)]
    after: u32,
}

pub(super) async fn revisions(
    State(service): State<Service>,
    audit: AuditContext,
    member: Member,
    Path((_, project, env)): Path<(OrgId, ProjectId, EnvName)>,
    Query(page): Query<Page>,
) -> ApiResult<Json<Revisions>> {
    let id = EnvId { project, env };
    audit.target(&id);
    require(member.grant.reaches(&id), OUT_OF_SCOPE)?;
    Ok(Json(Revisions {
        revisions: service.store.revisions_after(&member.org, &id, page.after).await?,
    }))
}

pub(super) async fn push(
    State(service): State<Service>,
    audit: AuditContext,
    Writer(writer): Writer,
    Body(revision): Body<Revision>,
) -> ApiResult<StatusCode> {
    audit.target(format_args!("{} revision {}", revision.project_id, revision.seq));
    require(writer.grant.reaches(&revision.project_id), OUT_OF_SCOPE)?;
    if revision.removed {
        writer.require_role(Role::Admin)?;
    }
    service.store.push(&writer, &revision, || audit.action("rotate-env")).await?;
    Ok(StatusCode::CREATED)
}

pub(super) async fn repair(
    State(service): State<Service>,
    audit: AuditContext,
    Writer(admin): Writer,
    Body(repair): Body<Repair>,
) -> ApiResult<StatusCode> {
    let id = &repair.revision.project_id;
    audit.target(format_args!("{id} from revision {}", repair.parent_seq));
    admin.require_role(Role::Admin)?;
    require(admin.grant.reaches(id), OUT_OF_SCOPE)?;
    service.store.repair(&admin, &repair).await?;
    Ok(StatusCode::CREATED)
}

/// Takes history from another server, which may be from before a rotation.
pub(super) async fn import(
    State(service): State<Service>,
    Owner(owner): Owner,
    Body(page): Body<Revisions>,
) -> ApiResult<StatusCode> {
    service.store.import(&owner.org, &page.revisions).await?;
    Ok(StatusCode::CREATED)
}

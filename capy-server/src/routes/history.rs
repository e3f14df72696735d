//! Blobs and revisions.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{Reason, Revisions};
use capy_core::{Blob, BlobId, EnvName, OrgId, Project, ProjectId, Revision};
use serde::Deserialize;

use crate::Service;
use crate::caller::Member;
use crate::extract::{Body, Path, Query, Text};
use crate::refusal::{Refused, Reply};

pub(super) async fn blob(
    State(service): State<Service>,
    member: Member,
    Path((_, id)): Path<(OrgId, BlobId)>,
) -> Reply<String> {
    service
        .store
        .blob(&member.org, &id)
        .await?
        .ok_or(Refused(Reason::NotFound, "there is no such blob"))
}

pub(super) async fn put_blob(
    State(service): State<Service>,
    member: Member,
    Path((_, id)): Path<(OrgId, BlobId)>,
    Text(text): Text,
) -> Reply<StatusCode> {
    let blob = text.parse::<Blob>().ok().filter(|blob| blob.id() == id);
    let blob = blob.ok_or(Refused(Reason::BadRequest, "the body is not the blob with this id"))?;
    service.store.put_blob(&member.org, &blob).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn heads(
    State(service): State<Service>,
    member: Member,
    Path((_, project)): Path<(OrgId, Project)>,
) -> Reply<Json<Revisions>> {
    Ok(Json(Revisions { revisions: service.store.heads(&member.org, &project).await? }))
}

#[derive(Deserialize)]
pub(super) struct Page {
    #[serde(default)]
    after: u32,
}

pub(super) async fn revisions(
    State(service): State<Service>,
    member: Member,
    Path((_, project, env)): Path<(OrgId, Project, EnvName)>,
    Query(page): Query<Page>,
) -> Reply<Json<Revisions>> {
    let id = ProjectId { project, env };
    Ok(Json(Revisions {
        revisions: service.store.revisions_after(&member.org, &id, page.after).await?,
    }))
}

pub(super) async fn push(
    State(service): State<Service>,
    member: Member,
    Body(revision): Body<Revision>,
) -> Reply<StatusCode> {
    service.store.push(&member, &revision).await?;
    Ok(StatusCode::CREATED)
}

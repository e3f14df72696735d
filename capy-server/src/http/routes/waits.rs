//! Requests that wait until an environment has a new head, or the caller has lost access.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use capy_core::wire::{Claim, KnownHead, MAX_WAIT_SECONDS};
use capy_core::{EnvId, EnvName, OrgId, ProjectId, RecordId};
use tokio::time::{Instant, timeout_at};

use super::deploys::prove;
use super::history::OUT_OF_SCOPE;
use crate::audit::AuditContext;
use crate::http::Service;
use crate::http::caller::Visitor;
use crate::http::error::{ApiResult, require};
use crate::http::extract::{Body, Path, Query};
use crate::model::stall::excused;

/// `admit` checks the caller's access anew after each change, and gives their environment.
async fn wait<F: Future<Output = ApiResult<EnvId>>>(
    service: &Service,
    org: &OrgId,
    known: KnownHead,
    admit: impl Fn() -> F,
) -> ApiResult<Json<KnownHead>> {
    let most = Duration::from_secs(MAX_WAIT_SECONDS).min(service.store.limits.request_time / 2);
    // Before the first look, so that no change falls between the two.
    let (mut changes, deadline) = (service.store.changes(org), Instant::now() + most);
    loop {
        // Boxed, since a request would otherwise keep the room for both while it waits.
        let look =
            Box::pin(async { ApiResult::Ok(service.store.head(org, &admit().await?).await?) });
        let head = look.await?.map(|head| head.id());
        if head != known.head
            || !matches!(timeout_at(deadline, excused(changes.changed())).await, Ok(Ok(())))
        {
            return Ok(Json(KnownHead { head }));
        }
    }
}

pub(super) async fn as_member(
    State(service): State<Service>,
    visitor: Visitor,
    Path((org, project, env)): Path<(OrgId, ProjectId, EnvName)>,
    Query(known): Query<KnownHead>,
) -> ApiResult<Json<KnownHead>> {
    let id = EnvId { project, env };
    let admit = || async {
        let member = visitor.anew(&service).await?.member_with_key()?;
        require(member.grant.reaches(&id), OUT_OF_SCOPE).map(|()| id.clone())
    };
    wait(&service, &org, known, admit).await
}

pub(super) async fn as_runner(
    State(service): State<Service>,
    audit: AuditContext,
    Path(id): Path<RecordId>,
    Query(known): Query<KnownHead>,
    Body(claim): Body<Claim>,
) -> ApiResult<Json<KnownHead>> {
    let (_, attempt) = prove(&service, &audit, &id, &claim).await?;
    let admit =
        || async { Ok(service.store.waiting_deploy(&claim.org, &id, &attempt).await?.project_id) };
    wait(&service, &claim.org, known, admit).await
}

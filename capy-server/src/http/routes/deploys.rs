//! Deploy tokens: what admins do with them, and what a runner may ask with one.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{
    Chain, Claim, Deploy, DeployKeys, Minted, NewBoundDeploy, NewDeploy, Pipeline, Reason,
};
use capy_core::{BlobId, OrgId, RecordId, Sealed};
use serde::Deserialize;

use super::history::{NO_BLOB, OUT_OF_SCOPE};
use super::keys::{check_label, note_key};
use super::rotations::release;
use crate::audit::AuditContext;
use crate::auth::pipeline::TokenFlaw;
use crate::http::Service;
use crate::http::caller::Admin;
use crate::http::error::{ApiError, ApiResult, require};
use crate::http::extract::{Body, Path, Query};
use crate::keys::wrap_key::{Binding, key_of};
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::DomainError;
use crate::model::member::Member;
use crate::store::WrappedRecord;

const PURPOSE: &str = "deploy";
/// A server that knows of no pipelines cannot strip this wrap, and so cannot skip the check.
const BOUND_PURPOSE: &str = "bound-deploy";

pub(super) async fn mint(
    State(service): State<Service>,
    audit: AuditContext,
    Admin(admin): Admin,
    Body(new): Body<NewDeploy>,
) -> ApiResult<Json<Minted>> {
    add(&service, &audit, &admin, &new, None).await
}

pub(super) async fn mint_bound(
    State(service): State<Service>,
    audit: AuditContext,
    Admin(admin): Admin,
    Body(NewBoundDeploy { deploy, pipeline }): Body<NewBoundDeploy>,
) -> ApiResult<Json<Minted>> {
    add(&service, &audit, &admin, &deploy, Some(&pipeline)).await
}

async fn add(
    service: &Service,
    audit: &AuditContext,
    admin: &Member,
    new: &NewDeploy,
    pipeline: Option<&Pipeline>,
) -> ApiResult<Json<Minted>> {
    audit.target(&new.project_id);
    require(admin.grant.reaches(&new.project_id), OUT_OF_SCOPE)?;
    check_label(&new.name)?;
    if new.seconds == Some(0) || new.uses == Some(0) {
        return Err(ApiError(Reason::BadRequest, "a token lasts at least a second and one use"));
    }
    if let Some(pipeline) = pipeline {
        pipeline.check().map_err(|rule| ApiError(Reason::BadRequest, rule))?;
        if !service.pipelines.as_ref().is_some_and(|known| known.lists(&pipeline.issuer)) {
            return Err(TokenFlaw::Unlisted.into());
        }
    }
    let keys = service.wrap_keys.newest().await?;
    let id = service.store.add_deploy(admin, new, pipeline, &keys.newest_id()).await?;
    audit.target(format_args!("{} {id}", new.project_id));
    let purpose = if pipeline.is_some() { BOUND_PURPOSE } else { PURPOSE };
    let outer = keys.wrap(&Binding::of_record(purpose, &admin.org, &id), new.inner.as_bytes());
    Ok(Json(Minted { outer, id }))
}

pub(super) async fn list(
    State(service): State<Service>,
    member: Member,
) -> ApiResult<Json<Vec<Deploy>>> {
    Ok(Json(service.store.deploys(&member).await?))
}

pub(super) async fn revoke(
    State(service): State<Service>,
    audit: AuditContext,
    member: Member,
    Path((_, id)): Path<(OrgId, RecordId)>,
) -> ApiResult<StatusCode> {
    audit.target(&id);
    service.store.revoke_deploy(&member, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn take(
    State(service): State<Service>,
    audit: AuditContext,
    Admin(admin): Admin,
    Path((_, id)): Path<(OrgId, RecordId)>,
) -> ApiResult<StatusCode> {
    audit.target(&id);
    service.store.take_deploy(&admin, &id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Strips the wrap, which proves that the caller holds the code. Only then is the database asked,
/// so the deploy id alone spends no use, leaves no event and learns nothing. A code that is bound
/// to a pipeline must also come with that pipeline's ID token.
pub(super) async fn prove(
    service: &Service,
    audit: &AuditContext,
    id: &RecordId,
    claim: &Claim,
) -> ApiResult<(Sealed, CredentialHash)> {
    let (keys, binding) =
        (&service.wrap_keys, |purpose| Binding::of_record(purpose, &claim.org, id));
    let bound = keys.strip(&binding(BOUND_PURPOSE), &claim.outer).await?;
    let is_bound = bound.is_some();
    let inner = if is_bound { bound } else { keys.strip(&binding(PURPOSE), &claim.outer).await? };
    let inner = inner
        .ok_or(ApiError(Reason::WrongServer, "this deploy code was not issued by this server"))?;
    let who = format!("{}@deploy.invalid", &id.as_str()[..8]);
    audit.by(&claim.org, &who.parse().expect("hex digits make an address"));
    audit.target(id);
    if is_bound {
        let pipeline = service.store.pipeline_of(&claim.org, id).await?;
        let token = claim.id_token.as_ref().ok_or(TokenFlaw::Missing)?;
        let issuers = service.pipelines.as_ref().ok_or(TokenFlaw::Unlisted)?;
        let job = issuers.verify(&pipeline, token).await?;
        audit.subject(job.subject());
        job.require(&pipeline)?;
    }
    Ok((inner, CredentialHash::of_token(claim.attempt.as_str())))
}

pub(super) async fn decrypt(
    State(service): State<Service>,
    audit: AuditContext,
    Path(id): Path<RecordId>,
    Body(claim): Body<Claim>,
) -> ApiResult<Json<DeployKeys>> {
    let (inner, attempt) = prove(&service, &audit, &id, &claim).await?;
    let deploy = service.store.spend_deploy(&claim.org, &id, &attempt).await?;
    audit.target(format_args!("{} {id}", deploy.project_id));
    note_key(&service, WrappedRecord::Deploy, &id, &key_of(&claim.outer)).await;
    let stored = service.store.deploy_hand_overs(&claim.org, &id, &deploy.project_id).await?;
    Ok(Json(DeployKeys { inner, hand_overs: release(&service, &claim.org, stored).await? }))
}

pub(super) async fn key_file(
    State(service): State<Service>,
    audit: AuditContext,
    Path(id): Path<RecordId>,
    Body(claim): Body<Claim>,
) -> ApiResult<StatusCode> {
    let (_, attempt) = prove(&service, &audit, &id, &claim).await?;
    audit.target(service.store.spent_deploy(&claim.org, &id, &attempt).await?.project_id);
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, schemars::JsonSchema)]
pub(super) struct Page {
    #[serde(default)]
    after: u32,
    /// Whether the caller takes the later keys that a decrypt gives.
    #[serde(default)]
    follows: bool,
}

pub(super) async fn chain(
    State(service): State<Service>,
    audit: AuditContext,
    Path(id): Path<RecordId>,
    Query(page): Query<Page>,
    Body(claim): Body<Claim>,
) -> ApiResult<Json<Chain>> {
    let (store, (_, attempt)) = (&service.store, prove(&service, &audit, &id, &claim).await?);
    let (token, id) = (&id, store.spent_deploy(&claim.org, &id, &attempt).await?.project_id);
    if !page.follows && !store.deploy_hand_overs(&claim.org, token, &id).await?.is_empty() {
        return Err(ApiError(
            Reason::HandOver,
            "a rotation has handed a new key to this deploy code; upgrade cargo-capy or capy-runtime to take it",
        ));
    }
    let head = store.head(&claim.org, &id).await?;
    let head = head.ok_or(DomainError::NoSuchEnvironment)?;
    Ok(Json(Chain { head, revisions: store.revisions_after(&claim.org, &id, page.after).await? }))
}

pub(super) async fn blob(
    State(service): State<Service>,
    audit: AuditContext,
    Path((id, blob)): Path<(RecordId, BlobId)>,
    Body(claim): Body<Claim>,
) -> ApiResult<String> {
    let (store, (_, attempt)) = (&service.store, prove(&service, &audit, &id, &claim).await?);
    let id = store.spent_deploy(&claim.org, &id, &attempt).await?.project_id;
    require(store.blob_users(&claim.org, &blob).await?.contains(&id), OUT_OF_SCOPE)?;
    store.blob(&claim.org, &blob).await?.ok_or(NO_BLOB)
}

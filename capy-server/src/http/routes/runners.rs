//! What a runner may ask with a deploy code.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{Chain, Claim, DeployKeys, Reason};
use capy_core::{BlobId, Email, RecordId, Sealed};
use serde::Deserialize;

use super::rotations::release;
use super::unlocks::note_wrap_key;
use crate::audit::AuditContext;
use crate::auth::pipeline::TokenFlaw;
use crate::http::Service;
use crate::http::caller::KnowsFiles;
use crate::http::error::{ApiError, ApiResult};
use crate::http::extract::{Body, Path, Query};
use crate::keys::wrap_key::{Binding, key_of};
use crate::model::caller::ShownCode;
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::DomainError;
use crate::store::{Spent, WrappedRecord};

/// The purpose of a deploy code's outer wrap.
pub(super) const PURPOSE: &str = "deploy";
/// The purpose for a code that is bound to a pipeline. An older server that knows of no pipelines
/// cannot strip this wrap, and so cannot skip the check of the ID token.
pub(super) const BOUND_PURPOSE: &str = "bound-deploy";
/// How many digits of a deploy code's id name its runner in the audit log.
const AUDITED_ID_DIGITS: usize = 8;

/// Strips the wrap, which proves that the caller holds the code. Only then is the database asked,
/// so the deploy id alone spends no use, leaves no event and learns nothing. A code that is bound
/// to a pipeline must also come with that pipeline's ID token.
///
/// Gives what the gate takes, and what lay under the wrap.
pub(super) async fn prove(
    service: &Service,
    audit: &AuditContext,
    id: &RecordId,
    claim: &Claim,
) -> ApiResult<(ShownCode, Sealed)> {
    let keys = &service.wrap_keys;
    let binding = |purpose| Binding::of_record(purpose, &claim.org, id);
    let bound = keys.strip(&binding(BOUND_PURPOSE), &claim.outer).await?;
    let is_bound = bound.is_some();
    let stripped = if is_bound {
        bound
    } else {
        keys.strip(&binding(PURPOSE), &claim.outer).await?
    };
    let stripped = stripped.ok_or(ApiError::new(
        Reason::WrongServer,
        "this deploy code was not issued by this server",
    ))?;
    audit.by(&claim.org, &runner_address(id));
    audit.target(id);
    let code = ShownCode {
        org: claim.org.clone(),
        id: id.clone(),
        attempt: CredentialHash::of_token(claim.attempt.as_str()),
    };
    if is_bound {
        require_id_token(service, audit, &code, claim).await?;
    }
    Ok((code, stripped))
}

/// The audit log names each caller by an address, so a runner gets one that nobody can own.
fn runner_address(id: &RecordId) -> Email {
    let address = format!("{}@deploy.invalid", &id.as_str()[..AUDITED_ID_DIGITS]);
    address.parse().expect("hex digits make an address")
}

/// Keeps a bound code that has leaked from working outside its pipeline.
async fn require_id_token(
    service: &Service,
    audit: &AuditContext,
    code: &ShownCode,
    claim: &Claim,
) -> ApiResult<()> {
    let runner = service.store.read(code).await?.into_who();
    let pipeline = runner.deploy.pipeline.ok_or(DomainError::DeployEnded)?;
    let token = claim.id_token.as_ref().ok_or(TokenFlaw::Missing)?;
    let issuers = service.pipelines.as_ref().ok_or(TokenFlaw::Unlisted)?;
    let job = issuers.verify(&pipeline, token).await?;
    // The job is named before its claims are checked, so that the log shows who was refused.
    audit.subject(job.subject());
    job.require(&pipeline)?;
    Ok(())
}

pub(super) async fn decrypt(
    State(service): State<Service>,
    audit: AuditContext,
    Path(id): Path<RecordId>,
    Body(claim): Body<Claim>,
) -> ApiResult<Json<DeployKeys>> {
    let (code, stripped) = prove(&service, &audit, &id, &claim).await?;
    let org = service.store.write(&code).await?;
    audit.target(format_args!("{} {id}", org.who().deploy.env_id));
    let Spent { inner, hand_overs } = org.spend(stripped).await?;
    note_wrap_key(&service, WrappedRecord::Deploy, &id, &key_of(&claim.outer)).await;
    Ok(Json(DeployKeys {
        inner,
        hand_overs: release(&service, &claim.org, hand_overs).await?,
    }))
}

/// Leaves an audit event for a key file that the runner writes, and stores nothing else.
pub(super) async fn key_file(
    State(service): State<Service>,
    audit: AuditContext,
    Path(id): Path<RecordId>,
    Body(claim): Body<Claim>,
) -> ApiResult<StatusCode> {
    let (code, _) = prove(&service, &audit, &id, &claim).await?;
    let runner = service.store.read(&code).await?.into_who();
    audit.target(runner.counted_env()?);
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
    let (code, _) = prove(&service, &audit, &id, &claim).await?;
    let mut org = service.store.read(&code).await?;
    if !page.follows && org.has_later_keys().await? {
        return Err(ApiError::new(
            Reason::HandOver,
            "a rotation has handed a new key to this deploy code; upgrade cargo-capy or capy-runtime to take it",
        ));
    }
    Ok(Json(org.chain(page.after).await?))
}

pub(super) async fn blob(
    State(service): State<Service>,
    audit: AuditContext,
    knows_files: KnowsFiles,
    Path((id, blob)): Path<(RecordId, BlobId)>,
    Body(claim): Body<Claim>,
) -> ApiResult<String> {
    let (code, _) = prove(&service, &audit, &id, &claim).await?;
    let blob = service.store.read(&code).await?.blob(&blob).await?;
    knows_files.require_for(&blob)?;
    Ok(blob)
}

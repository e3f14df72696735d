//! Rotations, and the hand-overs by which devices follow them.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use capy_core::text::counted;
use capy_core::wire::{
    Census, DeviceProof, HandOver, Handed, KeptRotation, KeyHolders, NewPhrase, Purpose, Reason,
    Receipt, Renewal, Rotation, Wrapped,
};
use capy_core::{OrgId, RecordId};
use serde::Deserialize;

use super::guards;
use super::keys::check_sealed_key;
use super::unlocks::show_key;
use crate::audit::AuditContext;
use crate::http::Service;
use crate::http::error::{ApiError, ApiResult};
use crate::http::extract::{Body, Path, Query};
use crate::keys::wrap_key::{Binding, WrapKeys};
use crate::model::caller::{Admin, Caller, Owner, Visitor, Writer};
use crate::model::domain_error::DomainError;
use crate::store::Audience;
use crate::store::StoredHandOver;

/// The purpose of the outer wrap around a stored hand-over.
const PURPOSE: &str = "hand-over";

/// How many of a rotation's environments its audit event names.
const MAX_AUDITED_ENVS: usize = 8;

#[derive(Deserialize, schemars::JsonSchema)]
pub(super) struct Report {
    /// Whether to answer with all who held keys just before the change, so that a rotation can name
    /// those who came after its confirmation.
    #[serde(default)]
    pub(super) census: bool,
}

/// The reply to a request that may have retired a key.
pub(super) struct Rotated {
    /// The status if no census was asked for.
    pub(super) status: StatusCode,
    pub(super) census: Option<Census>,
}

impl IntoResponse for Rotated {
    fn into_response(self) -> Response {
        match self.census {
            Some(census) => Json(census).into_response(),
            None => self.status.into_response(),
        }
    }
}

async fn commit(
    service: &Service,
    audit: &AuditContext,
    caller: &Caller<Writer>,
    report: &Report,
    rotation: &KeptRotation,
) -> ApiResult<Rotated> {
    if rotation.guards.deploy_hand_overs.len() > rotation.revisions.len() {
        return Err(ApiError::new(
            Reason::BadRequest,
            "a rotation takes at most one hand-over to deploy tokens for each revision",
        ));
    }
    let keys = service.wrap_keys.newest().await?;
    let mut hand_overs = Vec::new();
    for hand_over in &rotation.hand_overs {
        hand_overs.push(wrap_for_storage(
            &keys,
            &caller.org,
            hand_over,
            Audience::All,
        )?);
    }
    for hand_over in &rotation.guards.deploy_hand_overs {
        hand_overs.push(wrap_for_storage(
            &keys,
            &caller.org,
            hand_over,
            Audience::Deploys,
        )?);
    }
    let mut boxes = Vec::new();
    for guard in &rotation.guards.guards {
        boxes.push(guards::wrap_for_storage(&keys, &caller.org, guard)?);
    }

    let mut org = service.store.write(caller).await?;
    let census = if report.census {
        Some(org.census().await?)
    } else {
        None
    };
    if rotation.phrase.is_none()
        && let Some(action) = org.guard_action(&rotation.revisions).await?
    {
        audit.action(action);
    }
    let outcome = org.rotate(rotation, hand_overs, &boxes).await;
    service
        .store
        .tidy_if_lost(&outcome, caller, &rotation.revisions)
        .await;
    outcome?;
    Ok(Rotated {
        status: StatusCode::NO_CONTENT,
        census,
    })
}

pub(super) async fn rotate(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Owner>,
    Query(report): Query<Report>,
    Body(request): Body<Rotation>,
) -> ApiResult<Rotated> {
    // A plain rotation is one that keeps no device and no deploy code.
    let rotation = KeptRotation {
        phrase: Some(NewPhrase {
            key_check: request.key_check,
            device: request.device,
        }),
        revisions: request.revisions,
        guards: request.guards,
        ..KeptRotation::default()
    };
    commit(&service, &audit, &caller.claiming(), &report, &rotation).await
}

pub(super) async fn rotate_and_hand_over(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Writer>,
    Query(report): Query<Report>,
    Body(rotation): Body<KeptRotation>,
) -> ApiResult<Rotated> {
    describe_for_audit(&audit, &rotation);
    check_hand_overs(&rotation)?;
    commit(&service, &audit, &caller, &report, &rotation).await
}

pub(super) async fn pause(
    State(service): State<Service>,
    caller: Caller<Writer>,
) -> ApiResult<StatusCode> {
    service.store.write(&caller).await?.pause().await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn resume(
    State(service): State<Service>,
    caller: Caller<Writer>,
) -> ApiResult<StatusCode> {
    service.store.write(&caller).await?.resume().await?;
    Ok(StatusCode::NO_CONTENT)
}

fn describe_for_audit(audit: &AuditContext, rotation: &KeptRotation) {
    let kept = format!(
        "keeping {} and {}",
        counted(rotation.devices.len(), "device"),
        counted(rotation.deploys.len(), "deploy code")
    );
    if rotation.phrase.is_some() {
        audit.action("rotate-seed");
        audit.target(kept);
    } else {
        let revisions = rotation.revisions.iter().take(MAX_AUDITED_ENVS);
        let envs: String = revisions
            .map(|revision| format!("{}, ", revision.env_id))
            .collect();
        audit.target(envs + &kept);
    }
}

/// The server cannot open a hand-over, so it checks only that each new key has one.
fn check_hand_overs(rotation: &KeptRotation) -> ApiResult<()> {
    let revisions = rotation.revisions.iter();
    let mut expected: Vec<_> = revisions.map(|revision| Some(&revision.env_id)).collect();
    if rotation.phrase.is_some() {
        // The hand-over of the master key names no environment.
        expected.push(None);
    }
    let hand_overs = &rotation.hand_overs;
    let given = hand_overs.iter().map(|hand_over| hand_over.env_id.as_ref());
    let is_one_for_each_key = given.eq(expected);
    if is_one_for_each_key {
        Ok(())
    } else {
        Err(ApiError::new(
            Reason::BadRequest,
            "a rotation takes one hand-over for each revision in turn, and then one for a new phrase",
        ))
    }
}

/// Puts the outer wrap around a hand-over. A leaver has the old key that opens it, and must not get
/// the new one from a copy of the database.
fn wrap_for_storage(
    keys: &WrapKeys,
    org: &OrgId,
    hand_over: &HandOver,
    audience: Audience,
) -> ApiResult<StoredHandOver> {
    check_sealed_key(&hand_over.sealed)?;
    let id = RecordId::random();
    let json = serde_json::to_vec(hand_over).expect("a hand-over is plain data");
    let wrapped = keys.wrap(&Binding::of_record(PURPOSE, org, &id), &json);
    Ok(StoredHandOver {
        id,
        env_id: hand_over.env_id.clone(),
        wrapped,
        audience,
    })
}

/// Takes the server's wrap off hand-overs, for a caller who has proved to be their recipient.
pub(super) async fn release(
    service: &Service,
    org: &OrgId,
    stored: Vec<StoredHandOver>,
) -> ApiResult<Vec<HandOver>> {
    let mut released = Vec::new();
    for StoredHandOver { id, wrapped, .. } in stored {
        let binding = Binding::of_record(PURPOSE, org, &id);
        let json = service.wrap_keys.strip(&binding, &wrapped).await?;
        let hand_over = json.and_then(|json| serde_json::from_slice(json.as_bytes()).ok());
        let damaged = ApiError::new(Reason::Internal, "a stored hand-over is damaged");
        released.push(hand_over.ok_or(damaged)?);
    }
    Ok(released)
}

pub(super) async fn hand_overs(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Visitor>,
    Path((org, device)): Path<(OrgId, RecordId)>,
    Body(proof): Body<DeviceProof>,
) -> ApiResult<Json<Handed>> {
    audit.target(&device);
    let (shown, inner) = show_key(&service, caller, &device, &proof.outer).await?;
    let (stored, rotation) = service.store.read(&shown).await?.hand_overs().await?;
    let inner = inner.ok_or(DomainError::NotALiveDevice)?;
    Ok(Json(Handed {
        inner,
        hand_overs: release(&service, &org, stored).await?,
        rotation,
    }))
}

pub(super) async fn renew(
    State(service): State<Service>,
    caller: Caller<Visitor>,
    Path((org, record)): Path<(OrgId, RecordId)>,
    Body(renewal): Body<Renewal>,
) -> ApiResult<Json<Wrapped>> {
    let (shown, _) = show_key(&service, caller, &record, &renewal.outer).await?;
    let keys = service.wrap_keys.newest().await?;
    // Nothing is read. Passing the gate proves that the device is alive and the caller's own.
    service.store.read(&shown).await?;
    let purpose = Purpose::Device;
    let binding = Binding::of_record(purpose.as_str(), &org, &record);
    let outer = keys.wrap(&binding, renewal.inner.as_bytes());
    Ok(Json(Wrapped {
        purpose,
        outer,
        record,
    }))
}

pub(super) async fn receipt(
    State(service): State<Service>,
    caller: Caller<Visitor>,
    Path((_, device)): Path<(OrgId, RecordId)>,
    Body(receipt): Body<Receipt>,
) -> ApiResult<StatusCode> {
    let (shown, _) = show_key(&service, caller, &device, &receipt.outer).await?;
    let org = service.store.write(&shown).await?;
    org.receive_hand_overs(receipt.rotation).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn key_holders(
    State(service): State<Service>,
    caller: Caller<Admin>,
) -> ApiResult<Json<KeyHolders>> {
    let mut org = service.store.read(&caller).await?;
    Ok(Json(KeyHolders {
        behind: org.devices_behind().await?,
        former_masters: org.former_masters().await?,
    }))
}

//! Rotations, and the hand-overs by which devices follow them.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{
    DeviceProof, HandOver, Handed, KeptRotation, KeyHolders, NewPhrase, Purpose, Reason, Receipt,
    Renewal, Role, Rotation, Wrapped,
};
use capy_core::{OrgId, RecordId};

use super::keys::prove_device;
use crate::audit::AuditContext;
use crate::http::Service;
use crate::http::caller::{Admin, Owner, Visitor, Writer};
use crate::http::error::{ApiError, ApiResult};
use crate::http::extract::{Body, Path};
use crate::keys::wrap_key::Binding;
use crate::model::domain_error::{DomainError, ensure};
use crate::store::StoredHandOver;

const PURPOSE: &str = "hand-over";
/// A sealed key is 60 bytes.
const MAX_SEALED_BYTES: usize = 256;

pub(super) async fn rotate(
    State(service): State<Service>,
    Owner(owner): Owner,
    Body(Rotation { key_check, device, revisions }): Body<Rotation>,
) -> ApiResult<StatusCode> {
    owner.user.require_fresh_login()?;
    let rotation = KeptRotation {
        phrase: Some(NewPhrase { key_check, device }),
        revisions,
        hand_overs: Vec::new(),
        devices: Default::default(),
        deploys: Default::default(),
        vouched: Default::default(),
    };
    service.store.rotate(&owner, &rotation, &[]).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn rotate_and_hand_over(
    State(service): State<Service>,
    audit: AuditContext,
    Writer(caller): Writer,
    Body(rotation): Body<KeptRotation>,
) -> ApiResult<StatusCode> {
    let KeptRotation { phrase, revisions, hand_overs, devices, deploys, .. } = &rotation;
    let kept = format!("keeping {} devices and {} deploy codes", devices.len(), deploys.len());
    if phrase.is_some() {
        audit.action("rotate-seed");
        audit.target(kept);
        caller.require_role(Role::Owner)?;
        caller.user.require_fresh_login()?;
    } else {
        let named = revisions.iter().take(8).map(|next| format!("{}, ", next.project_id));
        audit.target(named.collect::<String>() + &kept);
        caller.require_role(Role::Admin)?;
        ensure(caller.grant.scope.is_none(), DomainError::NewKeyNeedsWholeOrg)?;
    }
    let expected = revisions.iter().map(|next| Some(&next.project_id));
    let expected = expected.chain(phrase.iter().map(|_| None));
    let is_one_for_each_key = hand_overs.iter().map(|each| each.project_id.as_ref()).eq(expected);
    if !is_one_for_each_key
        || hand_overs.iter().any(|each| each.sealed.as_bytes().len() > MAX_SEALED_BYTES)
    {
        return Err(ApiError(
            Reason::BadRequest,
            "a rotation takes one hand-over for each revision in turn, and then one for a new phrase",
        ));
    }
    let keys = service.wrap_keys.newest().await?;
    let store = |hand_over: &HandOver| {
        let (id, json) = (RecordId::random(), serde_json::to_vec(hand_over));
        let binding = Binding::of_record(PURPOSE, &caller.org, &id);
        let wrapped = keys.wrap(&binding, &json.expect("a hand-over is plain data"));
        StoredHandOver { id, project_id: hand_over.project_id.clone(), wrapped }
    };
    let stored = Vec::from_iter(hand_overs.iter().map(store));
    service.store.rotate(&caller, &rotation, &stored).await?;
    Ok(StatusCode::NO_CONTENT)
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
        released
            .push(hand_over.ok_or(ApiError(Reason::Internal, "a stored hand-over is damaged"))?);
    }
    Ok(released)
}

pub(super) async fn hand_overs(
    State(service): State<Service>,
    audit: AuditContext,
    visitor: Visitor,
    Path((_, device)): Path<(OrgId, RecordId)>,
    Body(DeviceProof { outer }): Body<DeviceProof>,
) -> ApiResult<Json<Handed>> {
    audit.target(&device);
    let (member, inner) = prove_device(&service, visitor, &device, &outer).await?;
    let (stored, rotation) = service.store.device_hand_overs(&member, &device).await?;
    Ok(Json(Handed { inner, hand_overs: release(&service, &member.org, stored).await?, rotation }))
}

pub(super) async fn renew(
    State(service): State<Service>,
    visitor: Visitor,
    Path((_, record)): Path<(OrgId, RecordId)>,
    Body(Renewal { outer, inner }): Body<Renewal>,
) -> ApiResult<Json<Wrapped>> {
    let ((member, _), purpose) =
        (prove_device(&service, visitor, &record, &outer).await?, Purpose::Device);
    let binding = Binding::of_record(purpose.as_str(), &member.org, &record);
    let outer = service.wrap_keys.newest().await?.wrap(&binding, inner.as_bytes());
    Ok(Json(Wrapped { purpose, outer, record }))
}

pub(super) async fn receipt(
    State(service): State<Service>,
    visitor: Visitor,
    Path((_, device)): Path<(OrgId, RecordId)>,
    Body(Receipt { outer, rotation }): Body<Receipt>,
) -> ApiResult<StatusCode> {
    let (member, _) = prove_device(&service, visitor, &device, &outer).await?;
    service.store.receive_hand_overs(&member.org, &device, rotation).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn key_holders(
    State(service): State<Service>,
    Admin(admin): Admin,
) -> ApiResult<Json<KeyHolders>> {
    let (store, org) = (&service.store, &admin.org);
    let (behind, former_masters) =
        (store.devices_behind(org).await?, store.former_masters(org).await?);
    Ok(Json(KeyHolders { behind, former_masters }))
}

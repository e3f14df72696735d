//! Orgs, devices, and the outer wrap that ties a keyring to a live device.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{Device, NewOrg, NewRecord, Purpose, Reason, Unwrapped, Wrap, Wrapped};

use crate::Service;
use crate::caller::{Member, User};
use crate::extract::Body;
use crate::refusal::{Refused, Reply};

const MAX_LABEL_BYTES: usize = 128;

pub(super) async fn create_org(
    State(service): State<Service>,
    user: User,
    Body(org): Body<NewOrg>,
) -> Reply<StatusCode> {
    match service.store.create_org(&org, &user.id).await? {
        true => Ok(StatusCode::CREATED),
        false => Err(Refused(Reason::OrgExists, "an org with this id exists")),
    }
}

pub(super) async fn devices(
    State(service): State<Service>,
    member: Member,
) -> Reply<Json<Vec<Device>>> {
    Ok(Json(service.store.devices(&member).await?))
}

pub(super) async fn wrap(
    State(service): State<Service>,
    member: Member,
    Body(wrap): Body<Wrap>,
) -> Reply<Json<Wrapped>> {
    let NewRecord::Device { name } = wrap.record;
    if name.len() > MAX_LABEL_BYTES || name.contains(char::is_control) {
        return Err(Refused(
            Reason::BadRequest,
            "a name is at most 128 bytes, without control characters",
        ));
    }
    let device = service.store.add_device(&member, &name).await?;
    Ok(Json(service.wrap_key.wrap(&member.org, Purpose::Device, device, &wrap.inner)))
}

pub(super) async fn co_decrypt(
    State(service): State<Service>,
    member: Member,
    Body(wrapped): Body<Wrapped>,
) -> Reply<Json<Unwrapped>> {
    let is_own = service.store.has_device(&member, &wrapped.record).await?;
    let inner = is_own.then(|| service.wrap_key.strip(&member.org, &wrapped)).flatten();
    let refused = Refused(Reason::Forbidden, "this key does not belong to a live device of yours");
    inner.map(|inner| Json(Unwrapped { inner })).ok_or(refused)
}

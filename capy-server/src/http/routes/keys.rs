//! Giving out keys: the outer wrap that ties a keyring to a device or an invite, and key files.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::Sealed;
use capy_core::text::{LABEL_RULE, is_label};
use capy_core::wire::{DatedInvite, NewKeyFile, NewRecord, Purpose, Reason, Wrap, Wrapped};
use capy_core::{OrgId, RecordId};

use crate::audit::{AuditContext, READ};
use crate::http::Service;
use crate::http::error::{ApiError, ApiResult};
use crate::http::extract::{Body, Path};
use crate::keys::wrap_key::Binding;
use crate::model::caller::{Admin, Caller, Invitee, Owner, Visitor};
use crate::model::clock::format_time;
use crate::model::code_share::CodeShare;
use crate::model::member::Member;
use crate::store::{NewDevice, NewInvite};

pub(super) fn check_label(name: &str) -> ApiResult<()> {
    if is_label(name) {
        Ok(())
    } else {
        Err(ApiError::new(Reason::BadRequest, LABEL_RULE))
    }
}

/// Refuses what is too large to be a hand-over or a box. A real one has about 60 bytes.
pub(super) fn check_sealed_key(sealed: &Sealed) -> ApiResult<()> {
    const MAX_BYTES: usize = 256;
    if sealed.as_bytes().len() > MAX_BYTES {
        return Err(ApiError::new(
            Reason::BadRequest,
            "a sealed key is at most 256 bytes",
        ));
    }
    Ok(())
}

/// Makes a record, and wraps `inner` for it. The kind of record decides which right the caller needs.
pub(super) async fn wrap(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Visitor>,
    Body(request): Body<Wrap>,
) -> ApiResult<Json<Wrapped>> {
    let keys = service.wrap_keys.newest().await?;
    let wrap_key = &keys.newest_id();
    let key_check = &request.key_check;
    let mut inner = request.inner;
    let (purpose, record) = match &request.record {
        NewRecord::Device { name, invite } => {
            check_label(name)?;
            audit.target(name);
            let new = NewDevice {
                name,
                key_check,
                wrap_key,
            };
            let id = add_device(&service, &caller, &new, invite.as_ref()).await?;
            (Purpose::Device, id)
        }
        NewRecord::NextDevice => {
            let id = reserve_next_device(&service, &audit, &caller).await?;
            (Purpose::Device, id)
        }
        NewRecord::Invite {
            email,
            grant,
            seconds,
            follows_regrant,
        } => {
            audit.action("invite");
            audit.target(email);
            let share = &CodeShare::generate();
            let new = NewInvite {
                email,
                grant,
                seconds: *seconds,
                until: None,
                follows_regrant: *follows_regrant,
                key_check,
                wrap_key,
                share,
            };
            let org = service.store.write(&caller.claiming::<Member>()).await?;
            let id = org.add_invite(&new).await?;
            inner = share.seal(&inner);
            (Purpose::Invite, id)
        }
    };
    let binding = Binding::of_record(purpose.as_str(), &caller.org, &record);
    let outer = keys.wrap(&binding, inner.as_bytes());
    Ok(Json(Wrapped {
        purpose,
        record,
        outer,
    }))
}

/// A date has a route of its own, since an earlier server would pass over an unknown field.
pub(super) async fn invite_with_date(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Admin>,
    Body(request): Body<DatedInvite>,
) -> ApiResult<Json<Wrapped>> {
    audit.target(format_args!(
        "{} until {}",
        request.email,
        format_time(request.until)
    ));
    let keys = service.wrap_keys.newest().await?;
    let share = &CodeShare::generate();
    let new = NewInvite {
        email: &request.email,
        grant: &request.grant,
        seconds: request.seconds,
        until: Some(request.until),
        follows_regrant: false,
        key_check: &request.key_check,
        wrap_key: &keys.newest_id(),
        share,
    };
    let org = service.store.write(&caller.claiming::<Member>()).await?;
    let record = org.add_invite(&new).await?;
    let purpose = Purpose::Invite;
    let binding = Binding::of_record(purpose.as_str(), &caller.org, &record);
    let outer = keys.wrap(&binding, share.seal(&request.inner).as_bytes());
    Ok(Json(Wrapped {
        purpose,
        record,
        outer,
    }))
}

/// Adds a device for someone who joins with `invite`, or without one for a member.
async fn add_device(
    service: &Service,
    caller: &Caller<Visitor>,
    new: &NewDevice<'_>,
    invite: Option<&RecordId>,
) -> ApiResult<RecordId> {
    if let Some(invite) = invite {
        let org = service.store.write(&caller.claiming::<Invitee>()).await?;
        Ok(org.join(invite, new).await?)
    } else {
        let org = service.store.write(&caller.claiming::<Member>()).await?;
        Ok(org.add_device(new).await?)
    }
}

/// Reserves the device that an owner will have under a new phrase.
async fn reserve_next_device(
    service: &Service,
    audit: &AuditContext,
    caller: &Caller<Visitor>,
) -> ApiResult<RecordId> {
    // A refusal is recorded as a refused rotation. A success is not recorded, since the rotation
    // that follows is the event.
    audit.action("rotate-seed");
    let org = service.store.write(&caller.claiming::<Owner>()).await?;
    let id = org.reserve_next_device().await?;
    audit.action(READ);
    Ok(id)
}

pub(super) async fn spend_invite(
    State(service): State<Service>,
    caller: Caller<Member>,
    Path((_, invite)): Path<(OrgId, RecordId)>,
) -> ApiResult<StatusCode> {
    let org = service.store.write(&caller).await?;
    org.spend_invite(&invite).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Records that the caller is writing a key file. The server cannot see a key being copied, so it
/// knows only of those that a client reports.
pub(super) async fn key_file(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Member>,
    Body(new): Body<NewKeyFile>,
) -> ApiResult<StatusCode> {
    audit.target(&new.env_id);
    let org = service.store.write(&caller).await?;
    org.record_key_file(&new.env_id).await?;
    Ok(StatusCode::NO_CONTENT)
}

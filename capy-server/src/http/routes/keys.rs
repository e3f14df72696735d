//! Orgs, and the outer wrap that ties a keyring to a live device or invite.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::text::{LABEL_RULE, is_label};
use capy_core::wire::{
    MAX_INVITE_SECONDS, Moved, NewKeyFile, NewOrg, NewRecord, Purpose, Reason, Role, Unlock,
    Unwrapped, Wrap, Wrapped,
};
use capy_core::{OrgId, RecordId, Sealed};

use super::history::OUT_OF_SCOPE;
use crate::audit::{AuditContext, READ};
use crate::http::Service;
use crate::http::caller::{Owner, Visitor};
use crate::http::error::{ApiError, ApiResult, require};
use crate::http::extract::{Body, Path};
use crate::keys::wrap_key::{Binding, key_of};
use crate::model::member::{Member, User};
use crate::store::WrappedRecord;

pub(super) fn check_label(name: &str) -> ApiResult<()> {
    if is_label(name) { Ok(()) } else { Err(ApiError(Reason::BadRequest, LABEL_RULE)) }
}

pub(super) async fn create_org(
    State(service): State<Service>,
    audit: AuditContext,
    user: User,
    Body(org): Body<NewOrg>,
) -> ApiResult<StatusCode> {
    let creators = &service.org_creators;
    let may = creators.is_empty() || creators.iter().any(|pattern| pattern.matches(&user.email));
    require(may, "this server's operator has not allowed your address to create an org")?;
    if !service.store.create_org(&org, &user.id).await? {
        return Err(ApiError(Reason::OrgExists, "an org with this id exists"));
    }
    audit.by(&org.id, &user.email);
    Ok(StatusCode::CREATED)
}

pub(super) async fn wrap(
    State(service): State<Service>,
    audit: AuditContext,
    visitor: Visitor,
    Body(wrap): Body<Wrap>,
) -> ApiResult<Json<Wrapped>> {
    let (org, store) = (visitor.org.clone(), &service.store);
    let keys = service.wrap_keys.newest().await?;
    let key = keys.newest_id();
    let (purpose, record) = match &wrap.record {
        NewRecord::Device { name, invite } => {
            check_label(name)?;
            audit.target(name);
            let user = if invite.is_some() { visitor.invitee()?.0 } else { visitor.member()?.user };
            (
                Purpose::Device,
                store.add_device(&org, &user, name, invite.as_ref(), &wrap.key_check, &key).await?,
            )
        }
        NewRecord::NextDevice => {
            audit.action("rotate-seed");
            let member = visitor.member()?;
            member.require_role(Role::Owner)?;
            member.user.require_fresh_login()?;
            audit.action(READ);
            (Purpose::Device, store.reserve_next_device(&member).await?)
        }
        NewRecord::Invite { email, grant, seconds } => {
            audit.action("invite");
            audit.target(email);
            let member = visitor.member()?;
            let grant = if *email == member.user.email {
                member.user.require_fresh_login()?;
                &member.grant
            } else {
                member.require_to_hold(grant)?;
                require(grant.role != Role::Owner, "an invite cannot make an owner")?;
                grant
            };
            if !(1..=MAX_INVITE_SECONDS).contains(seconds) {
                return Err(ApiError(
                    Reason::BadRequest,
                    "an invite lasts from a second to 30 days",
                ));
            }
            (
                Purpose::Invite,
                store.add_invite(&member, email, grant, *seconds, &wrap.key_check, &key).await?,
            )
        }
    };
    let outer =
        keys.wrap(&Binding::of_record(purpose.as_str(), &org, &record), wrap.inner.as_bytes());
    Ok(Json(Wrapped { purpose, record, outer }))
}

/// Records the wrap key that was shown. A failure only keeps an older key from being retired.
pub(super) async fn note_key(service: &Service, record: WrappedRecord, id: &RecordId, key: &str) {
    if let Err(error) = service.store.name_wrap_key(record, id, key).await {
        tracing::warn!(%error, "the wrap key of a record could not be noted");
    }
}

/// Strips a device's wrap, which only the session of that device's machine may have done.
pub(super) async fn prove_device(
    service: &Service,
    visitor: Visitor,
    device: &RecordId,
    outer: &Sealed,
) -> ApiResult<(Member, Sealed)> {
    let binding = Binding::of_record(Purpose::Device.as_str(), &visitor.org, device);
    let inner = service.wrap_keys.strip(&binding, outer).await?;
    let (is_own, key) = (visitor.is_on_device(device), key_of(outer));
    let is_other_key = visitor.wrap_key() != key;
    let member = visitor.member()?;
    let inner = inner.filter(|_| is_own).ok_or(ApiError(
        Reason::Forbidden,
        "this key does not belong to a live device of yours: it was revoked, your scope changed, or the org has a new phrase",
    ))?;
    if is_other_key {
        Box::pin(note_key(service, WrappedRecord::Device, device, &key)).await;
    }
    Ok((member, inner))
}

/// What few unlocks need is boxed, here and in what this calls, or each would copy its large future.
pub(super) async fn co_decrypt(
    State(service): State<Service>,
    audit: AuditContext,
    visitor: Visitor,
    Body(Unlock { wrapped, lease }): Body<Unlock>,
) -> ApiResult<Json<Unwrapped>> {
    audit.target(&wrapped.record);
    let Wrapped { purpose, record, outer } = &wrapped;
    let mut leases = Vec::new();
    let inner = match purpose {
        Purpose::Device => {
            let (is_behind, may_find_leases) = (visitor.is_behind(), visitor.may_find_leases());
            let (member, inner) = prove_device(&service, visitor, record, outer).await?;
            // A client that knows of hand-overs never shows this, and asks for them.
            if is_behind {
                audit.action(READ);
                return Err(ApiError(
                    Reason::HandOver,
                    "a rotation has handed new keys to this device; upgrade cargo-capy to take them",
                ));
            }
            if may_find_leases && !lease.is_empty() {
                leases = Box::pin(super::leases::grant(&service, &member, record, &lease)).await?;
            }
            inner
        }
        Purpose::Invite => {
            audit.action("redeem");
            let binding = Binding::of_record(purpose.as_str(), &visitor.org, record);
            let inner = service.wrap_keys.strip(&binding, outer).await?;
            let (user, org) = visitor.invitee()?;
            // Only someone who holds the code learns what became of it.
            let inner = inner.ok_or(ApiError(
                Reason::WrongServer,
                "this invite was not issued by this server",
            ))?;
            Box::pin(service.store.claim_invite(&org, &user, &wrapped.record)).await?;
            inner
        }
    };
    Ok(Json(Unwrapped { inner, leases }))
}

pub(super) async fn spend_invite(
    State(service): State<Service>,
    member: Member,
    Path((_, invite)): Path<(OrgId, RecordId)>,
) -> ApiResult<StatusCode> {
    service.store.spend_invite(&member, &invite).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The server cannot see a key being copied, so this is the client's word.
pub(super) async fn key_file(
    audit: AuditContext,
    member: Member,
    Body(NewKeyFile { project_id }): Body<NewKeyFile>,
) -> ApiResult<StatusCode> {
    audit.target(&project_id);
    require(member.grant.reaches(&project_id), OUT_OF_SCOPE)?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn set_moved(
    State(service): State<Service>,
    audit: AuditContext,
    Owner(owner): Owner,
    Body(Moved { moved }): Body<Moved>,
) -> ApiResult<StatusCode> {
    audit.target(if moved { "away" } else { "back" });
    service.store.set_moved(&owner.org, moved).await?;
    Ok(StatusCode::NO_CONTENT)
}

//! Members, their devices, and the audit log.

use std::num::NonZeroU32;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{
    Admissions, DatedRegrant, Device, EXPOSURE_PAGE_BYTES, Event, EventFilter, Exposure, Kick,
    Kicked, MEMBERS_PER_PAGE, Reason, Regrant, Roster, RosterPage, WrittenKeyFile,
};
use capy_core::{Email, OrgId, RecordId, UserId};
use serde::Deserialize;

use crate::audit::AuditContext;
use crate::http::Service;
use crate::http::error::{ApiError, ApiResult};
use crate::http::extract::{Body, Path, Query};
use crate::model::caller::{Admin, Caller};
use crate::model::clock::format_time;
use crate::model::member::Member;
use crate::store::EndDate;

/// With neither parameter, the reply has everyone.
#[derive(Deserialize, schemars::JsonSchema)]
pub(super) struct MembersWanted {
    /// Asks for a page of at most this many members. No page has more than 20,000.
    limit: Option<NonZeroU32>,
    /// The `next` of the page before.
    after: Option<UserId>,
}

pub(super) async fn roster(
    State(service): State<Service>,
    caller: Caller<Member>,
    Query(wanted): Query<MembersWanted>,
) -> ApiResult<Json<RosterPage>> {
    let mut org = service.store.read(&caller).await?;
    if wanted.limit.is_none() && wanted.after.is_none() {
        let Roster { members, invites } = org.roster().await?;
        return Ok(Json(RosterPage {
            members,
            invites,
            next: None,
            version: None,
        }));
    }
    let limit = wanted.limit.map_or(MEMBERS_PER_PAGE, NonZeroU32::get);
    let page = org.roster_page(wanted.after.as_ref(), limit.min(MEMBERS_PER_PAGE));
    Ok(Json(page.await?))
}

pub(super) async fn admissions(
    State(service): State<Service>,
    caller: Caller<Admin>,
) -> ApiResult<Json<Admissions>> {
    Ok(Json(service.store.read(&caller).await?.admissions().await?))
}

pub(super) async fn regrant(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Admin>,
    Body(change): Body<Regrant>,
) -> ApiResult<StatusCode> {
    audit.target(format_args!(
        "{} as {}",
        change.email,
        change.grant.role.as_str()
    ));
    let org = service.store.write(&caller).await?;
    org.regrant(&change, EndDate::Keep).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A date has a route of its own, since an earlier server would pass over an unknown field.
pub(super) async fn regrant_with_date(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Admin>,
    Body(DatedRegrant { regrant, until }): Body<DatedRegrant>,
) -> ApiResult<StatusCode> {
    let email = &regrant.email;
    let role = regrant.grant.role.as_str();
    let date = if until == 0 {
        audit.target(format_args!("{email} as {role} with no end date"));
        EndDate::Drop
    } else {
        audit.target(format_args!(
            "{email} as {role} until {}",
            format_time(until)
        ));
        EndDate::Set(until)
    };
    let org = service.store.write(&caller).await?;
    org.regrant(&regrant, date).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn kick(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Member>,
    Body(kick): Body<Kick>,
) -> ApiResult<Json<Kicked>> {
    audit.target(&kick.email);
    let org = service.store.write(&caller).await?;
    Ok(Json(org.kick(&kick.email, kick.keep_deploys).await?))
}

pub(super) async fn devices(
    State(service): State<Service>,
    caller: Caller<Member>,
) -> ApiResult<Json<Vec<Device>>> {
    Ok(Json(service.store.read(&caller).await?.devices().await?))
}

pub(super) async fn key_files(
    State(service): State<Service>,
    caller: Caller<Member>,
    Path((_, device)): Path<(OrgId, RecordId)>,
) -> ApiResult<Json<Vec<WrittenKeyFile>>> {
    let mut org = service.store.read(&caller).await?;
    Ok(Json(org.key_files(&device).await?))
}

pub(super) async fn revoke_device(
    State(service): State<Service>,
    audit: AuditContext,
    caller: Caller<Member>,
    Path((_, device)): Path<(OrgId, RecordId)>,
) -> ApiResult<StatusCode> {
    audit.target(&device);
    let org = service.store.write(&caller).await?;
    org.revoke_device(&device).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, schemars::JsonSchema)]
pub(super) struct ExposurePage {
    /// Whether to stop after the person with whom the reply reaches 6 MiB.
    #[serde(default)]
    paged: bool,
    /// The last person of the page before.
    after: Option<Email>,
}

pub(super) async fn exposures(
    State(service): State<Service>,
    caller: Caller<Member>,
    Query(page): Query<ExposurePage>,
) -> ApiResult<Json<Vec<Exposure>>> {
    let mut exposures = service.store.read(&caller).await?.exposures().await?;
    exposures.retain(|exposure| Some(&exposure.email) > page.after.as_ref());
    if page.paged {
        exposures.truncate(page_length(&exposures));
    }
    Ok(Json(exposures))
}

/// How many of `exposures` fill a page. There is one for each former member and environment, which
/// can be more than a client takes in one reply.
fn page_length(exposures: &[Exposure]) -> usize {
    let mut length = 0;
    let mut bytes = 0;
    for theirs in exposures.chunk_by(|first, second| first.email == second.email) {
        if bytes >= EXPOSURE_PAGE_BYTES {
            break;
        }
        length += theirs.len();
        // In the reply, one comma takes the place of this list's two brackets.
        bytes += serde_json::to_vec(theirs)
            .expect("exposures are plain data")
            .len()
            - 1;
    }
    length
}

pub(super) async fn events(
    State(service): State<Service>,
    caller: Caller<Admin>,
    Query(filter): Query<EventFilter>,
) -> ApiResult<Json<Vec<Event>>> {
    // PostgreSQL's text cannot hold a NUL, so one in the filter would fail as a database error.
    let has_nul = |text: &Option<String>| text.as_ref().is_some_and(|text| text.contains('\0'));
    if has_nul(&filter.action) || has_nul(&filter.before) {
        return Err(ApiError::new(Reason::BadRequest, "the query is malformed"));
    }
    // The newest events may still be waiting for their batch, and belong in the answer.
    service.audit.flush().await;
    let mut org = service.store.read(&caller).await?;
    Ok(Json(org.events(&filter).await?))
}

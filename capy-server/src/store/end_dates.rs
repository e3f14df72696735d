//! Sets the dates at which memberships end, and passes each on to whatever its member gave out.

use capy_core::wire::outlasts;
use capy_core::{Email, OrgId, UserId};
use sqlx::{AnyConnection, Result, query, query_as};

use super::columns::parse_rights;
use super::members::NamedMember;
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::{Member, check_end_date};

/// What a change of a member does to their end date.
#[derive(Clone, Copy)]
pub(crate) enum EndDate {
    Keep,
    Drop,
    Set(i64),
}

/// Changes a member's end date, and gives the one that they then have.
pub(super) async fn change(
    db: &mut AnyConnection,
    admin: &Member,
    member: &NamedMember,
    date: EndDate,
) -> DomainResult<Option<i64>> {
    let until = match date {
        EndDate::Keep => return Ok(member.until),
        EndDate::Drop => None,
        EndDate::Set(until) => Some(until),
    };
    ensure(member.id != admin.user.id, DomainError::OwnEndDate)?;
    // Two addresses of one person could otherwise put off each other's date.
    ensure(admin.until.is_none(), DomainError::DatedAdminSetsDate)?;
    // This admin now answers for the date, so it no longer follows that of whoever invited them.
    query("UPDATE memberships SET ends = $3, ends_with = '' WHERE org_id = $1 AND user_id = $2")
        .bind(admin.org.as_str())
        .bind(member.id.as_str())
        .bind(until.unwrap_or(0))
        .execute(&mut *db)
        .await?;
    if let Some(until) = until {
        check_end_date(until)?;
        pass_on(db, &admin.org, &member.id, until).await?;
    }
    Ok(until)
}

/// Brings forward to `until` the dates of those who came in through a member who had an end date, and
/// of the invites that any of them issued. A second address would otherwise keep the earlier, longer term.
async fn pass_on(db: &mut AnyConnection, org: &OrgId, user: &UserId, until: i64) -> Result<()> {
    for statement in [
        "UPDATE memberships SET ends = $4 WHERE org_id = $1 AND ends > $4 AND user_id <> $2 AND ends_with LIKE $3",
        "UPDATE invites SET ends = $4, expires = CASE WHEN expires > $4 THEN $4 ELSE expires END
         WHERE org_id = $1 AND used = 0 AND (ends = 0 OR ends > $4) AND issuer IN (
             SELECT user_id FROM memberships WHERE org_id = $1 AND (user_id = $2 OR ends_with LIKE $3)
         )",
    ] {
        query(statement)
            .bind(org.as_str())
            .bind(user.as_str())
            .bind(format!("% {user}%"))
            .bind(until)
            .execute(&mut *db)
            .await?;
    }
    Ok(())
}

/// Gives a new member the date of their invite, and notes whose dates it is to follow.
pub(super) async fn start(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &UserId,
    issuer: &Email,
    until: i64,
) -> Result<()> {
    query(
        "UPDATE memberships SET ends = $3, ends_with = COALESCE((
             SELECT m.ends_with || ' ' || m.user_id FROM memberships m JOIN users u ON u.id = m.user_id
             WHERE m.org_id = $1 AND u.email = $4 AND m.ends > 0
         ), '')
         WHERE org_id = $1 AND user_id = $2",
    )
    .bind(org.as_str())
    .bind(user.as_str())
    .bind(until)
    .bind(issuer.as_str())
    .execute(db)
    .await?;
    Ok(())
}

/// Brings the pending invites to `email` forward to `until`, or the person could join with an
/// earlier code that has no date.
pub(super) async fn limit_invites_to(
    db: &mut AnyConnection,
    admin: &Member,
    email: &Email,
    until: i64,
) -> DomainResult<()> {
    let pending: Vec<(String, String, i64, i64)> = query_as(
        "SELECT id, rights, ends, expires FROM invites
         WHERE org_id = $1 AND email = $2 AND used = 0 AND expires > $3",
    )
    .bind(admin.org.as_str())
    .bind(email.as_str())
    .bind(now())
    .fetch_all(&mut *db)
    .await?;
    for (id, rights, ends, expires) in pending {
        if !outlasts((ends > 0).then_some(ends), Some(until)) {
            continue;
        }
        // An admin may not cut short an invite to more than they hold, as they may not withdraw it.
        admin.require_to_hold(&parse_rights(&rights)?)?;
        query("UPDATE invites SET ends = $2, expires = $3 WHERE id = $1")
            .bind(id)
            .bind(until)
            .bind(expires.min(until))
            .execute(&mut *db)
            .await?;
    }
    Ok(())
}

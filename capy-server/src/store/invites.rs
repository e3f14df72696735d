//! Invites. One is claimed by a machine, redeemed into a device, and spent once that machine has
//! saved its key. Until then that machine alone may start over, so a crash does not burn it.

use capy_core::wire::{Grant, MAX_INVITE_SECONDS, PendingInvite};
use capy_core::{Email, EnvId, KeyCheck, OrgId, RecordId};
use sqlx::{AnyConnection, Result, query, query_as};

use super::members::{self, grant, require_phrase, rights};
use super::{Store, exposures, parse};
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::limits::MAX_RECORDS;
use crate::model::member::{Member, User, check_size, widened};

/// Binds a live invite to the caller's machine, and gives its grant.
async fn claim(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &User,
    id: &RecordId,
) -> DomainResult<Grant> {
    let row: Option<(String, String, i64)> =
        query_as("SELECT email, rights, expires FROM invites WHERE id = $1 AND org_id = $2")
            .bind(id.as_str())
            .bind(org.as_str())
            .fetch_optional(&mut *db)
            .await?;
    let (email, rights, expires) = row.ok_or(DomainError::InviteEnded)?;
    if email != user.email.as_str() {
        return Err(DomainError::InviteForAnotherAddress);
    }
    let claimed = query(
        "UPDATE invites SET claimed_by = $1 WHERE id = $2 AND used = 0 AND claimed_by IN ('', $1)",
    )
    .bind(user.machine.as_str())
    .bind(id.as_str())
    .execute(db)
    .await?;
    match claimed.rows_affected() {
        0 => Err(DomainError::InviteUsed),
        _ if expires <= now() => Err(DomainError::InviteExpired),
        _ => Ok(grant(&rights)?),
    }
}

/// Makes the caller a member, or adds the invite's environments to what they have.
pub(super) async fn redeem(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &User,
    id: &RecordId,
) -> DomainResult<()> {
    let invited = claim(db, org, user, id).await?;
    let held = members::find(db, org, &user.email).await?.map(|(_, held)| held);
    let is_new = held.is_none();
    let grant = held.map(|held| widened(held, &invited)).transpose()?.unwrap_or(invited);
    members::put(db, org, &user.id, &grant).await?;
    // Whoever last gave them keys answers for them, unless they answer for that person, or for the org.
    query(
        "UPDATE memberships SET invited_by = COALESCE((
             SELECT u.email FROM invites i JOIN users u ON u.id = i.issuer
             JOIN memberships issuer ON issuer.org_id = i.org_id AND issuer.user_id = i.issuer
             WHERE i.id = $3 AND ($4 = 1 OR (u.email <> $5 AND issuer.invited_by <> $5))
         ), invited_by)
         WHERE org_id = $1 AND user_id = $2 AND ($4 = 1 OR invited_by <> '')",
    )
    .bind(org.as_str())
    .bind(user.id.as_str())
    .bind(id.as_str())
    .bind(i64::from(is_new))
    .bind(user.email.as_str())
    .execute(&mut *db)
    .await?;
    Ok(exposures::forget(db, org, &user.email, &grant).await?)
}

/// Withdraws the pending invites that carry this environment's own key, which is being retired.
pub(super) async fn end_limited_to(db: &mut AnyConnection, org: &OrgId, id: &EnvId) -> Result<()> {
    query("DELETE FROM invites WHERE org_id = $1 AND used = 0 AND rights || ' ' LIKE $2")
        .bind(org.as_str())
        .bind(format!("% {id} %"))
        .execute(db)
        .await
        .map(drop)
}

impl Store {
    pub(crate) async fn add_invite(
        &self,
        issuer: &Member,
        email: &Email,
        grant: &Grant,
        seconds: u32,
        key_check: &KeyCheck,
        wrap_key: &str,
    ) -> DomainResult<RecordId> {
        let (mut tx, org, id) =
            (self.write(issuer.org.as_str()).await?, &issuer.org, RecordId::random());
        require_phrase(&mut tx, org, key_check).await?;
        if let Some((_, held)) = members::find(&mut tx, org, email).await? {
            widened(held, grant)?;
        }
        check_size(grant)?;
        let pending: i64 = sqlx::query_scalar(
            "SELECT COUNT(*) FROM invites WHERE org_id = $1 AND issuer = $2 AND used = 0",
        )
        .bind(org.as_str())
        .bind(issuer.user.id.as_str())
        .fetch_one(&mut *tx)
        .await?;
        ensure(pending < MAX_RECORDS, DomainError::TooManyInvites)?;
        // Old rows are kept a while, so that a late redeem can be told what happened.
        query("DELETE FROM invites WHERE org_id = $1 AND expires < $2")
            .bind(org.as_str())
            .bind(now() - i64::from(MAX_INVITE_SECONDS))
            .execute(&mut *tx)
            .await?;
        query(
            "INSERT INTO invites (id, org_id, email, rights, issuer, issuer_machine, claimed_by, used, expires, wrap_key)
             VALUES ($1, $2, $3, $4, $5, $6, '', 0, $7, $8)",
        ).bind(id.as_str()).bind(org.as_str()).bind(email.as_str()).bind(rights(grant)).bind(issuer.user.id.as_str())
        .bind(issuer.user.machine.as_str()).bind(now() + i64::from(seconds)).bind(wrap_key).execute(&mut *tx).await?;
        tx.commit().await?;
        Ok(id)
    }

    pub(crate) async fn claim_invite(
        &self,
        org: &OrgId,
        user: &User,
        id: &RecordId,
    ) -> DomainResult<()> {
        let mut tx = self.write(org.as_str()).await?;
        claim(&mut tx, org, user, id).await?;
        Ok(tx.commit().await?)
    }

    pub(crate) async fn spend_invite(&self, member: &Member, id: &RecordId) -> DomainResult<()> {
        let spent = query("UPDATE invites SET used = 1 WHERE id = $1 AND org_id = $2 AND email = $3 AND claimed_by = $4")
            .bind(id.as_str()).bind(member.org.as_str()).bind(member.user.email.as_str()).bind(member.user.machine.as_str())
            .execute(&self.pool()).await?;
        ensure(spent.rows_affected() == 1, DomainError::InviteNotRedeemed)
    }

    pub(crate) async fn pending_invites(&self, org: &OrgId) -> Result<Vec<PendingInvite>> {
        let rows: Vec<(String, String, String, i64)> = query_as(
            "SELECT i.email, i.rights, u.email, i.expires FROM invites i JOIN users u ON u.id = i.issuer
             WHERE i.org_id = $1 AND i.used = 0 AND i.expires > $2 ORDER BY i.email, i.expires",
        ).bind(org.as_str()).bind(now()).fetch_all(&self.pool()).await?;
        rows.into_iter()
            .map(|(email, rights, by, expires)| {
                Ok(PendingInvite {
                    email: parse(&email)?,
                    grant: grant(&rights)?,
                    by: parse(&by)?,
                    expires,
                })
            })
            .collect()
    }
}

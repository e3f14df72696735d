//! Orgs and their members.

use capy_core::wire::{Grant, Kicked, Membership, NewOrg, Regrant, Role, Teammate};
use capy_core::{Email, KeyCheck, OrgId, UserId};
use sqlx::{AnyConnection, Result, query, query_as, query_scalar};

use super::accounts::bar_sessions;
use super::deploys::end_made_by;
use super::{Store, changes, exposures, hand_overs, leases, parse};
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::limits::MAX_ORGS;
use crate::model::member::{Member, check_size};

pub(super) fn rights(grant: &Grant) -> String {
    let scope = grant
        .scope
        .as_ref()
        .map_or(vec!["*".into()], |scope| scope.iter().map(ToString::to_string).collect());
    format!(
        "{} {} {}",
        grant.role.as_str(),
        if grant.read_only { "ro" } else { "rw" },
        scope.join(" ")
    )
}

pub(super) fn grant(rights: &str) -> Result<Grant> {
    let words: Vec<&str> = rights.split_whitespace().collect();
    let role = Role::ALL.into_iter().find(|role| words.first() == Some(&role.as_str()));
    let (Some(role), [_, access, scope @ ..]) = (role, &words[..]) else {
        return Err(sqlx::Error::Decode("unknown rights".into()));
    };
    let scope = (scope != ["*"]).then(|| scope.iter().map(|id| parse(id)).collect()).transpose()?;
    Ok(Grant { role, read_only: *access != "rw", scope })
}

pub(super) async fn find(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
) -> Result<Option<(UserId, Grant)>> {
    let row: Option<(String, String)> =
        query_as("SELECT u.id, m.rights FROM users u JOIN memberships m ON m.user_id = u.id WHERE m.org_id = $1 AND u.email = $2")
            .bind(org.as_str()).bind(email.as_str()).fetch_optional(db).await?;
    row.map(|(user, rights)| Ok((parse(&user)?, grant(&rights)?))).transpose()
}

/// Checks the caller's rights again inside a transaction, since a kick may have come in between.
pub(super) async fn require_unchanged(db: &mut AnyConnection, caller: &Member) -> DomainResult<()> {
    let now = find(db, &caller.org, &caller.user.email).await?;
    ensure(now.is_some_and(|(_, grant)| grant == caller.grant), DomainError::GrantChanged)
}

/// Adds a member, or replaces their grant.
pub(super) async fn put(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &UserId,
    grant: &Grant,
) -> Result<()> {
    query(
        "INSERT INTO memberships (org_id, user_id, rights, created) VALUES ($1, $2, $3, $4)
         ON CONFLICT (org_id, user_id) DO UPDATE SET rights = excluded.rights",
    )
    .bind(org.as_str())
    .bind(user.as_str())
    .bind(rights(grant))
    .bind(now())
    .execute(db)
    .await
    .map(drop)
}

/// Refuses keys from another phrase than the org's.
pub(super) async fn require_phrase(
    db: &mut AnyConnection,
    org: &OrgId,
    key_check: &KeyCheck,
) -> DomainResult<()> {
    let orgs: String = query_scalar("SELECT key_check FROM orgs WHERE id = $1")
        .bind(org.as_str())
        .fetch_one(db)
        .await?;
    if orgs == key_check.as_str() { Ok(()) } else { Err(DomainError::WrongPhrase) }
}

async fn require_an_owner(db: &mut AnyConnection, org: &OrgId) -> DomainResult<()> {
    let owner = query(
        "SELECT user_id FROM memberships WHERE org_id = $1 AND rights = 'owner rw *' LIMIT 1",
    )
    .bind(org.as_str())
    .fetch_optional(db)
    .await?;
    owner.map(drop).ok_or(DomainError::LastOwner)
}

impl Store {
    /// Gives false if the id is taken.
    pub(crate) async fn create_org(&self, org: &NewOrg, owner: &UserId) -> DomainResult<bool> {
        let mut tx = self.write(org.id.as_str()).await?;
        let orgs: i64 = query_scalar("SELECT COUNT(*) FROM memberships WHERE user_id = $1")
            .bind(owner.as_str())
            .fetch_one(&mut *tx)
            .await?;
        ensure(orgs < MAX_ORGS, DomainError::TooManyOrgs)?;
        let made = query(
            "INSERT INTO orgs (id, key_check, created) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
        )
        .bind(org.id.as_str())
        .bind(org.key_check.as_str())
        .bind(now())
        .execute(&mut *tx)
        .await?;
        if made.rows_affected() == 0 {
            return Ok(false);
        }
        put(&mut tx, &org.id, owner, &Grant::OWNER).await?;
        Ok(tx.commit().await.map(|()| true)?)
    }

    pub(crate) async fn memberships(&self, user: &UserId) -> Result<Vec<Membership>> {
        let rows: Vec<(String, String, i64)> = query_as(
            "SELECT m.org_id, m.rights, o.moved FROM memberships m JOIN orgs o ON o.id = m.org_id
             WHERE m.user_id = $1 ORDER BY m.org_id",
        )
        .bind(user.as_str())
        .fetch_all(&self.pool())
        .await?;
        let read = |(org, rights, moved): &(String, String, i64)| {
            Ok(Membership { org: parse(org)?, grant: grant(rights)?, moved: *moved != 0 })
        };
        rows.iter().map(read).collect()
    }

    /// Under the org's lock, so that no push is still on its way in when this returns.
    pub(crate) async fn set_moved(&self, org: &OrgId, moved: bool) -> Result<()> {
        let mut tx = self.write(org.as_str()).await?;
        query("UPDATE orgs SET moved = $1 WHERE id = $2")
            .bind(i64::from(moved))
            .bind(org.as_str())
            .execute(&mut *tx)
            .await?;
        tx.commit().await
    }

    pub(crate) async fn teammates(&self, org: &OrgId) -> Result<Vec<Teammate>> {
        let rows: Vec<(String, String, String, i64, i64)> = query_as(
            "SELECT u.email, m.rights, m.invited_by, m.created,
                    (SELECT COUNT(*) FROM devices d WHERE d.org_id = m.org_id AND d.user_id = m.user_id)
             FROM memberships m JOIN users u ON u.id = m.user_id WHERE m.org_id = $1 ORDER BY u.email",
        ).bind(org.as_str()).fetch_all(&self.pool()).await?;
        rows.into_iter()
            .map(|(email, rights, by, joined, devices)| {
                let invited_by = (!by.is_empty()).then(|| parse(&by)).transpose()?;
                let (email, grant) = (parse(&email)?, grant(&rights)?);
                Ok(Teammate { email, grant, joined, devices, invited_by })
            })
            .collect()
    }

    pub(crate) async fn regrant(&self, admin: &Member, change: &Regrant) -> DomainResult<()> {
        let (mut tx, org) = (self.write(admin.org.as_str()).await?, &admin.org);
        let (user, old) =
            find(&mut tx, org, &change.email).await?.ok_or(DomainError::NoSuchMember)?;
        admin.require_to_hold(&old)?;
        check_size(&change.grant)?;
        if change.grant.role == Role::Owner {
            let device = query("SELECT id FROM devices WHERE org_id = $1 AND user_id = $2 LIMIT 1")
                .bind(org.as_str())
                .bind(user.as_str())
                .fetch_optional(&mut *tx)
                .await?;
            ensure(old.scope.is_none() && device.is_some(), DomainError::OwnerLacksKeys)?;
        }
        put(&mut tx, org, &user, &change.grant).await?;
        if !change.grant.covers(&old) {
            // Pending invites from them or to them would hand out what was just taken.
            query("DELETE FROM invites WHERE org_id = $1 AND (issuer = $2 OR email = $3)")
                .bind(org.as_str())
                .bind(user.as_str())
                .bind(change.email.as_str())
                .execute(&mut *tx)
                .await?;
        }
        if change.grant.scope != old.scope {
            // Their key.enc holds other keys than the grant now names: wider ones would go on
            // opening capy.lock, and narrower ones could pass for an owner's.
            query("DELETE FROM devices WHERE org_id = $1 AND user_id = $2")
                .bind(org.as_str())
                .bind(user.as_str())
                .execute(&mut *tx)
                .await?;
            exposures::record(&mut tx, org, &change.email, &old, Some(&change.grant)).await?;
        }
        end_made_by(&mut tx, org, &change.email, |id| !change.grant.reaches(id)).await?;
        hand_overs::sweep(&mut tx, org).await?;
        changes::announce(&mut tx, org).await?;
        if change.step_down {
            put(&mut tx, org, &admin.user.id, &Grant { role: Role::Admin, ..admin.grant.clone() })
                .await?;
        }
        require_an_owner(&mut tx, org).await?;
        Ok(tx.commit().await?)
    }

    /// Ends a membership and all that hangs on it. It touches no blob, so secrets do not slow it.
    pub(crate) async fn kick(
        &self,
        caller: &Member,
        email: &Email,
        keep_deploys: bool,
    ) -> DomainResult<Kicked> {
        let (mut tx, org) = (self.write(caller.org.as_str()).await?, &caller.org);
        let found = find(&mut tx, org, email).await?;
        let pending: Vec<(String, String)> = query_as(
            "SELECT email, rights FROM invites WHERE org_id = $1 AND used = 0 AND (email = $2 OR issuer = $3)",
        ).bind(org.as_str()).bind(email.as_str()).bind(found.as_ref().map_or("", |(user, _)| user.as_str())).fetch_all(&mut *tx).await?;
        let withdrawn: Vec<(String, String, i64)> = query_as(
            "DELETE FROM invites WHERE org_id = $1 AND email = $2 RETURNING rights, claimed_by, used",
        )
        .bind(org.as_str())
        .bind(email.as_str())
        .fetch_all(&mut *tx)
        .await?;
        // Whoever began to redeem an invite has been given its keys.
        for (rights, ..) in withdrawn.iter().filter(|(_, by, used)| !by.is_empty() && *used == 0) {
            exposures::record(&mut tx, org, email, &grant(rights)?, None).await?;
        }
        let mut leases_until = None;
        match &found {
            None if pending.is_empty() => {
                return Err(DomainError::NoSuchMemberOrInvitee);
            }
            None => pending
                .iter()
                .try_for_each(|(_, rights)| caller.require_to_hold(&grant(rights)?))?,
            Some((user, grant)) => {
                if *user != caller.user.id {
                    caller.require_to_hold(grant)?;
                }
                // Their devices and the invites that they made go with the row.
                query("DELETE FROM memberships WHERE org_id = $1 AND user_id = $2")
                    .bind(org.as_str())
                    .bind(user.as_str())
                    .execute(&mut *tx)
                    .await?;
                if grant.role == Role::Owner {
                    require_an_owner(&mut tx, org).await?;
                }
                bar_sessions(&mut tx, caller, user, None).await?;
                end_made_by(&mut tx, org, email, |_| !keep_deploys).await?;
                exposures::record(&mut tx, org, email, grant, None).await?;
                hand_overs::sweep(&mut tx, org).await?;
                changes::announce(&mut tx, org).await?;
                leases_until =
                    leases::terms(&mut tx, org, grant).await?.iter().map(|term| term.until).max();
            }
        }
        tx.commit().await?;
        Ok(Kicked { was_member: found.is_some(), invites: pending.len() as u64, leases_until })
    }
}

//! Changes and ends memberships.

use capy_core::wire::{AdmissionKind, Cutoff, Grant, Kicked, Regrant, Role};
use capy_core::{Email, OrgId, UserId};
use sqlx::{AnyConnection, Result, query, query_as, query_scalar};

use super::accounts::bar_sessions;
use super::columns::{format_rights, parse, parse_rights};
use super::deploys::end_made_by;
use super::end_dates::{self, EndDate};
use super::gate::{Inside, OrgWrite};
use super::passkeys;
use super::{admissions, changes, devices, exposures, hand_overs, leases, pauses, roster};
use crate::model::caller::Admin;
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::{Member, check_size};

/// A member whom the caller has named by their address.
pub(super) struct NamedMember {
    pub(super) id: UserId,
    pub(super) grant: Grant,
    pub(super) until: Option<i64>,
}

pub(super) async fn find(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
) -> Result<Option<NamedMember>> {
    let row: Option<(String, String, i64)> = query_as(
        "SELECT u.id, m.rights, m.ends FROM users u JOIN memberships m ON m.user_id = u.id
         WHERE m.org_id = $1 AND u.email = $2",
    )
    .bind(org.as_str())
    .bind(email.as_str())
    .fetch_optional(db)
    .await?;
    let Some((id, rights, ends)) = row else {
        return Ok(None);
    };
    Ok(Some(NamedMember {
        id: parse(&id)?,
        grant: parse_rights(&rights)?,
        until: (ends > 0).then_some(ends),
    }))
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
    .bind(format_rights(grant))
    .bind(now())
    .execute(&mut *db)
    .await?;
    roster::raise_version(db, org).await
}

/// Refuses a change that has left the org without an owner. It runs under the org's lock, so two
/// owners who leave at once cannot each count on the other.
async fn require_an_owner(db: &mut AnyConnection, org: &OrgId) -> DomainResult<()> {
    let owner = query(
        "SELECT user_id FROM memberships WHERE org_id = $1 AND rights = 'owner rw *' LIMIT 1",
    )
    .bind(org.as_str())
    .fetch_optional(db)
    .await?;
    ensure(owner.is_some(), DomainError::LastOwner)
}

/// Refuses a new owner who does not hold the master key on some machine. They could not rotate the
/// seed, and the last owner who can would be free to leave.
async fn require_every_key(
    db: &mut AnyConnection,
    org: &OrgId,
    member: &NamedMember,
) -> DomainResult<()> {
    let device = query("SELECT id FROM devices WHERE org_id = $1 AND user_id = $2 LIMIT 1")
        .bind(org.as_str())
        .bind(member.id.as_str())
        .fetch_optional(db)
        .await?;
    ensure(
        member.grant.scope.is_none() && device.is_some(),
        DomainError::OwnerLacksKeys,
    )
}

/// Ends the member's devices, whose `key.enc` holds other keys than the new grant names. A device
/// with more keys would go on opening `capy.lock`, and one with fewer could pass for an owner's.
async fn change_scope(
    db: &mut AnyConnection,
    admin: &Member,
    member: &NamedMember,
    change: &Regrant,
) -> Result<()> {
    let org = &admin.org;
    devices::end_all_of(db, org, &member.id, Cutoff::ScopeChanged).await?;
    exposures::record(db, org, &change.email, &member.grant).await?;
    if !member.grant.reaches_all_of(&change.grant) {
        let by = Some(&admin.user.email);
        admissions::record(db, org, &change.email, AdmissionKind::Widened, by).await?;
    }
    // The admin's next invite for this member only replaces their keys, and must not vouch for them.
    query("UPDATE memberships SET rescoped_by = $3 WHERE org_id = $1 AND user_id = $2")
        .bind(org.as_str())
        .bind(member.id.as_str())
        .bind(admin.user.id.as_str())
        .execute(db)
        .await?;
    Ok(())
}

impl OrgWrite<Admin> {
    /// Replaces a member's grant. The admin must hold both the old grant and the new one.
    pub(crate) async fn regrant(mut self, change: &Regrant, date: EndDate) -> DomainResult<()> {
        let Inside {
            db,
            org,
            who: Admin(admin),
            ..
        } = self.inside();
        admin.require_to_hold(&change.grant)?;
        let makes_owner = change.grant.role == Role::Owner;
        if makes_owner {
            // A stolen laptop must not make an owner of the thief, who would then rotate the seed.
            admin.user.require_fresh_login()?;
            ensure(change.grant == Grant::OWNER, DomainError::LimitedOwner)?;
        }
        let member = find(db, org, &change.email)
            .await?
            .ok_or(DomainError::NoSuchMember)?;
        admin.require_to_hold(&member.grant)?;
        check_size(&change.grant)?;
        let until = end_dates::change(db, admin, &member, date).await?;
        if !member.grant.covers(&change.grant) {
            admin.require_to_last(until)?;
        }
        if makes_owner {
            // A lapse cannot be refused, so it could leave the org without an owner.
            ensure(until.is_none(), DomainError::DatedOwner)?;
            require_every_key(db, org, &member).await?;
        }

        put(db, org, &member.id, &change.grant).await?;
        if !change.grant.covers(&member.grant) {
            // Pending invites from them or to them would hand out what was just taken.
            query("DELETE FROM invites WHERE org_id = $1 AND (issuer = $2 OR email = $3)")
                .bind(org.as_str())
                .bind(member.id.as_str())
                .bind(change.email.as_str())
                .execute(&mut *db)
                .await?;
        }
        if change.grant.scope != member.grant.scope {
            change_scope(db, admin, &member, change).await?;
        }
        end_made_by(db, org, &change.email, |id| !change.grant.reaches(id)).await?;
        hand_overs::sweep(db, org).await?;
        changes::announce(db, org).await?;
        if change.step_down {
            let as_admin = Grant {
                role: Role::Admin,
                ..admin.grant.clone()
            };
            put(db, org, &admin.user.id, &as_admin).await?;
        }
        require_an_owner(db, org).await?;
        self.commit().await
    }
}

impl OrgWrite<Member> {
    /// Ends a membership and all that hangs on it, or withdraws the invites of someone who is no
    /// member. Any member may name themselves. It touches no blob, so a large history does not slow it.
    pub(crate) async fn kick(mut self, email: &Email, keep_deploys: bool) -> DomainResult<Kicked> {
        let Inside {
            db,
            org,
            who: caller,
            ..
        } = self.inside();
        let is_leaving = *email == caller.user.email;
        if is_leaving {
            // Someone who leaves must not be the one to decide that their own codes go on working.
            ensure(!keep_deploys, DomainError::LeaverKeepsDeploys)?;
        } else {
            caller.require_role(Role::Admin)?;
        }
        if keep_deploys {
            // No lapse ends a code whose maker has already gone, and that maker may be a second address.
            caller.require_to_last(None)?;
        }
        let member = find(db, org, email).await?;
        let pending = pending_invites(db, org, email, member.as_ref()).await?;
        withdraw_invites(db, org, email).await?;

        let mut leases_until = None;
        if let Some(member) = &member {
            if !is_leaving {
                caller.require_to_hold(&member.grant)?;
            }
            end_made_by(db, org, email, |_| !keep_deploys).await?;
            remove(db, org, email, member, Cutoff::Removed).await?;
            if member.grant.role == Role::Owner {
                require_an_owner(db, org).await?;
            }
            let terms = leases::terms(db, org, &member.grant).await?;
            leases_until = terms.iter().map(|term| term.until).max();
        } else {
            ensure(!pending.is_empty(), DomainError::NoSuchMemberOrInvitee)?;
            // An admin may not withdraw an invite to more than they hold themselves.
            for rights in &pending {
                caller.require_to_hold(&parse_rights(rights)?)?;
            }
        }
        self.commit().await?;
        Ok(Kicked {
            was_member: member.is_some(),
            invites: pending.len() as u64,
            leases_until,
        })
    }
}

/// The rights of each unused invite that is for `email`, or that `issuer` made.
async fn pending_invites(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
    issuer: Option<&NamedMember>,
) -> Result<Vec<String>> {
    query_scalar(
        "SELECT rights FROM invites WHERE org_id = $1 AND used = 0 AND (email = $2 OR issuer = $3)",
    )
    .bind(org.as_str())
    .bind(email.as_str())
    .bind(issuer.map_or("", |issuer| issuer.id.as_str()))
    .fetch_all(db)
    .await
}

pub(super) async fn withdraw_invites(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
) -> Result<()> {
    query("DELETE FROM invites WHERE org_id = $1 AND email = $2")
        .bind(org.as_str())
        .bind(email.as_str())
        .execute(db)
        .await?;
    Ok(())
}

/// Ends a membership with its devices, sessions and passkeys, and records the keys that it held.
pub(super) async fn remove(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
    member: &NamedMember,
    cause: Cutoff,
) -> Result<()> {
    let user = &member.id;
    exposures::record(db, org, email, &member.grant).await?;
    devices::end_all_of(db, org, user, cause).await?;
    // A foreign key deletes their invites too, so they cannot return through one that they made.
    query("DELETE FROM memberships WHERE org_id = $1 AND user_id = $2")
        .bind(org.as_str())
        .bind(user.as_str())
        .execute(&mut *db)
        .await?;
    roster::raise_version(db, org).await?;
    pauses::end(db, org, user).await?;
    let is_own_machine = false;
    bar_sessions(db, org, user, None, is_own_machine, cause).await?;
    passkeys::suspend_leaver(db, org, email).await?;
    hand_overs::sweep(db, org).await?;
    changes::announce(db, org).await
}

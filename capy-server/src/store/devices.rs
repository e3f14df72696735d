//! Devices: one for each machine on which a member has a `key.enc`.

use capy_core::wire::Cutoff;
use capy_core::{Email, KeyCheck, OrgId, RecordId, UserId};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, FromRow, Result, Row, query, query_as, query_scalar};

use super::accounts::bar_sessions;
use super::columns::{parse, parse_rights, word};
use super::gate::{Inside, OrgWrite};
use super::orgs::require_phrase;
use super::{changes, hand_overs, invites};
use crate::model::caller::{Invitee, Owner};
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::{Member, User};

/// What a machine asks to be recorded as.
pub(crate) struct NewDevice<'a> {
    pub(crate) name: &'a str,
    pub(crate) key_check: &'a KeyCheck,
    pub(crate) wrap_key: &'a str,
}

/// The machine that a device is on, and whose it is.
pub(super) struct Machine {
    pub(super) user: UserId,
    pub(super) email: Email,
    pub(super) id: String,
}

/// A device, with its member's address and rights.
struct DeviceRow {
    user: UserId,
    email: String,
    machine: String,
    rights: String,
}

impl FromRow<'_, AnyRow> for DeviceRow {
    fn from_row(row: &AnyRow) -> Result<Self> {
        Ok(Self {
            user: parse(row.try_get("user_id")?)?,
            email: row.try_get("email")?,
            machine: row.try_get("machine")?,
            rights: row.try_get("rights")?,
        })
    }
}

/// What becomes of the id of a device that the machine already has.
#[derive(Clone, Copy, PartialEq)]
enum EarlierId {
    /// It stays, unless a hand-over waits for that device.
    Keep,
    Replace,
}

/// Deletes a device, and keeps the cause for whoever shows its key later.
pub(super) async fn end(db: &mut AnyConnection, id: &str, cause: Cutoff) -> Result<()> {
    query(
        "INSERT INTO ended_devices (id, org_id, user_id, cause)
         SELECT id, org_id, user_id, $2 FROM devices WHERE id = $1",
    )
    .bind(id)
    .bind(word(cause))
    .execute(&mut *db)
    .await?;
    query("DELETE FROM devices WHERE id = $1")
        .bind(id)
        .execute(db)
        .await?;
    Ok(())
}

pub(super) async fn end_all_of(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &UserId,
    cause: Cutoff,
) -> Result<()> {
    let ids: Vec<String> =
        query_scalar("SELECT id FROM devices WHERE org_id = $1 AND user_id = $2")
            .bind(org.as_str())
            .bind(user.as_str())
            .fetch_all(&mut *db)
            .await?;
    for id in ids {
        end(db, &id, cause).await?;
    }
    Ok(())
}

/// Finds a device's machine. The device must be the caller's own, or that of someone whose rights
/// the caller holds, so that an admin cannot cut off an owner.
pub(super) async fn managed(
    db: &mut AnyConnection,
    caller: &Member,
    id: &RecordId,
) -> DomainResult<Machine> {
    let row: Option<DeviceRow> = query_as(
        "SELECT d.user_id, u.email, d.machine, m.rights
         FROM devices d JOIN memberships m USING (org_id, user_id) JOIN users u ON u.id = d.user_id
         WHERE d.id = $1 AND d.org_id = $2",
    )
    .bind(id.as_str())
    .bind(caller.org.as_str())
    .fetch_optional(db)
    .await?;
    let device = row.ok_or(DomainError::NoSuchDevice)?;
    if device.user != caller.user.id {
        caller.require_to_hold(&parse_rights(&device.rights)?)?;
    }
    Ok(Machine {
        user: device.user,
        email: parse(&device.email)?,
        id: device.machine,
    })
}

/// Records the user's machine as a device. Its date is always new, so that whoever confirms a
/// rotation's list can see that the device has changed.
async fn put(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &User,
    new: &NewDevice<'_>,
    earlier_id: EarlierId,
) -> DomainResult<RecordId> {
    require_phrase(db, org, new.key_check).await?;
    query(
        "DELETE FROM devices WHERE org_id = $1 AND user_id = $2 AND machine = $3
         AND ($4 = 0 OR EXISTS (SELECT 1 FROM kept_devices WHERE device_id = devices.id))",
    )
    .bind(org.as_str())
    .bind(user.id.as_str())
    .bind(user.machine.as_str())
    .bind(i64::from(earlier_id == EarlierId::Keep))
    .execute(&mut *db)
    .await?;
    hand_overs::sweep(db, org).await?;
    let id: String = query_scalar(
        "INSERT INTO devices (id, org_id, user_id, machine, name, next_id, created, wrap_key)
         VALUES ($1, $2, $3, $4, $5, '', $6, $7)
         ON CONFLICT (org_id, user_id, machine) DO UPDATE SET name = excluded.name, created = excluded.created
         RETURNING id",
    )
    .bind(RecordId::random().as_str())
    .bind(org.as_str())
    .bind(user.id.as_str())
    .bind(user.machine.as_str())
    .bind(new.name)
    .bind(now())
    .bind(new.wrap_key)
    .fetch_one(db)
    .await?;
    Ok(parse(&id)?)
}

impl OrgWrite<Invitee> {
    /// Redeems an invite into a device. A machine that is a device already keeps its id, so that
    /// the keys which it had still open until the new `key.enc` is saved.
    pub(crate) async fn join(
        mut self,
        invite: &RecordId,
        new: &NewDevice<'_>,
    ) -> DomainResult<RecordId> {
        let Inside {
            db,
            org,
            who: Invitee(user),
            ..
        } = self.inside();
        invites::redeem(db, org, user, invite).await?;
        let id = put(db, org, user, new, EarlierId::Keep).await?;
        self.commit().await?;
        Ok(id)
    }
}

impl OrgWrite<Member> {
    /// Records a device without an invite. A stolen session is enough to ask for this, so the
    /// machine gets a new id, and cannot pass for a device that was confirmed for a hand-over.
    pub(crate) async fn add_device(mut self, new: &NewDevice<'_>) -> DomainResult<RecordId> {
        let Inside { db, org, who, .. } = self.inside();
        let id = put(db, org, &who.user, new, EarlierId::Replace).await?;
        self.commit().await?;
        Ok(id)
    }

    /// Ends a device, with its machine's sessions and invites.
    pub(crate) async fn revoke_device(mut self, id: &RecordId) -> DomainResult<()> {
        let Inside {
            db,
            org,
            who: caller,
            ..
        } = self.inside();
        let machine = managed(db, caller, id).await?;
        end(db, id.as_str(), Cutoff::DeviceRevoked).await?;
        // Whoever has the machine could come back in through an invite that it issued or claimed.
        query(
            "DELETE FROM invites WHERE org_id = $1
             AND ((issuer = $2 AND issuer_machine = $3) OR (email = $4 AND claimed_by = $3))",
        )
        .bind(org.as_str())
        .bind(machine.user.as_str())
        .bind(&machine.id)
        .bind(machine.email.as_str())
        .execute(&mut *db)
        .await?;
        bar_sessions(
            db,
            org,
            &machine.user,
            Some(&machine.id),
            machine.user == caller.user.id,
            Cutoff::DeviceRevoked,
        )
        .await?;
        hand_overs::sweep(db, org).await?;
        changes::announce(db, org).await?;
        self.commit().await
    }
}

impl OrgWrite<Owner> {
    /// Picks the id that the caller's device takes if a rotation of the seed is committed.
    pub(crate) async fn reserve_next_device(mut self) -> DomainResult<RecordId> {
        let Inside {
            db,
            org,
            who: Owner(owner),
            ..
        } = self.inside();
        // The thief of a laptop must not be able to start a rotation, which would shut the team out.
        owner.user.require_fresh_login()?;
        let id = RecordId::random();
        let reserved = query(
            "UPDATE devices SET next_id = $1 WHERE org_id = $2 AND user_id = $3 AND machine = $4",
        )
        .bind(id.as_str())
        .bind(org.as_str())
        .bind(owner.user.id.as_str())
        .bind(owner.user.machine.as_str())
        .execute(db)
        .await?;
        ensure(reserved.rows_affected() == 1, DomainError::NotOnOwnDevice)?;
        self.commit().await?;
        Ok(id)
    }
}

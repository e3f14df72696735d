//! Devices: one for each machine on which a member has a `key.enc`.

use capy_core::wire::Device;
use capy_core::{KeyCheck, OrgId, RecordId, UserId};
use sqlx::{Result, query, query_as, query_scalar};

use super::accounts::bar_sessions;
use super::members::{grant, require_phrase};
use super::{Store, changes, hand_overs, invites, parse};
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::{Member, User};

impl Store {
    /// With an invite, a machine that has a record keeps its id, so that the keys which it had still
    /// open until the new `key.enc` is saved. Its date is always new.
    pub(crate) async fn add_device(
        &self,
        org: &OrgId,
        user: &User,
        name: &str,
        invite: Option<&RecordId>,
        key_check: &KeyCheck,
        wrap_key: &str,
    ) -> DomainResult<RecordId> {
        let mut tx = self.write(org.as_str()).await?;
        if let Some(invite) = invite {
            invites::redeem(&mut tx, org, user, invite).await?;
        }
        require_phrase(&mut tx, org, key_check).await?;
        // A session alone can ask for a wrap. It must not pass for the device that somebody confirmed.
        query(
            "DELETE FROM devices WHERE org_id = $1 AND user_id = $2 AND machine = $3
             AND ($4 = 0 OR EXISTS (SELECT 1 FROM kept_devices WHERE device_id = devices.id))",
        )
        .bind(org.as_str())
        .bind(user.id.as_str())
        .bind(user.machine.as_str())
        .bind(i64::from(invite.is_some()))
        .execute(&mut *tx)
        .await?;
        hand_overs::sweep(&mut tx, org).await?;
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
        .bind(name)
        .bind(now())
        .bind(wrap_key)
        .fetch_one(&mut *tx)
        .await?;
        tx.commit().await?;
        Ok(parse(&id)?)
    }

    /// Picks the id that the caller's device takes if a rotation is committed.
    pub(crate) async fn reserve_next_device(&self, member: &Member) -> DomainResult<RecordId> {
        let id = RecordId::random();
        let reserved = query(
            "UPDATE devices SET next_id = $1 WHERE org_id = $2 AND user_id = $3 AND machine = $4",
        )
        .bind(id.as_str())
        .bind(member.org.as_str())
        .bind(member.user.id.as_str())
        .bind(member.user.machine.as_str())
        .execute(&self.pool())
        .await?;
        ensure(reserved.rows_affected() == 1, DomainError::NotOnOwnDevice).map(|()| id)
    }

    pub(crate) async fn devices(&self, org: &OrgId, only: Option<&UserId>) -> Result<Vec<Device>> {
        let rows: Vec<(String, String, String, i64)> = query_as(
            "SELECT d.id, u.email, d.name, d.created FROM devices d JOIN users u ON u.id = d.user_id
             WHERE d.org_id = $1 AND ($2 = '' OR d.user_id = $2) ORDER BY u.email, d.created, d.id",
        ).bind(org.as_str()).bind(only.map_or("", UserId::as_str)).fetch_all(&self.pool()).await?;
        rows.into_iter()
            .map(|(id, email, name, created)| {
                Ok(Device { id: parse(&id)?, email: parse(&email)?, name, created })
            })
            .collect()
    }

    pub(crate) async fn revoke_device(&self, caller: &Member, id: &RecordId) -> DomainResult<()> {
        let mut tx = self.write(caller.org.as_str()).await?;
        let row: Option<(String, String, String)> = query_as(
            "SELECT d.user_id, d.machine, m.rights FROM devices d JOIN memberships m USING (org_id, user_id)
             WHERE d.id = $1 AND d.org_id = $2",
        ).bind(id.as_str()).bind(caller.org.as_str()).fetch_optional(&mut *tx).await?;
        let (user, machine, rights) = row.ok_or(DomainError::NoSuchDevice)?;
        let user: UserId = parse(&user)?;
        if user != caller.user.id {
            caller.require_to_hold(&grant(&rights)?)?;
        }
        query("DELETE FROM devices WHERE id = $1").bind(id.as_str()).execute(&mut *tx).await?;
        query(
            "DELETE FROM invites WHERE org_id = $1 AND ((issuer = $2 AND issuer_machine = $3)
             OR (claimed_by = $3 AND email = (SELECT email FROM users WHERE id = $2)))",
        )
        .bind(caller.org.as_str())
        .bind(user.as_str())
        .bind(&machine)
        .execute(&mut *tx)
        .await?;
        bar_sessions(&mut tx, caller, &user, Some(&machine)).await?;
        hand_overs::sweep(&mut tx, &caller.org).await?;
        changes::announce(&mut tx, &caller.org).await?;
        Ok(tx.commit().await?)
    }
}

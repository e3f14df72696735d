//! Orgs, their members, and the members' devices.

use capy_core::wire::{Device, Membership, NewOrg, Role};
use capy_core::{OrgId, RecordId, UserId};
use sqlx::{Result, query, query_as, query_scalar};

use super::{Store, parse};
use crate::caller::Member;
use crate::clock::now;

fn parse_role(text: &str) -> Result<Role> {
    let role = Role::ALL.into_iter().find(|role| role.as_str() == text);
    role.ok_or_else(|| sqlx::Error::Decode("unknown role".into()))
}

impl Store {
    /// Gives false if the id is taken.
    pub(crate) async fn create_org(&self, org: &NewOrg, owner: &UserId) -> Result<bool> {
        let mut tx = self.write().await?;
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
        query("INSERT INTO memberships (org_id, user_id, role, created) VALUES ($1, $2, $3, $4)")
            .bind(org.id.as_str())
            .bind(owner.as_str())
            .bind(Role::Owner.as_str())
            .bind(now())
            .execute(&mut *tx)
            .await?;
        tx.commit().await.map(|()| true)
    }

    pub(crate) async fn role(&self, org: &OrgId, user: &UserId) -> Result<Option<Role>> {
        let role: Option<String> =
            query_scalar("SELECT role FROM memberships WHERE org_id = $1 AND user_id = $2")
                .bind(org.as_str())
                .bind(user.as_str())
                .fetch_optional(&self.pool)
                .await?;
        role.as_deref().map(parse_role).transpose()
    }

    pub(crate) async fn memberships(&self, user: &UserId) -> Result<Vec<Membership>> {
        let rows: Vec<(String, String)> =
            query_as("SELECT org_id, role FROM memberships WHERE user_id = $1 ORDER BY org_id")
                .bind(user.as_str())
                .fetch_all(&self.pool)
                .await?;
        rows.iter()
            .map(|(org, role)| Ok(Membership { org: parse(org)?, role: parse_role(role)? }))
            .collect()
    }

    pub(crate) async fn add_device(&self, member: &Member, name: &str) -> Result<RecordId> {
        let id = RecordId::random();
        query(
            "INSERT INTO devices (id, org_id, user_id, name, created) VALUES ($1, $2, $3, $4, $5)",
        )
        .bind(id.as_str())
        .bind(member.org.as_str())
        .bind(member.user.id.as_str())
        .bind(name)
        .bind(now())
        .execute(&self.pool)
        .await?;
        Ok(id)
    }

    pub(crate) async fn has_device(&self, member: &Member, device: &RecordId) -> Result<bool> {
        let row = query("SELECT id FROM devices WHERE id = $1 AND org_id = $2 AND user_id = $3")
            .bind(device.as_str())
            .bind(member.org.as_str())
            .bind(member.user.id.as_str())
            .fetch_optional(&self.pool)
            .await?;
        Ok(row.is_some())
    }

    pub(crate) async fn devices(&self, member: &Member) -> Result<Vec<Device>> {
        let rows: Vec<(String, String, i64)> =
            query_as("SELECT id, name, created FROM devices WHERE org_id = $1 AND user_id = $2 ORDER BY created, id")
                .bind(member.org.as_str())
                .bind(member.user.id.as_str())
                .fetch_all(&self.pool)
                .await?;
        rows.into_iter()
            .map(|(id, name, created)| Ok(Device { id: parse(&id)?, name, created }))
            .collect()
    }
}

//! The new keys that wait for the devices and deploy tokens that a rotation kept.

use std::collections::BTreeSet;

use capy_core::wire::{KeptRotation, Vouched};
use capy_core::{EnvId, OrgId, RecordId, Sealed};
use sqlx::{AnyConnection, Result, query, query_as, query_scalar};

use super::bulk::{self, Cell};
use super::members::grant;
use super::{Store, deploys, parse};
use crate::model::member::Member;

/// A hand-over under the wrap key, which is bound to `id`.
pub(crate) struct StoredHandOver {
    pub(crate) id: RecordId,
    /// `None` for the master key.
    pub(crate) project_id: Option<EnvId>,
    pub(crate) wrapped: Sealed,
}

type Row = (i64, String, String, String);

/// With each one's rotation.
fn read(rows: Vec<Row>) -> Result<Vec<(i64, StoredHandOver)>> {
    let read = |(rotation, id, project_id, wrapped): Row| {
        let project_id = (!project_id.is_empty()).then(|| parse(&project_id)).transpose()?;
        Ok((rotation, StoredHandOver { id: parse(&id)?, project_id, wrapped: parse(&wrapped)? }))
    };
    rows.into_iter().map(read).collect()
}

/// Stores a rotation's hand-overs for those of the confirmed records that still exist and need them.
pub(super) async fn add(
    db: &mut AnyConnection,
    caller: &Member,
    kept: &KeptRotation,
    hand_overs: &[StoredHandOver],
) -> Result<()> {
    let org = caller.org.as_str();
    let number: i64 =
        query_scalar("UPDATE orgs SET rotations = rotations + 1 WHERE id = $1 RETURNING rotations")
            .bind(org)
            .fetch_one(&mut *db)
            .await?;
    let text = |text: &dyn ToString| Cell::Text(text.to_string());
    let row = |StoredHandOver { id, project_id, wrapped }: &StoredHandOver| {
        let project_id = project_id.as_ref().map(EnvId::to_string).unwrap_or_default();
        [text(id), text(&org), Cell::Number(number), Cell::Text(project_id), text(wrapped)]
    };
    let rows = Vec::from_iter(hand_overs.iter().map(row));
    let start = "INSERT INTO hand_overs (id, org_id, rotation, project_id, wrapped)";
    bulk::insert(db, start, &rows, "").await?;

    let rotated: BTreeSet<&EnvId> = kept.revisions.iter().map(|next| &next.project_id).collect();
    let devices: Vec<(String, String)> = query_as(
        "SELECT d.id, m.rights FROM devices d JOIN memberships m USING (org_id, user_id) WHERE d.org_id = $1",
    )
    .bind(org)
    .fetch_all(&mut *db)
    .await?;
    let mut rows = Vec::new();
    for (id, rights) in devices {
        // The master key gives an environment's next key by itself.
        let scope = grant(&rights)?.scope.unwrap_or_default();
        let needs_them = kept.phrase.is_some() || scope.iter().any(|id| rotated.contains(id));
        if needs_them && kept.devices.contains(&parse(&id)?) {
            rows.push([Cell::Text(id), Cell::Number(number)]);
        }
    }
    bulk::insert(db, "INSERT INTO kept_devices (device_id, rotation)", &rows, "").await?;

    let mut tokens = deploys::all(db, &caller.org).await?;
    tokens.retain(|token| kept.deploys.contains(&token.id) && rotated.contains(&token.project_id));
    let rows = Vec::from_iter(tokens.iter().map(|token| [text(&token.id), Cell::Number(number)]));
    bulk::insert(db, "INSERT INTO kept_deploys (deploy_id, rotation)", &rows, "").await?;
    vouch(db, caller, &kept.vouched).await?;
    sweep(db, &caller.org).await
}

/// Whoever keeps a former member's invitee or token answers for it from now on.
async fn vouch(db: &mut AnyConnection, caller: &Member, vouched: &Vouched) -> Result<()> {
    let member = "UPDATE memberships SET invited_by = $2
        WHERE org_id = $1 AND invited_by <> '' AND user_id = (SELECT id FROM users WHERE email = $3)";
    let deploy = "UPDATE deploys SET maker = $2, minted_by = $2 WHERE org_id = $1 AND id = $3";
    let members = vouched.members.iter().filter(|email| **email != caller.user.email);
    let members = members.map(|email| (member, email.as_str()));
    let all = Vec::from_iter(members.chain(vouched.deploys.iter().map(|id| (deploy, id.as_str()))));
    for (statement, which) in all {
        let query = query(statement).bind(caller.org.as_str()).bind(caller.user.email.as_str());
        query.bind(which).execute(&mut *db).await?;
    }
    Ok(())
}

/// Deletes the hand-overs that nobody waits for. With an old key, a stolen database would open them.
pub(super) async fn sweep(db: &mut AnyConnection, org: &OrgId) -> Result<()> {
    query(
        "DELETE FROM hand_overs WHERE org_id = $1
         AND rotation NOT IN (SELECT k.rotation FROM devices d JOIN kept_devices k ON k.device_id = d.id WHERE d.org_id = $1)
         AND NOT EXISTS (SELECT 1 FROM deploys t JOIN kept_deploys k ON k.deploy_id = t.id
                         WHERE t.org_id = $1 AND k.rotation = hand_overs.rotation
                         AND t.project || '/' || t.env = hand_overs.project_id)",
    )
    .bind(org.as_str())
    .execute(db)
    .await
    .map(drop)
}

impl Store {
    /// What waits for a device, oldest first, and the number of the last rotation that kept it.
    pub(crate) async fn device_hand_overs(
        &self,
        member: &Member,
        device: &RecordId,
    ) -> Result<(Vec<StoredHandOver>, i64)> {
        let rows = query_as(
            "SELECT h.rotation, h.id, h.project_id, h.wrapped FROM kept_devices k
             JOIN hand_overs h ON h.org_id = $1 AND h.rotation = k.rotation
             WHERE k.device_id = $2 ORDER BY h.rotation, h.project_id",
        );
        let rows = rows.bind(member.org.as_str()).bind(device.as_str());
        let rows = read(rows.fetch_all(&self.pool()).await?)?;
        let last = rows.last().map_or(0, |(rotation, _)| *rotation);
        let is_granted = |each: &StoredHandOver| match &each.project_id {
            Some(id) => member.grant.reaches(id),
            None => member.grant.scope.is_none(),
        };
        Ok((rows.into_iter().map(|(_, each)| each).filter(is_granted).collect(), last))
    }

    /// The keys that came after a deploy token's own, oldest first.
    pub(crate) async fn deploy_hand_overs(
        &self,
        org: &OrgId,
        deploy: &RecordId,
        id: &EnvId,
    ) -> Result<Vec<StoredHandOver>> {
        let rows = query_as(
            "SELECT h.rotation, h.id, h.project_id, h.wrapped FROM kept_deploys k
             JOIN hand_overs h ON h.org_id = $1 AND h.rotation = k.rotation AND h.project_id = $3
             WHERE k.deploy_id = $2 ORDER BY h.rotation",
        );
        let rows = rows.bind(org.as_str()).bind(deploy.as_str()).bind(id.to_string());
        Ok(read(rows.fetch_all(&self.pool()).await?)?.into_iter().map(|(_, each)| each).collect())
    }

    pub(crate) async fn receive_hand_overs(
        &self,
        org: &OrgId,
        device: &RecordId,
        up_to: i64,
    ) -> Result<()> {
        let mut tx = self.write(org.as_str()).await?;
        query("DELETE FROM kept_devices WHERE device_id = $1 AND rotation <= $2")
            .bind(device.as_str())
            .bind(up_to)
            .execute(&mut *tx)
            .await?;
        sweep(&mut tx, org).await?;
        tx.commit().await
    }

    pub(crate) async fn devices_behind(&self, org: &OrgId) -> Result<BTreeSet<RecordId>> {
        let rows: Vec<String> = query_scalar(
            "SELECT d.id FROM devices d JOIN kept_devices k ON k.device_id = d.id WHERE d.org_id = $1",
        )
        .bind(org.as_str())
        .fetch_all(&self.pool())
        .await?;
        rows.iter().map(|id| parse(id)).collect()
    }
}

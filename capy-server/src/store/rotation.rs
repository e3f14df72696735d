//! Moves an org to a new phrase, in one transaction.

use capy_core::wire::Rotation;
use sqlx::query;

use super::Store;
use super::history::{append, heads};
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::Member;

impl Store {
    pub(crate) async fn rotate(&self, owner: &Member, rotation: &Rotation) -> DomainResult<()> {
        let (mut tx, org) = (self.write(owner.org.as_str()).await?, &owner.org);
        let changed = query("UPDATE orgs SET key_check = $1 WHERE id = $2 AND key_check <> $1")
            .bind(rotation.key_check.as_str())
            .bind(org.as_str())
            .execute(&mut *tx)
            .await?;
        if changed.rows_affected() == 0
            || rotation.revisions.iter().any(|next| next.key_check != rotation.key_check)
        {
            return Err(DomainError::RotationWithoutNewPhrase);
        }
        let kept = query("UPDATE devices SET id = next_id, next_id = '' WHERE org_id = $1 AND user_id = $2 AND next_id = $3")
            .bind(org.as_str()).bind(owner.user.id.as_str()).bind(rotation.device.as_str()).execute(&mut *tx).await?;
        ensure(kept.rows_affected() == 1, DomainError::RotationOvertaken)?;

        // An environment that was added or pushed to meanwhile must not stay under the old phrase.
        let heads = heads(&mut tx, org, None).await?;
        if heads.len() != rotation.revisions.len() {
            return Err(DomainError::StaleParent);
        }
        for head in &heads {
            let next = rotation
                .revisions
                .iter()
                .find(|next| next.project_id == head.project_id)
                .ok_or(DomainError::StaleParent)?;
            append(&mut tx, org, Some(head), next).await?;
            self.charge(&mut tx, org, next.seal.to_string().len(), true).await?;
        }
        query("DELETE FROM devices WHERE org_id = $1 AND id <> $2")
            .bind(org.as_str())
            .bind(rotation.device.as_str())
            .execute(&mut *tx)
            .await?;
        // A lost laptop no longer shows as a device, so its session must end here too.
        query(
            "INSERT INTO barred_sessions (hash, org_id)
             SELECT s.hash, m.org_id FROM sessions s JOIN memberships m ON m.user_id = s.user_id
             WHERE m.org_id = $1 AND NOT (s.user_id = $2 AND s.machine = $3) ON CONFLICT DO NOTHING",
        ).bind(org.as_str()).bind(owner.user.id.as_str()).bind(owner.user.machine.as_str()).execute(&mut *tx).await?;
        query("DELETE FROM invites WHERE org_id = $1").bind(org.as_str()).execute(&mut *tx).await?;
        Ok(tx.commit().await?)
    }
}

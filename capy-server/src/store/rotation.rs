//! Moves an org to a new phrase, or environments to their next keys, in one transaction.

use capy_core::EnvId;
use capy_core::wire::{KeptRotation, NewPhrase};
use sqlx::{AnyConnection, query, query_scalar};

use super::history::{append, head, heads};
use super::members::{self, require_phrase};
use super::{Store, StoredHandOver, hand_overs};
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::Member;

impl Store {
    /// A rotation that keeps nobody has no hand-overs, devices or deploy tokens.
    pub(crate) async fn rotate(
        &self,
        caller: &Member,
        rotation: &KeptRotation,
        handed: &[StoredHandOver],
    ) -> DomainResult<()> {
        let (mut tx, org) = (self.write(caller.org.as_str()).await?, &caller.org);
        members::require_unchanged(&mut tx, caller).await?;
        if let Some(phrase) = &rotation.phrase {
            change_phrase(&mut tx, caller, phrase, rotation).await?;
        }
        for next in &rotation.revisions {
            let head =
                head(&mut tx, org, &next.project_id).await?.ok_or(DomainError::StaleParent)?;
            if rotation.phrase.is_none() {
                require_phrase(&mut tx, org, &next.key_check).await?;
                ensure(next.parent == Some(head.id()), DomainError::StaleParent)?;
                let is_next_key = next.generation > head.generation;
                ensure(
                    is_next_key && !head.removed && !next.removed,
                    DomainError::RotationWithoutNewKey,
                )?;
            }
            append(&mut tx, org, Some(&head), next, &rotation.deploys).await?;
            self.charge(&mut tx, org, next.seal.to_string().len(), true).await?;
        }
        if let Some(phrase) = &rotation.phrase {
            end_the_rest(&mut tx, caller, phrase, rotation).await?;
        }
        hand_overs::add(&mut tx, caller, rotation, handed).await?;
        Ok(tx.commit().await?)
    }
}

async fn change_phrase(
    db: &mut AnyConnection,
    owner: &Member,
    NewPhrase { key_check, device }: &NewPhrase,
    rotation: &KeptRotation,
) -> DomainResult<()> {
    let (org, user) = (owner.org.as_str(), owner.user.id.as_str());
    let changed = query("UPDATE orgs SET key_check = $1 WHERE id = $2 AND key_check <> $1")
        .bind(key_check.as_str())
        .bind(org)
        .execute(&mut *db)
        .await?;
    let is_under_it = rotation.revisions.iter().all(|next| next.key_check == *key_check);
    ensure(changed.rows_affected() == 1 && is_under_it, DomainError::RotationWithoutNewPhrase)?;
    let kept = query(
        "UPDATE devices SET id = next_id, next_id = '' WHERE org_id = $1 AND user_id = $2 AND next_id = $3",
    );
    let kept = kept.bind(org).bind(user).bind(device.as_str()).execute(&mut *db).await?;
    ensure(kept.rows_affected() == 1, DomainError::RotationOvertaken)?;
    query("DELETE FROM kept_devices WHERE device_id = $1")
        .bind(device.as_str())
        .execute(&mut *db)
        .await?;
    // The new phrase starts with this owner, whoever once invited them.
    query("UPDATE memberships SET invited_by = '' WHERE org_id = $1 AND user_id = $2")
        .bind(org)
        .bind(user)
        .execute(&mut *db)
        .await?;

    // An environment that was added meanwhile must not stay under the old phrase.
    let heads = heads(db, &owner.org, None).await?;
    let is_rotated = |id: &EnvId| rotation.revisions.iter().any(|next| next.project_id == *id);
    let covers_all = heads.iter().all(|head| is_rotated(&head.project_id));
    ensure(covers_all && heads.len() == rotation.revisions.len(), DomainError::StaleParent)
}

/// Ends the devices that were not confirmed, every session but theirs and the caller's, and all invites.
async fn end_the_rest(
    db: &mut AnyConnection,
    owner: &Member,
    phrase: &NewPhrase,
    rotation: &KeptRotation,
) -> DomainResult<()> {
    let org = owner.org.as_str();
    let others: Vec<String> = query_scalar("SELECT id FROM devices WHERE org_id = $1 AND id <> $2")
        .bind(org)
        .bind(phrase.device.as_str())
        .fetch_all(&mut *db)
        .await?;
    for id in others {
        if !rotation.devices.contains(&super::parse(&id)?) {
            query("DELETE FROM devices WHERE id = $1").bind(id).execute(&mut *db).await?;
        }
    }
    // On the caller's own machine too, since an earlier session of it may have been copied.
    query(
        "INSERT INTO barred_sessions (hash, org_id)
         SELECT s.hash, m.org_id FROM sessions s JOIN memberships m ON m.user_id = s.user_id
         WHERE m.org_id = $1 AND s.hash <> $2 AND NOT EXISTS (
             SELECT 1 FROM devices d
             WHERE d.org_id = $1 AND d.user_id = s.user_id AND d.machine = s.machine AND d.id <> $3
         ) ON CONFLICT DO NOTHING",
    )
    .bind(org)
    .bind(owner.user.session.as_str())
    .bind(phrase.device.as_str())
    .execute(&mut *db)
    .await?;
    query("DELETE FROM invites WHERE org_id = $1").bind(org).execute(db).await?;
    Ok(())
}

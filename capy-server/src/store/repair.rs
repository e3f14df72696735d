//! Takes revisions that do not verify off a chain. They are kept, in a table of their own.

use std::collections::BTreeSet;

use capy_core::wire::Repair;
use sqlx::query;

use super::Store;
use super::history::{append, head, read_revision};
use super::members::{require_phrase, require_unchanged};
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::Member;

impl Store {
    pub(crate) async fn repair(&self, admin: &Member, repair: &Repair) -> DomainResult<()> {
        let (mut tx, org) = (self.write(admin.org.as_str()).await?, &admin.org);
        require_unchanged(&mut tx, admin).await?;
        let Repair { revision, parent_seq, .. } = repair;
        let id = &revision.project_id;
        let bad = head(&mut tx, org, id).await?.ok_or(DomainError::NoSuchEnvironment)?;
        // The same repair again, after its reply was lost.
        if bad == *revision {
            return Ok(());
        }
        ensure(bad.id() == repair.head && *parent_seq < bad.seq, DomainError::StaleParent)?;
        require_phrase(&mut tx, org, &revision.key_check).await?;
        ensure(revision.generation >= bad.generation, DomainError::RetiredKey)?;
        let keeps_key = revision.generation == bad.generation;
        ensure(keeps_key || admin.grant.scope.is_none(), DomainError::NewKeyNeedsWholeOrg)?;

        let after_parent = |statement| {
            query(statement)
                .bind(org.as_str())
                .bind(id.project.as_str())
                .bind(id.env.as_str())
                .bind(i64::from(*parent_seq))
        };
        let skipped = after_parent(
            "DELETE FROM revisions WHERE org_id = $1 AND project = $2 AND env = $3 AND seq > $4 RETURNING *",
        );
        for row in skipped.fetch_all(&mut *tx).await? {
            let skipped = read_revision(&row)?;
            query(
                "INSERT INTO skipped_revisions (org_id, id, created, revision) VALUES ($1, $2, $3, $4)
                 ON CONFLICT DO NOTHING",
            )
            .bind(org.as_str())
            .bind(skipped.id().as_str())
            .bind(now())
            .bind(serde_json::to_string(&skipped).expect("a revision is plain data"))
            .execute(&mut *tx)
            .await?;
        }
        after_parent("UPDATE heads SET seq = $4 WHERE org_id = $1 AND project = $2 AND env = $3")
            .execute(&mut *tx)
            .await?;
        let parent = head(&mut tx, org, id).await?;
        ensure(parent.is_some() || *parent_seq == 0, DomainError::StaleParent)?;
        append(&mut tx, org, parent.as_ref(), revision, &BTreeSet::new()).await?;
        self.charge(&mut tx, org, revision.seal.to_string().len(), true).await?;
        // Whoever lost access while the bad head stood still holds the key.
        after_parent(
            "UPDATE exposures SET seq = $5 WHERE org_id = $1 AND project = $2 AND env = $3 AND seq > $4",
        )
        .bind(i64::from(revision.seq))
        .execute(&mut *tx)
        .await?;
        Ok(tx.commit().await?)
    }
}

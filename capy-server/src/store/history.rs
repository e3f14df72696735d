//! Blobs, revisions, and the compare-and-swap that moves a head.

use std::collections::BTreeSet;

use capy_core::wire::{REVISIONS_PER_PAGE, Role};
use capy_core::{Blob, BlobId, EnvId, OrgId, ProjectId, RecordId, Revision, RevisionId};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_as, query_scalar};

use super::members::require_phrase;
use super::{Store, changes, deploys, invites, leases, parse};
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::Member;
use crate::model::revision::check_follows;

/// What a row counts as, beyond its contents.
const ROW_BYTES: usize = 512;

pub(super) fn read_revision(row: &AnyRow) -> Result<Revision> {
    let text = |column: &str| row.try_get::<String, _>(column);
    let number = |column: &str| row.try_get::<i64, _>(column);
    let parent = text("parent")?;
    Ok(Revision {
        project_id: EnvId { project: parse(&text("project")?)?, env: parse(&text("env")?)? },
        seq: number("seq")?.try_into().map_err(sqlx::Error::decode)?,
        parent: if parent.is_empty() { None } else { Some(parse(&parent)?) },
        blob: parse(&text("blob_id")?)?,
        seal: parse(&text("seal")?)?,
        generation: number("generation")?.try_into().map_err(sqlx::Error::decode)?,
        key_check: parse(&text("key_check")?)?,
        removed: number("removed")? != 0,
    })
}

impl Store {
    pub(crate) async fn blob(&self, org: &OrgId, id: &BlobId) -> Result<Option<String>> {
        query_scalar("SELECT content FROM blobs WHERE org_id = $1 AND id = $2")
            .bind(org.as_str())
            .bind(id.as_str())
            .fetch_optional(&self.pool())
            .await
    }

    pub(crate) async fn put_blob(
        &self,
        org: &OrgId,
        blob: &Blob,
        is_rotation: bool,
    ) -> DomainResult<()> {
        let (id, content) = (blob.id(), blob.to_string());
        let mut tx = self.write(org.as_str()).await?;
        // The id is the content's hash, so other content under it has been damaged.
        let added = query(
            "INSERT INTO blobs (org_id, id, created, content) VALUES ($1, $2, $3, $4)
             ON CONFLICT (org_id, id) DO UPDATE SET content = excluded.content WHERE blobs.content <> excluded.content",
        )
            .bind(org.as_str()).bind(id.as_str()).bind(now()).bind(&content).execute(&mut *tx).await?;
        if added.rows_affected() > 0 {
            self.charge(&mut tx, org, content.len(), is_rotation).await?;
        }
        Ok(tx.commit().await?)
    }

    /// Counts a new row of history against the org's quota. A rotation may pass it by as much again,
    /// so that whoever fills an org cannot stop it from answering a leak.
    pub(super) async fn charge(
        &self,
        db: &mut AnyConnection,
        org: &OrgId,
        bytes: usize,
        is_rotation: bool,
    ) -> DomainResult<()> {
        let charged =
            query("UPDATE orgs SET stored = stored + $1 WHERE id = $2 AND stored + $1 <= $3")
                .bind(i64::try_from(bytes + ROW_BYTES).unwrap_or(i64::MAX))
                .bind(org.as_str())
                .bind(self.limits.org_bytes.saturating_mul(if is_rotation { 2 } else { 1 }))
                .execute(db)
                .await?;
        ensure(charged.rows_affected() == 1, DomainError::OrgStorageFull)
    }

    /// The environments whose history has this blob.
    pub(crate) async fn blob_users(&self, org: &OrgId, id: &BlobId) -> Result<Vec<EnvId>> {
        let rows: Vec<(String, String)> = query_as(
            "SELECT DISTINCT project, env FROM revisions WHERE org_id = $1 AND blob_id = $2",
        )
        .bind(org.as_str())
        .bind(id.as_str())
        .fetch_all(&self.pool())
        .await?;
        rows.iter()
            .map(|(project, env)| Ok(EnvId { project: parse(project)?, env: parse(env)? }))
            .collect()
    }

    pub(crate) async fn heads(
        &self,
        org: &OrgId,
        project: Option<&ProjectId>,
    ) -> Result<Vec<Revision>> {
        heads(&mut *self.pool().acquire().await?, org, project).await
    }

    pub(crate) async fn head(&self, org: &OrgId, id: &EnvId) -> Result<Option<Revision>> {
        head(&mut *self.pool().acquire().await?, org, id).await
    }

    pub(crate) async fn import(&self, org: &OrgId, revisions: &[Revision]) -> DomainResult<()> {
        let mut tx = self.write(org.as_str()).await?;
        for revision in revisions {
            let head = head(&mut tx, org, &revision.project_id).await?;
            append(&mut tx, org, head.as_ref(), revision, &BTreeSet::new()).await?;
            self.charge(&mut tx, org, revision.seal.to_string().len(), false).await?;
        }
        Ok(tx.commit().await?)
    }

    pub(crate) async fn revisions_after(
        &self,
        org: &OrgId,
        id: &EnvId,
        after: u32,
    ) -> Result<Vec<Revision>> {
        let rows = query(
            "SELECT * FROM revisions WHERE org_id = $1 AND project = $2 AND env = $3 AND seq > $4
             ORDER BY seq LIMIT $5",
        )
        .bind(org.as_str())
        .bind(id.project.as_str())
        .bind(id.env.as_str())
        .bind(i64::from(after))
        .bind(i64::from(REVISIONS_PER_PAGE))
        .fetch_all(&self.pool())
        .await?;
        rows.iter().map(read_revision).collect()
    }

    /// Makes `revision` the head if its parent still is. It is on disk when this returns.
    ///
    /// Calls `on_rotation` as soon as the head shows that the revision replaces a live key, even if
    /// the push is then refused.
    pub(crate) async fn push(
        &self,
        member: &Member,
        revision: &Revision,
        on_rotation: impl FnOnce(),
    ) -> DomainResult<()> {
        let mut tx = self.write(member.org.as_str()).await?;
        let head = head(&mut tx, &member.org, &revision.project_id).await?;
        // The same push again, after its reply was lost.
        if head.as_ref() == Some(revision) {
            return Ok(());
        }
        require_phrase(&mut tx, &member.org, &revision.key_check).await?;
        let keeps_key = head.as_ref().is_none_or(|head| head.generation >= revision.generation);
        ensure(keeps_key || member.grant.scope.is_none(), DomainError::NewKeyNeedsWholeOrg)?;
        let is_rotation = !keeps_key && head.as_ref().is_some_and(|head| !head.removed);
        if is_rotation {
            on_rotation();
            member.require_role(Role::Admin)?;
        }
        append(&mut tx, &member.org, head.as_ref(), revision, &BTreeSet::new()).await?;
        self.charge(&mut tx, &member.org, revision.seal.to_string().len(), is_rotation).await?;
        Ok(tx.commit().await?)
    }
}

pub(super) async fn heads(
    db: &mut AnyConnection,
    org: &OrgId,
    project: Option<&ProjectId>,
) -> Result<Vec<Revision>> {
    let rows = query(
        "SELECT r.* FROM heads h JOIN revisions r USING (org_id, project, env, seq)
         WHERE h.org_id = $1 AND ($2 = '' OR h.project = $2) ORDER BY h.project, h.env",
    )
    .bind(org.as_str())
    .bind(project.map_or("", ProjectId::as_str))
    .fetch_all(db)
    .await?;
    rows.iter().map(read_revision).collect()
}

pub(super) async fn head(
    db: &mut AnyConnection,
    org: &OrgId,
    id: &EnvId,
) -> Result<Option<Revision>> {
    let row = query(
        "SELECT r.* FROM heads h JOIN revisions r USING (org_id, project, env, seq)
         WHERE h.org_id = $1 AND h.project = $2 AND h.env = $3",
    )
    .bind(org.as_str())
    .bind(id.project.as_str())
    .bind(id.env.as_str())
    .fetch_optional(db)
    .await?;
    row.as_ref().map(read_revision).transpose()
}

/// If the revision retires a key, the environment's deploy tokens end, but for `kept_deploys`.
pub(super) async fn append(
    db: &mut AnyConnection,
    org: &OrgId,
    head: Option<&Revision>,
    revision: &Revision,
    kept_deploys: &BTreeSet<RecordId>,
) -> DomainResult<()> {
    let has_moved: i64 = query_scalar("SELECT moved FROM orgs WHERE id = $1")
        .bind(org.as_str())
        .fetch_one(&mut *db)
        .await?;
    ensure(has_moved == 0, DomainError::OrgMoved)?;
    check_follows(head, revision)?;
    let blob = query("SELECT id FROM blobs WHERE org_id = $1 AND id = $2")
        .bind(org.as_str())
        .bind(revision.blob.as_str())
        .fetch_optional(&mut *db)
        .await?;
    if blob.is_none() {
        return Err(DomainError::MissingBlob);
    }
    let EnvId { project, env } = &revision.project_id;
    // The condition decides a race also where transactions run side by side.
    let moved = query(
        "INSERT INTO heads (org_id, project, env, seq) VALUES ($1, $2, $3, $4)
         ON CONFLICT (org_id, project, env) DO UPDATE SET seq = excluded.seq WHERE heads.seq = $5",
    )
    .bind(org.as_str())
    .bind(project.as_str())
    .bind(env.as_str())
    .bind(i64::from(revision.seq))
    .bind(head.map_or(0, |head| i64::from(head.seq)))
    .execute(&mut *db)
    .await?;
    if moved.rows_affected() == 0 {
        return Err(DomainError::StaleParent);
    }
    changes::announce(db, org).await?;
    if revision.removed {
        leases::set_term(db, org, &revision.project_id, 0).await?;
    }
    let retires_key = |head: &Revision| {
        revision.removed
            || head.generation != revision.generation
            || head.key_check != revision.key_check
    };
    if head.is_some_and(retires_key) {
        deploys::end_all_of(db, org, &revision.project_id, kept_deploys).await?;
        invites::end_limited_to(db, org, &revision.project_id).await?;
    }
    query(
        "INSERT INTO revisions (org_id, project, env, seq, parent, blob_id, seal, generation, key_check, removed, created)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
    )
    .bind(org.as_str())
    .bind(project.as_str())
    .bind(env.as_str())
    .bind(i64::from(revision.seq))
    .bind(revision.parent.as_ref().map_or("", RevisionId::as_str))
    .bind(revision.blob.as_str())
    .bind(revision.seal.to_string())
    .bind(revision.generation.get())
    .bind(revision.key_check.as_str())
    .bind(i64::from(revision.removed))
    .bind(now())
    .execute(db)
    .await?;
    Ok(())
}

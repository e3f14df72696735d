//! Blobs, revisions, and the compare-and-swap that moves a head.

use capy_core::wire::{REVISIONS_PER_PAGE, Reason};
use capy_core::{Blob, BlobId, OrgId, Project, ProjectId, Revision, RevisionId};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_scalar};

use super::{Store, parse};
use crate::caller::Member;
use crate::clock::now;
use crate::refusal::{Refused, Reply};

/// A revision that mends a restore skips the numbers that were lost. The bound keeps one push from
/// using up all the rest.
const MAX_SEQ_STEP: u32 = 1_000_000;
const MAX_SEAL_BYTES: usize = 8 << 10;
const STALE_PARENT: Refused =
    Refused(Reason::StaleParent, "the parent is not this environment's head");

fn read_revision(row: &AnyRow) -> Result<Revision> {
    let text = |column: &str| row.try_get::<String, _>(column);
    let number = |column: &str| row.try_get::<i64, _>(column);
    let parent = text("parent")?;
    Ok(Revision {
        project_id: ProjectId { project: parse(&text("project")?)?, env: parse(&text("env")?)? },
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
            .fetch_optional(&self.pool)
            .await
    }

    pub(crate) async fn put_blob(&self, org: &OrgId, blob: &Blob) -> Result<()> {
        query("INSERT INTO blobs (org_id, id, created, content) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING")
            .bind(org.as_str())
            .bind(blob.id().as_str())
            .bind(now())
            .bind(blob.to_string())
            .execute(&self.pool)
            .await
            .map(drop)
    }

    pub(crate) async fn heads(&self, org: &OrgId, project: &Project) -> Result<Vec<Revision>> {
        let rows = query(
            "SELECT r.* FROM heads h JOIN revisions r USING (org_id, project, env, seq)
             WHERE h.org_id = $1 AND h.project = $2 ORDER BY h.env",
        )
        .bind(org.as_str())
        .bind(project.as_str())
        .fetch_all(&self.pool)
        .await?;
        rows.iter().map(read_revision).collect()
    }

    pub(crate) async fn revisions_after(
        &self,
        org: &OrgId,
        id: &ProjectId,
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
        .fetch_all(&self.pool)
        .await?;
        rows.iter().map(read_revision).collect()
    }

    /// Makes `revision` the head if its parent still is. It is on disk when this returns.
    pub(crate) async fn push(&self, member: &Member, revision: &Revision) -> Reply<()> {
        let mut tx = self.write().await?;
        let head = head(&mut tx, &member.org, &revision.project_id).await?;
        // The same push again, after its reply was lost.
        if head.as_ref() == Some(revision) {
            return Ok(());
        }
        let key_check: String = query_scalar("SELECT key_check FROM orgs WHERE id = $1")
            .bind(member.org.as_str())
            .fetch_one(&mut *tx)
            .await?;
        if revision.key_check.as_str() != key_check {
            return Err(Refused(
                Reason::StaleKey,
                "this revision was made with another phrase than the org's",
            ));
        }
        append(&mut tx, &member.org, head.as_ref(), revision).await?;
        Ok(tx.commit().await?)
    }
}

async fn head(db: &mut AnyConnection, org: &OrgId, id: &ProjectId) -> Result<Option<Revision>> {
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

fn check_follows(head: Option<&Revision>, revision: &Revision) -> Reply<()> {
    if revision.parent != head.map(Revision::id) {
        return Err(STALE_PARENT);
    }
    let step = revision.seq.checked_sub(head.map_or(0, |head| head.seq));
    if !step.is_some_and(|step| (1..=MAX_SEQ_STEP).contains(&step)) {
        return Err(Refused(
            Reason::BadRequest,
            "seq must be above the parent's, by at most a million",
        ));
    }
    if revision.seal.as_bytes().len() > MAX_SEAL_BYTES {
        return Err(Refused(Reason::TooLarge, "a seal is at most 8 KiB"));
    }
    let retired = |head: &Revision| {
        revision.generation < head.generation
            || (head.removed && revision.generation == head.generation)
    };
    if head.is_some_and(retired) {
        return Err(Refused(Reason::StaleKey, "this revision was made with a retired key"));
    }
    Ok(())
}

async fn append(
    db: &mut AnyConnection,
    org: &OrgId,
    head: Option<&Revision>,
    revision: &Revision,
) -> Reply<()> {
    check_follows(head, revision)?;
    let blob = query("SELECT id FROM blobs WHERE org_id = $1 AND id = $2")
        .bind(org.as_str())
        .bind(revision.blob.as_str())
        .fetch_optional(&mut *db)
        .await?;
    if blob.is_none() {
        return Err(Refused(Reason::MissingBlob, "upload the blob first"));
    }
    let ProjectId { project, env } = &revision.project_id;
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
        return Err(STALE_PARENT);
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

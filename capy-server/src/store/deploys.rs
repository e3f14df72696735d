//! Deploy tokens. Revoking one deletes its row.

use std::collections::BTreeSet;

use capy_core::wire::{Deploy, NewDeploy, Pipeline};
use capy_core::{Email, EnvId, OrgId, RecordId};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query};

use super::history::head;
use super::{Store, changes, hand_overs, members, parse};
use crate::model::clock::{DEPLOY_ATTEMPT_SECONDS, DEPLOY_WATCH_SECONDS, now};
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::limits::MAX_RECORDS;
use crate::model::member::Member;

/// How long an expired token is still listed.
const EXPIRED_KEPT_SECONDS: i64 = 30 * 24 * 60 * 60;

fn read_deploy(row: &AnyRow) -> Result<Deploy> {
    let text = |column: &str| row.try_get::<String, _>(column);
    let some = |column: &str| row.try_get::<i64, _>(column).map(|n| Some(n).filter(|n| *n != 0));
    Ok(Deploy {
        id: parse(&text("id")?)?,
        name: text("name")?,
        project_id: EnvId { project: parse(&text("project")?)?, env: parse(&text("env")?)? },
        maker: parse(&text("maker")?)?,
        minted_by: Some(parse(&text("minted_by")?)?),
        created: row.try_get("created")?,
        expires: some("expires")?,
        is_expired: some("expires")?.is_some_and(|expires| expires <= now()),
        last_used: some("last_used")?,
        uses: row.try_get("uses")?,
        max_uses: some("max_uses")?,
        pipeline: match text("pipeline")?.as_str() {
            "" => None,
            json => Some(serde_json::from_str(json).map_err(sqlx::Error::decode)?),
        },
    })
}

async fn find(db: &mut AnyConnection, org: &OrgId, id: &RecordId) -> Result<Option<Deploy>> {
    let row = query("SELECT * FROM deploys WHERE id = $1 AND org_id = $2")
        .bind(id.as_str())
        .bind(org.as_str())
        .fetch_optional(db)
        .await?;
    row.as_ref().map(read_deploy).transpose()
}

pub(super) async fn all(db: &mut AnyConnection, org: &OrgId) -> Result<Vec<Deploy>> {
    let rows = query("SELECT * FROM deploys WHERE org_id = $1 ORDER BY project, env, created, id")
        .bind(org.as_str())
        .fetch_all(db)
        .await?;
    rows.iter().map(read_deploy).collect()
}

async fn delete(db: &mut AnyConnection, id: &RecordId) -> Result<()> {
    query("DELETE FROM deploys WHERE id = $1").bind(id.as_str()).execute(db).await.map(drop)
}

/// Revokes the tokens that a person minted for the environments that they are losing.
pub(super) async fn end_made_by(
    db: &mut AnyConnection,
    org: &OrgId,
    maker: &Email,
    is_lost: impl Fn(&EnvId) -> bool,
) -> Result<()> {
    for deploy in all(db, org).await? {
        if deploy.maker == *maker && is_lost(&deploy.project_id) {
            delete(db, &deploy.id).await?;
        }
    }
    Ok(())
}

pub(super) async fn end_all_of(
    db: &mut AnyConnection,
    org: &OrgId,
    id: &EnvId,
    except: &BTreeSet<RecordId>,
) -> Result<()> {
    let tokens: Vec<String> = sqlx::query_scalar(
        "SELECT id FROM deploys WHERE org_id = $1 AND project = $2 AND env = $3",
    )
    .bind(org.as_str())
    .bind(id.project.as_str())
    .bind(id.env.as_str())
    .fetch_all(&mut *db)
    .await?;
    for token in tokens {
        let token = parse(&token)?;
        if !except.contains(&token) {
            delete(db, &token).await?;
        }
    }
    hand_overs::sweep(db, org).await
}

/// A live token, and whether `attempt` has already been counted.
async fn live(
    db: &mut AnyConnection,
    org: &OrgId,
    id: &RecordId,
    attempt: &CredentialHash,
) -> DomainResult<(Deploy, bool)> {
    let deploy = find(db, org, id).await?.ok_or(DomainError::DeployEnded)?;
    if deploy.is_expired {
        return Err(DomainError::DeployExpired);
    }
    let counted = query(
        "SELECT created FROM deploy_attempts WHERE deploy_id = $1 AND hash = $2 AND created > $3",
    )
    .bind(id.as_str())
    .bind(attempt.as_str())
    .bind(now() - DEPLOY_ATTEMPT_SECONDS)
    .fetch_optional(db)
    .await?;
    Ok((deploy, counted.is_some()))
}

impl Store {
    pub(crate) async fn add_deploy(
        &self,
        admin: &Member,
        new: &NewDeploy,
        pipeline: Option<&Pipeline>,
        wrap_key: &str,
    ) -> DomainResult<RecordId> {
        let (mut tx, org, id) =
            (self.write(admin.org.as_str()).await?, &admin.org, RecordId::random());
        members::require_unchanged(&mut tx, admin).await?;
        match head(&mut tx, org, &new.project_id).await?.filter(|head| !head.removed) {
            None => return Err(DomainError::NoSuchEnvironment),
            Some(head)
                if (head.generation, &head.key_check) != (new.generation, &new.key_check) =>
            {
                return Err(DomainError::NotPresentKey);
            }
            Some(_) => {}
        }
        query("DELETE FROM deploys WHERE org_id = $1 AND expires > 0 AND expires < $2")
            .bind(org.as_str())
            .bind(now() - EXPIRED_KEPT_SECONDS)
            .execute(&mut *tx)
            .await?;
        let held: i64 = sqlx::query_scalar("SELECT COUNT(*) FROM deploys WHERE org_id = $1")
            .bind(org.as_str())
            .fetch_one(&mut *tx)
            .await?;
        ensure(held < MAX_RECORDS, DomainError::TooManyDeploys)?;
        query(
            "INSERT INTO deploys (id, org_id, project, env, name, maker, minted_by, created, expires, max_uses, last_used, uses, pipeline, wrap_key)
             VALUES ($1, $2, $3, $4, $5, $6, $6, $7, $8, $9, 0, 0, $10, $11)",
        )
        .bind(id.as_str())
        .bind(org.as_str())
        .bind(new.project_id.project.as_str())
        .bind(new.project_id.env.as_str())
        .bind(&new.name)
        .bind(admin.user.email.as_str())
        .bind(now())
        .bind(new.seconds.map_or(0, |seconds| now() + i64::from(seconds)))
        .bind(new.uses.map_or(0, i64::from))
        .bind(pipeline.map(|each| serde_json::json!(each).to_string()).unwrap_or_default())
        .bind(wrap_key)
        .execute(&mut *tx)
        .await?;
        tx.commit().await?;
        Ok(id)
    }

    /// The pipeline of a token that was minted for one.
    pub(crate) async fn pipeline_of(&self, org: &OrgId, id: &RecordId) -> DomainResult<Pipeline> {
        let deploy = find(&mut *self.pool().acquire().await?, org, id).await?;
        deploy.and_then(|deploy| deploy.pipeline).ok_or(DomainError::DeployEnded)
    }

    /// The tokens that the caller manages.
    pub(crate) async fn deploys(&self, caller: &Member) -> Result<Vec<Deploy>> {
        let mut deploys = all(&mut *self.pool().acquire().await?, &caller.org).await?;
        deploys.retain(|deploy| caller.manages(deploy));
        Ok(deploys)
    }

    pub(crate) async fn revoke_deploy(&self, caller: &Member, id: &RecordId) -> DomainResult<()> {
        let mut tx = self.write(caller.org.as_str()).await?;
        let deploy = find(&mut tx, &caller.org, id).await?;
        let deploy = deploy.ok_or(DomainError::NoSuchDeploy)?;
        ensure(caller.manages(&deploy), DomainError::NotDeployManager)?;
        ensure(caller.may_change(&deploy), DomainError::ReadOnly)?;
        delete(&mut tx, id).await?;
        hand_overs::sweep(&mut tx, &caller.org).await?;
        changes::announce(&mut tx, &caller.org).await?;
        Ok(tx.commit().await?)
    }

    /// Makes the token the admin's, so that it outlives its maker's membership.
    pub(crate) async fn take_deploy(&self, admin: &Member, id: &RecordId) -> DomainResult<()> {
        let (mut tx, org) = (self.write(admin.org.as_str()).await?, &admin.org);
        members::require_unchanged(&mut tx, admin).await?;
        let deploy = find(&mut tx, org, id).await?.ok_or(DomainError::NoSuchDeploy)?;
        ensure(admin.manages(&deploy), DomainError::NotDeployManager)?;
        ensure(admin.may_change(&deploy), DomainError::ReadOnly)?;
        query("UPDATE deploys SET maker = $1 WHERE id = $2")
            .bind(admin.user.email.as_str())
            .bind(id.as_str())
            .execute(&mut *tx)
            .await?;
        Ok(tx.commit().await?)
    }

    /// Counts a use, unless this attempt has been counted. It is on disk when this returns.
    pub(crate) async fn spend_deploy(
        &self,
        org: &OrgId,
        id: &RecordId,
        attempt: &CredentialHash,
    ) -> DomainResult<Deploy> {
        let mut tx = self.write(org.as_str()).await?;
        let (deploy, is_counted) = live(&mut tx, org, id, attempt).await?;
        if is_counted {
            return Ok(deploy);
        }
        let spent = query("UPDATE deploys SET uses = uses + 1, last_used = $1 WHERE id = $2 AND (max_uses = 0 OR uses < max_uses)")
            .bind(now()).bind(id.as_str()).execute(&mut *tx).await?;
        if spent.rows_affected() == 0 {
            return Err(DomainError::DeployUsedUp);
        }
        query("DELETE FROM deploy_attempts WHERE deploy_id = $1 AND created <= $2")
            .bind(id.as_str())
            .bind(now() - DEPLOY_ATTEMPT_SECONDS)
            .execute(&mut *tx)
            .await?;
        query("INSERT INTO deploy_attempts (deploy_id, hash, created) VALUES ($1, $2, $3)")
            .bind(id.as_str())
            .bind(attempt.as_str())
            .bind(now())
            .execute(&mut *tx)
            .await?;
        tx.commit().await?;
        Ok(deploy)
    }

    /// The token, if it is alive. An attempt that keeps waiting stays counted, so that a watch is one use.
    pub(crate) async fn waiting_deploy(
        &self,
        org: &OrgId,
        id: &RecordId,
        attempt: &CredentialHash,
    ) -> DomainResult<Deploy> {
        let mut db = self.pool().acquire().await?;
        let (deploy, is_counted) = live(&mut db, org, id, attempt).await?;
        if is_counted {
            // Dated ahead, so that it outlasts an outage. That is renewed at most once in ten minutes.
            let ahead = now() + DEPLOY_WATCH_SECONDS;
            query("UPDATE deploy_attempts SET created = $1 WHERE deploy_id = $2 AND hash = $3 AND created < $4")
                .bind(ahead)
                .bind(id.as_str())
                .bind(attempt.as_str())
                .bind(ahead - DEPLOY_ATTEMPT_SECONDS)
                .execute(&mut *db)
                .await?;
        }
        Ok(deploy)
    }

    /// The token, if it is alive and this attempt has lately been counted.
    pub(crate) async fn spent_deploy(
        &self,
        org: &OrgId,
        id: &RecordId,
        attempt: &CredentialHash,
    ) -> DomainResult<Deploy> {
        let (deploy, is_counted) =
            live(&mut *self.pool().acquire().await?, org, id, attempt).await?;
        ensure(is_counted, DomainError::AttemptNotCounted).map(|()| deploy)
    }
}

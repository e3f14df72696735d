//! Which keys people held when they lost access, and how far those keys reach.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::wire::{Exposure, Grant};
use capy_core::{Email, OrgId};
use sqlx::{AnyConnection, Result, Row, query, query_scalar};

use super::history::{heads, read_revision};
use super::members::grant;
use super::{Store, parse};

/// For each key that somebody has lost the right to, the newest revision that it made. A master key
/// made those of every environment, also of one that was added later. `rights` is what they have now.
const REACH: &str = "SELECT k.email, k.held_master, r.*, COALESCE((
        SELECT m.rights FROM memberships m JOIN users u ON u.id = m.user_id
        WHERE m.org_id = r.org_id AND u.email = k.email
    ), '') AS rights
    FROM (
        SELECT x.email, CAST(0 AS BIGINT) AS held_master, x.project, x.env, (
            SELECT later.seq FROM revisions later
            WHERE later.org_id = x.org_id AND later.project = x.project AND later.env = x.env
            AND later.generation = lost.generation AND later.key_check = lost.key_check
            ORDER BY later.seq DESC LIMIT 1
        ) AS seq
        FROM exposures x JOIN revisions lost USING (org_id, project, env, seq) WHERE x.org_id = $1
        UNION ALL
        SELECT f.email, CAST(1 AS BIGINT), h.project, h.env, (
            SELECT made.seq FROM revisions made
            WHERE made.org_id = h.org_id AND made.project = h.project AND made.env = h.env
            AND made.key_check = f.key_check ORDER BY made.seq DESC LIMIT 1
        )
        FROM former_masters f JOIN heads h ON h.org_id = f.org_id WHERE f.org_id = $1
    ) AS k
    JOIN revisions r ON r.org_id = $1 AND r.project = k.project AND r.env = k.env AND r.seq = k.seq
    ORDER BY r.seq, k.held_master";

impl Store {
    /// One for each person and environment, unless they may read that environment now.
    pub(crate) async fn exposures(&self, org: &OrgId) -> Result<Vec<Exposure>> {
        let mut newest = BTreeMap::new();
        for row in query(REACH).bind(org.as_str()).fetch_all(&self.pool()).await? {
            let (revision, rights) = (read_revision(&row)?, row.try_get::<String, _>("rights")?);
            if rights.is_empty() || !grant(&rights)?.reaches(&revision.project_id) {
                let email: Email = parse(&row.try_get::<String, _>("email")?)?;
                let held_master = row.try_get::<i64, _>("held_master")? != 0;
                let key = (email.clone(), revision.project_id.clone());
                newest.insert(key, Exposure { email, revision, held_master });
            }
        }
        Ok(newest.into_values().collect())
    }

    /// Those who held the present master key, and have no right to it now.
    pub(crate) async fn former_masters(&self, org: &OrgId) -> Result<BTreeSet<Email>> {
        let rows: Vec<String> = query_scalar(
            "SELECT f.email FROM former_masters f JOIN orgs o ON o.id = f.org_id AND o.key_check = f.key_check
             WHERE o.id = $1",
        )
        .bind(org.as_str())
        .fetch_all(&self.pool())
        .await?;
        rows.iter().map(|email| parse(email)).collect()
    }
}

/// Notes the keys that a person is losing the right to. `left` is what they keep, if anything.
pub(super) async fn record(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
    held: &Grant,
    left: Option<&Grant>,
) -> Result<()> {
    if held.scope.is_none() && left.is_none_or(|left| left.scope.is_some()) {
        query(
            "INSERT INTO former_masters (org_id, email, key_check)
             SELECT id, $2, key_check FROM orgs WHERE id = $1 ON CONFLICT DO NOTHING",
        )
        .bind(org.as_str())
        .bind(email.as_str())
        .execute(&mut *db)
        .await?;
    }
    for head in heads(db, org, None).await? {
        let id = &head.project_id;
        if held.reaches(id) && !left.is_some_and(|left| left.reaches(id)) {
            query(
                "INSERT INTO exposures (org_id, email, project, env, seq) VALUES ($1, $2, $3, $4, $5)
                 ON CONFLICT (org_id, email, project, env) DO UPDATE SET seq = excluded.seq",
            )
            .bind(org.as_str())
            .bind(email.as_str())
            .bind(id.project.as_str())
            .bind(id.env.as_str())
            .bind(i64::from(head.seq))
            .execute(&mut *db)
            .await?;
        }
    }
    Ok(())
}

/// What a person may read again is no longer exposed to them.
pub(super) async fn forget(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
    grant: &Grant,
) -> Result<()> {
    let Some(scope) = &grant.scope else {
        for statement in [
            "DELETE FROM exposures WHERE org_id = $1 AND email = $2",
            "DELETE FROM former_masters WHERE org_id = $1 AND email = $2",
        ] {
            query(statement).bind(org.as_str()).bind(email.as_str()).execute(&mut *db).await?;
        }
        return Ok(());
    };
    for id in scope {
        query(
            "DELETE FROM exposures WHERE org_id = $1 AND email = $2 AND project = $3 AND env = $4",
        )
        .bind(org.as_str())
        .bind(email.as_str())
        .bind(id.project.as_str())
        .bind(id.env.as_str())
        .execute(&mut *db)
        .await?;
    }
    Ok(())
}

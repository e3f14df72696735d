//! Which keys people have held, and how far those keys reach.
//!
//! This is history: no row is ever deleted, so a leaver cannot erase what they were given. A row
//! counts as an exposure only once its person has lost the right to that key.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::wire::{Exposure, Grant, Role};
use capy_core::{Email, OrgId, Revision};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, FromRow, Result, Row, query, query_as, query_scalar};

use super::columns::{parse, parse_optional_rights, read_flag};
use super::gate::{Inside, OrgRead};
use super::history::{head, read_revision};
use super::lapses;
use crate::model::caller::Admin;
use crate::model::member::Member;

/// For each key that somebody has held, the newest revision that it made. A master key made those
/// of every environment, also of one that was added later. `rights` is what they have now.
///
/// Every member has rows. Those that their rights cover are passed over before any revision is read.
///
/// A guarded revision counts only for those who were given its key, or had its phrase.
///
/// Without `MATERIALIZED`, SQLite folds the subqueries into the last join, and runs them again for
/// every revision of the org.
const REACH: &str = "WITH held AS MATERIALIZED (
        SELECT x.email, CAST(0 AS BIGINT) AS held_master, x.project, x.env, (
            SELECT later.seq FROM revisions later
            WHERE later.org_id = x.org_id AND later.project = x.project AND later.env = x.env
            AND later.generation = lost.generation AND later.key_check = lost.key_check
            ORDER BY later.seq DESC LIMIT 1
        ) AS seq
        FROM exposures x JOIN revisions lost USING (org_id, project, env, seq)
        WHERE x.org_id = $1 AND NOT EXISTS (
            SELECT 1 FROM users u JOIN memberships m ON m.user_id = u.id
            WHERE u.email = x.email AND m.org_id = x.org_id
            AND m.rights || ' ' LIKE '% ' || x.project || '/' || x.env || ' %'
        )
        UNION ALL
        SELECT f.email, CAST(1 AS BIGINT), h.project, h.env, (
            SELECT made.seq FROM revisions made
            WHERE made.org_id = h.org_id AND made.project = h.project AND made.env = h.env
            AND made.key_check = f.key_check ORDER BY made.seq DESC LIMIT 1
        )
        FROM former_masters f CROSS JOIN heads h
        WHERE f.org_id = $1 AND h.org_id = $1 AND NOT EXISTS (
            SELECT 1 FROM users u JOIN memberships m ON m.user_id = u.id
            WHERE u.email = f.email AND m.org_id = f.org_id AND m.rights LIKE '% *'
        )
    ), k AS MATERIALIZED (
        SELECT held.email, held.held_master, held.project, held.env, (
            SELECT plain.seq FROM revisions plain
            WHERE plain.org_id = $1 AND plain.project = held.project AND plain.env = held.env
            AND plain.seq <= held.seq AND plain.guarded = 0 ORDER BY plain.seq DESC LIMIT 1
        ) AS seq
        FROM held
        UNION ALL
        SELECT given.email, CAST(0 AS BIGINT), given.project, given.env, (
            SELECT made.seq FROM revisions made
            WHERE made.org_id = given.org_id AND made.project = given.project AND made.env = given.env
            AND made.generation = given.generation AND made.key_check = given.key_check AND made.guarded = 1
            ORDER BY made.seq DESC LIMIT 1
        )
        FROM guard_readers given WHERE given.org_id = $1
        UNION ALL
        SELECT p.email, CAST(1 AS BIGINT), g.project, g.env, (
            SELECT made.seq FROM revisions made
            WHERE made.org_id = g.org_id AND made.project = g.project AND made.env = g.env
            AND made.key_check = p.key_check AND made.guarded = 1 ORDER BY made.seq DESC LIMIT 1
        )
        FROM phrase_holders p CROSS JOIN guards g WHERE p.org_id = $1 AND g.org_id = $1
    )
    SELECT k.email, k.held_master, r.*, COALESCE((
        SELECT m.rights FROM users u CROSS JOIN memberships m
        WHERE u.email = k.email AND m.org_id = $1 AND m.user_id = u.id
    ), '') AS rights
    FROM k CROSS JOIN revisions r
    WHERE r.org_id = $1 AND r.project = k.project AND r.env = k.env AND r.seq = k.seq
    ORDER BY r.seq, k.held_master";

/// A row of [`REACH`].
struct HeldKey {
    email: String,
    held_master: bool,
    revision: Revision,
    /// The person's present grant, if they are a member.
    grant: Option<Grant>,
}

impl FromRow<'_, AnyRow> for HeldKey {
    fn from_row(row: &AnyRow) -> Result<Self> {
        Ok(Self {
            email: row.try_get("email")?,
            held_master: read_flag(row, "held_master")?,
            revision: read_revision(row)?,
            grant: parse_optional_rights(row.try_get("rights")?)?,
        })
    }
}

impl OrgRead<Member> {
    /// The newest exposure for each person and each environment in the caller's scope, unless that
    /// person may still read the environment.
    pub(crate) async fn exposures(&mut self) -> Result<Vec<Exposure>> {
        let Inside {
            db,
            org,
            who: caller,
            ..
        } = self.inside();
        let held_keys: Vec<HeldKey> = query_as(REACH)
            .bind(org.as_str())
            .fetch_all(&mut *db)
            .await?;
        let mut lapsed = BTreeMap::new();
        if caller.grant.role >= Role::Admin && !held_keys.is_empty() {
            lapsed = lapses::dates(db, org).await?;
        }
        // The rows come oldest first, so each replaces the one before it.
        let mut newest = BTreeMap::new();
        for held in held_keys {
            let env_id = held.revision.env_id.clone();
            let may_still_read = held.grant.is_some_and(|grant| grant.reaches(&env_id));
            if may_still_read || !caller.grant.reaches(&env_id) {
                continue;
            }
            let email: Email = parse(&held.email)?;
            let exposure = Exposure {
                email: email.clone(),
                revision: held.revision,
                held_master: held.held_master,
                lapsed: lapsed.get(&email).copied(),
            };
            newest.insert((email, env_id), exposure);
        }
        Ok(newest.into_values().collect())
    }
}

impl OrgRead<Admin> {
    /// Those who held the present master key, and have no right to it now.
    pub(crate) async fn former_masters(&mut self) -> Result<BTreeSet<Email>> {
        let Inside { db, org, .. } = self.inside();
        let rows: Vec<String> = query_scalar(
            "SELECT f.email FROM former_masters f JOIN orgs o ON o.id = f.org_id AND o.key_check = f.key_check
             WHERE o.id = $1 AND NOT EXISTS (
                 SELECT 1 FROM users u JOIN memberships m ON m.user_id = u.id
                 WHERE u.email = f.email AND m.org_id = f.org_id AND m.rights LIKE '% *'
             )",
        )
        .bind(org.as_str())
        .fetch_all(db)
        .await?;
        rows.iter().map(|email| parse(email)).collect()
    }
}

/// Notes that a person may have the present keys of all that `held` reaches. That is noted when an
/// invite gives them keys, and again when they lose a grant, since rotations may have come between.
pub(super) async fn record(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
    held: &Grant,
) -> Result<()> {
    let Some(scope) = &held.scope else {
        query(
            "INSERT INTO former_masters (org_id, email, key_check)
             SELECT id, $2, key_check FROM orgs WHERE id = $1 ON CONFLICT DO NOTHING",
        )
        .bind(org.as_str())
        .bind(email.as_str())
        .execute(db)
        .await?;
        return Ok(());
    };
    for id in scope {
        let Some(head) = head(db, org, id).await? else {
            continue;
        };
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
    Ok(())
}

#[cfg(test)]
#[cfg(feature = "bin")]
mod tests {
    use super::*;
    use crate::store::Store;
    use crate::store::query_limit::steps_of;

    /// An org whose one environment has had `pushes` revisions under each of eleven phrases. Each
    /// phrase but the last was held by two leavers, of whom one was limited to that environment.
    async fn org_with_leavers(store: &Store, pushes: u32) {
        let all = pushes * 11;
        let rows = format!(
            "INSERT INTO orgs (id, key_check, created) VALUES ('org', 'phrase10', 0);
             INSERT INTO blobs (org_id, id, created, content) VALUES ('org', 'b', 0, '');
             INSERT INTO revisions (org_id, project, env, seq, parent, blob_id, seal, generation, key_check, removed, created)
                 WITH RECURSIVE n (at) AS (SELECT 0 UNION ALL SELECT at + 1 FROM n WHERE at + 1 < {all})
                 SELECT 'org', 'shop', 'dev', at + 1, '', 'b', '', 1, 'phrase' || (at / {pushes}), 0, 0 FROM n;
             INSERT INTO heads (org_id, project, env, seq) VALUES ('org', 'shop', 'dev', {all});
             INSERT INTO former_masters (org_id, email, key_check)
                 SELECT DISTINCT 'org', 'full-' || key_check, key_check FROM revisions WHERE key_check <> 'phrase10';
             INSERT INTO exposures (org_id, email, project, env, seq)
                 SELECT 'org', 'limited-' || key_check, 'shop', 'dev', MIN(seq) FROM revisions
                 WHERE key_check <> 'phrase10' GROUP BY key_check;"
        );
        store.run(&rows).await.unwrap();
    }

    #[tokio::test]
    async fn finding_exposures_takes_no_more_steps_in_a_longer_history() {
        let mut steps = Vec::new();
        for pushes in [5, 50] {
            let dir = tempfile::tempdir().unwrap();
            let store = Store::scratch(dir.path()).await;
            org_with_leavers(&store, pushes).await;
            let mut db = store.pool().acquire().await.unwrap();
            let reach = async |db: &mut AnyConnection| {
                let rows = query(REACH).bind("org").fetch_all(db).await.unwrap();
                let reached = Vec::from_iter(rows.iter().map(|row| row.get::<i64, _>("seq")));
                let last_of_each_phrase =
                    (1..=10).flat_map(|phrase| [phrase * i64::from(pushes); 2]);
                assert_eq!(reached, Vec::from_iter(last_of_each_phrase));
            };
            steps.push(steps_of(&mut db, reach).await);
        }
        assert!(steps[0] > 0 && steps[1] < steps[0] * 2, "{steps:?}");
    }
}

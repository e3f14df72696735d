//! How long each environment's leases last. The leases themselves are only on the devices.

use capy_core::wire::{Grant, Lease, LeaseTerm, Role};
use capy_core::{EnvId, OrgId};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query};

use super::Store;
use super::columns::{read_env_id, read_number};
use super::gate::{Inside, OrgRead, OrgWrite};
use super::guards;
use super::history::head;
use crate::model::caller::Writer;
use crate::model::clock::now;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::Member;

fn read_term(row: &AnyRow) -> Result<LeaseTerm> {
    let seconds: i64 = row.try_get("seconds")?;
    let earlier_until: i64 = row.try_get("earlier_until")?;
    Ok(LeaseTerm {
        env_id: read_env_id(row)?,
        seconds: seconds.try_into().unwrap_or(0),
        until: earlier_until.max(now() + seconds),
    })
}

fn read_lease(row: &AnyRow) -> Result<Lease> {
    let seconds: i64 = row.try_get("seconds")?;
    Ok(Lease {
        env_id: read_env_id(row)?,
        generation: read_number(row, "generation")?,
        seconds: seconds.try_into().unwrap_or(0),
    })
}

/// The terms within `grant` under which a lease may still be running.
pub(super) async fn terms(
    db: &mut AnyConnection,
    org: &OrgId,
    grant: &Grant,
) -> Result<Vec<LeaseTerm>> {
    let rows = query(
        "SELECT project, env, seconds, earlier_until FROM lease_terms
         WHERE org_id = $1 AND (seconds > 0 OR earlier_until > $2) ORDER BY project, env",
    )
    .bind(org.as_str())
    .bind(now())
    .fetch_all(db)
    .await?;
    let mut terms = rows.iter().map(read_term).collect::<Result<Vec<_>>>()?;
    terms.retain(|term| grant.reaches(&term.env_id));
    Ok(terms)
}

/// Sets how long an environment's leases last. Those that were granted under the earlier term can
/// still run their time, so `earlier_until` records when the last of them ends.
async fn set_term(db: &mut AnyConnection, org: &OrgId, id: &EnvId, seconds: u32) -> Result<()> {
    query(
        "INSERT INTO lease_terms (org_id, project, env, seconds, earlier_until) VALUES ($1, $2, $3, $4, 0)
         ON CONFLICT (org_id, project, env) DO UPDATE SET seconds = excluded.seconds, earlier_until = CASE
             WHEN lease_terms.seconds + $5 > lease_terms.earlier_until THEN lease_terms.seconds + $5
             ELSE lease_terms.earlier_until END",
    )
    .bind(org.as_str())
    .bind(id.project.as_str())
    .bind(id.env.as_str())
    .bind(i64::from(seconds))
    .bind(now())
    .execute(db)
    .await?;
    Ok(())
}

/// Grants no more leases of an environment.
pub(super) async fn end(db: &mut AnyConnection, org: &OrgId, id: &EnvId) -> Result<()> {
    set_term(db, org, id, 0).await
}

impl OrgRead<Member> {
    pub(crate) async fn lease_terms(&mut self) -> Result<Vec<LeaseTerm>> {
        let Inside { db, org, who, .. } = self.inside();
        terms(db, org, &who.grant).await
    }
}

impl OrgWrite<Writer> {
    pub(crate) async fn set_lease_term(mut self, term: &LeaseTerm) -> DomainResult<()> {
        let Inside {
            db,
            org,
            who: Writer(admin),
            ..
        } = self.inside();
        let id = &term.env_id;
        admin.require_role(Role::Admin)?;
        admin.require_reach(id)?;
        let exists = head(db, org, id).await?.is_some();
        ensure(exists, DomainError::NoSuchEnvironment)?;
        let is_guarded = guards::find(db, org, id).await?.is_some();
        ensure(!is_guarded || term.seconds == 0, DomainError::GuardedLease)?;
        set_term(db, org, id, term.seconds).await?;
        self.commit().await
    }
}

impl Store {
    /// The leases that come with an unlock. They hold times and no keys, so the unlock's own check
    /// of the member is enough, and this does not pass the gate.
    pub(crate) async fn leases(&self, member: &Member) -> Result<Vec<Lease>> {
        let rows = query(
            "SELECT project, env, t.seconds, r.generation FROM lease_terms t
             JOIN heads h USING (org_id, project, env) JOIN revisions r USING (org_id, project, env, seq)
             WHERE org_id = $1 AND t.seconds > 0 AND r.removed = 0",
        )
        .bind(member.org.as_str())
        .fetch_all(&self.pool())
        .await?;
        let mut leases = rows.iter().map(read_lease).collect::<Result<Vec<_>>>()?;
        for lease in &mut leases {
            lease.seconds = member.lease_seconds(lease.seconds, now());
        }
        leases.retain(|lease| lease.seconds > 0 && member.grant.reaches(&lease.env_id));
        Ok(leases)
    }
}

//! Which people the identity provider is to be asked about again, and what came of that.
//!
//! Each outcome is recorded only if the grant is still the one that was used. So the answer about an
//! old token cannot undo a login that has come in between.

use capy_core::wire::SsoDoubt;
use capy_core::{Email, OrgId, Sealed};
use sqlx::any::AnyRow;
use sqlx::{Result, Row, query, query_scalar};

use super::columns::{parse, read_nonzero, word};
use super::{Store, changes};
use crate::model::clock::{LOGIN_CODE_SECONDS, now};

/// How long a replica has to ask and to record the answer, before another may ask.
const CLAIM_SECONDS: i64 = 5 * 60;

/// A grant that it is time to use.
#[derive(Clone)]
pub(crate) struct DueGrant {
    pub(crate) email: Email,
    pub(crate) wrapped: Sealed,
    pub(crate) failing_since: Option<i64>,
}

fn read_due(row: &AnyRow) -> Result<DueGrant> {
    Ok(DueGrant {
        email: parse(row.try_get("email")?)?,
        wrapped: parse(row.try_get("wrapped")?)?,
        failing_since: read_nonzero(row, "failing_since")?,
    })
}

impl Store {
    /// Takes up to `most` grants that were last confirmed `seconds` ago or earlier. Only one replica
    /// gets each, since a provider may revoke a token that is used twice.
    pub(crate) async fn claim_due_grants(&self, seconds: i64, most: i64) -> Result<Vec<DueGrant>> {
        let mut tx = self.begin_writing_under_lock("refresh grants").await?;
        let rows = query(
            "UPDATE refresh_grants SET not_before = $1 WHERE email IN (
                SELECT email FROM refresh_grants
                WHERE confirmed <= $2 AND not_before <= $3 AND wrapped <> ''
                ORDER BY confirmed LIMIT $4
            ) RETURNING email, wrapped, failing_since",
        )
        .bind(now() + CLAIM_SECONDS)
        .bind(now() - seconds)
        .bind(now())
        .bind(most)
        .fetch_all(&mut *tx)
        .await?;
        tx.commit().await?;
        rows.iter().map(read_due).collect()
    }

    pub(crate) async fn confirm_grant(&self, used: &DueGrant, next: &Sealed) -> Result<()> {
        query(
            "UPDATE refresh_grants
            SET wrapped = $3, confirmed = $4, not_before = 0, failing_since = 0, doubt = ''
            WHERE email = $1 AND wrapped = $2",
        )
        .bind(used.email.as_str())
        .bind(used.wrapped.to_string())
        .bind(next.to_string())
        .bind(now())
        .execute(&self.pool())
        .await?;
        Ok(())
    }

    /// Notes that the provider gave no answer, and has it asked again with `next` in `seconds`.
    pub(crate) async fn postpone_grant(
        &self,
        used: &DueGrant,
        next: &Sealed,
        seconds: i64,
    ) -> Result<()> {
        query(
            "UPDATE refresh_grants SET not_before = $3, failing_since = $4, wrapped = $5
            WHERE email = $1 AND wrapped = $2",
        )
        .bind(used.email.as_str())
        .bind(used.wrapped.to_string())
        .bind(now() + seconds)
        .bind(used.failing_since.unwrap_or_else(now))
        .bind(next.to_string())
        .execute(&self.pool())
        .await?;
        Ok(())
    }

    /// Ends all of the person's sessions and login codes, and gives their orgs. It gives `None` if
    /// they have logged in anew. An outage then counts from now, so it ends later sessions too.
    pub(crate) async fn doubt_grant(
        &self,
        used: &DueGrant,
        doubt: SsoDoubt,
    ) -> Result<Option<Vec<OrgId>>> {
        let email = used.email.as_str();
        let wrapped = used.wrapped.to_string();
        // After an outage the token may still be good, and then lifts the doubt.
        let kept = if doubt == SsoDoubt::Refused {
            ""
        } else {
            wrapped.as_str()
        };

        // A login takes the same lock, so none can start a session that this misses.
        let mut tx = self.begin_writing_under_lock(email).await?;
        let marked = query(
            "UPDATE refresh_grants SET wrapped = $3, doubt = $4, failing_since = $5
            WHERE email = $1 AND wrapped = $2",
        )
        .bind(email)
        .bind(wrapped.as_str())
        .bind(kept)
        .bind(word(doubt))
        .bind(now())
        .execute(&mut *tx)
        .await?;
        if marked.rows_affected() == 0 {
            return Ok(None);
        }
        for statement in [
            "DELETE FROM login_codes WHERE email = $1",
            "UPDATE sessions SET expires = 0 WHERE user_id IN (SELECT id FROM users WHERE email = $1)",
        ] {
            query(statement).bind(email).execute(&mut *tx).await?;
        }
        let orgs: Vec<String> = query_scalar(
            "SELECT m.org_id FROM memberships m JOIN users u ON u.id = m.user_id WHERE u.email = $1",
        )
        .bind(email)
        .fetch_all(&mut *tx)
        .await?;
        tx.commit().await?;

        // This comes after the commit, since a kick locks an org's row and the sessions too.
        let mut db = self.pool().acquire().await?;
        let mut ids = Vec::new();
        for org in orgs {
            let org = parse(&org)?;
            changes::announce(&mut db, &org).await?;
            ids.push(org);
        }
        Ok(Some(ids))
    }

    /// Deletes the tokens of those who have no org and no session. The code of a recent login may
    /// still start one, so its token stays.
    pub(crate) async fn forget_idle_grants(&self) -> Result<()> {
        query(
            "DELETE FROM refresh_grants WHERE wrapped <> ''
            AND NOT EXISTS (
                SELECT 1 FROM users u WHERE u.email = refresh_grants.email AND (
                    EXISTS (SELECT 1 FROM memberships m WHERE m.user_id = u.id)
                    OR EXISTS (SELECT 1 FROM sessions s WHERE s.user_id = u.id AND s.expires > $1)
                )
            )
            AND logged_in <= $2",
        )
        .bind(now())
        .bind(now() - LOGIN_CODE_SECONDS)
        .execute(&self.pool())
        .await?;
        Ok(())
    }
}

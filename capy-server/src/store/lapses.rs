//! Removes the members whose end date has come, exactly as a kick does.

use std::collections::BTreeMap;

use capy_core::wire::Cutoff;
use capy_core::{Email, OrgId};
use sqlx::{Any, AnyConnection, Result, Transaction, query, query_as};

use super::columns::parse;
use super::deploys::end_made_by;
use super::events::{self, Deed, NewEvent};
use super::{Store, members};
use crate::model::clock::now;

pub(super) async fn is_any_due(db: &mut AnyConnection, org: &OrgId) -> Result<bool> {
    let due =
        query("SELECT ends FROM memberships WHERE org_id = $1 AND ends > 0 AND ends <= $2 LIMIT 1")
            .bind(org.as_str())
            .bind(now())
            .fetch_optional(db)
            .await?;
    Ok(due.is_some())
}

/// Removes those who are due, and commits. `tx` must hold the org's lock.
pub(super) async fn settle(mut tx: Transaction<'static, Any>, org: &OrgId) -> Result<()> {
    let due: Vec<(String, i64)> = query_as(
        "SELECT u.email, m.ends FROM memberships m JOIN users u ON u.id = m.user_id
         WHERE m.org_id = $1 AND m.ends > 0 AND m.ends <= $2",
    )
    .bind(org.as_str())
    .bind(now())
    .fetch_all(&mut *tx)
    .await?;
    for (email, ended) in due {
        lapse(&mut tx, org, &parse(&email)?, ended).await?;
    }
    tx.commit().await
}

async fn lapse(db: &mut AnyConnection, org: &OrgId, email: &Email, ended: i64) -> Result<()> {
    let member = members::find(db, org, email).await?;
    let member = member.ok_or(sqlx::Error::RowNotFound)?;
    members::withdraw_invites(db, org, email).await?;
    end_made_by(db, org, email, |_| true).await?;
    members::remove(db, org, email, &member, Cutoff::Lapsed).await?;
    query(
        "INSERT INTO lapses (org_id, email, ended) VALUES ($1, $2, $3)
         ON CONFLICT (org_id, email) DO UPDATE SET ended = excluded.ended",
    )
    .bind(org.as_str())
    .bind(email.as_str())
    .bind(ended)
    .execute(&mut *db)
    .await?;
    let event = NewEvent::new(&Deed {
        org,
        email,
        action: "lapse",
        target: email.as_str(),
        refused: None,
        claimed: "",
    });
    events::add(db, &[event]).await
}

/// For someone who joins again. The record of the keys that they held stays.
pub(super) async fn forget(db: &mut AnyConnection, org: &OrgId, email: &Email) -> Result<()> {
    query("DELETE FROM lapses WHERE org_id = $1 AND email = $2")
        .bind(org.as_str())
        .bind(email.as_str())
        .execute(db)
        .await?;
    Ok(())
}

/// The former members whom an end date removed, each with that date.
pub(super) async fn dates(db: &mut AnyConnection, org: &OrgId) -> Result<BTreeMap<Email, i64>> {
    let rows: Vec<(String, i64)> = query_as("SELECT email, ended FROM lapses WHERE org_id = $1")
        .bind(org.as_str())
        .fetch_all(db)
        .await?;
    let mut dates = BTreeMap::new();
    for (email, ended) in rows {
        dates.insert(parse(&email)?, ended);
    }
    Ok(dates)
}

impl Store {
    pub(super) async fn settle_lapses(&self, org: &OrgId) -> Result<()> {
        let _place = self.lanes.to_write(org).await?;
        let tx = self.begin_writing_under_lock(org.as_str()).await?;
        settle(tx, org).await
    }

    /// Settles the orgs that no request has come to, so that the database soon holds nothing that
    /// would open a lapsed member's codes.
    #[cfg(feature = "bin")]
    pub(crate) async fn settle_all_lapses(&self) -> Result<()> {
        let orgs: Vec<String> = sqlx::query_scalar(
            "SELECT DISTINCT org_id FROM memberships WHERE ends > 0 AND ends <= $1",
        )
        .bind(now())
        .fetch_all(&self.pool())
        .await?;
        for org in orgs {
            self.settle_lapses(&parse(&org)?).await?;
        }
        Ok(())
    }
}

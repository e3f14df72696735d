//! The audit log.

use capy_core::wire::{EVENTS_PER_PAGE, Event, EventFilter};
use capy_core::{Email, OrgId, random_bytes};
use sqlx::{Result, query, query_as};

use super::{Store, parse};
use crate::audit::Entry;
use crate::clock::{micros, now};

impl Store {
    /// Does nothing for a caller with no session, or an org that does not exist.
    pub(crate) async fn add_event(&self, entry: &Entry, refused: Option<&str>) -> Result<()> {
        let Some((org, email)) = &entry.who else { return Ok(()) };
        query(
            "INSERT INTO events (org_id, id, created, email, action, target, refused)
             SELECT id, $2, $3, $4, $5, $6, $7 FROM orgs WHERE id = $1",
        )
        .bind(org.as_str())
        .bind(format!("{:014x}{}", micros(), hex::encode(random_bytes::<3>())))
        .bind(now())
        .bind(email.as_str())
        .bind(entry.action)
        .bind(&entry.target)
        .bind(refused.unwrap_or_default())
        .execute(&self.quick_pool)
        .await
        .map(drop)
    }

    pub(crate) async fn events(&self, org: &OrgId, filter: &EventFilter) -> Result<Vec<Event>> {
        let rows: Vec<(String, i64, String, String, String, String)> = query_as(
            "SELECT id, created, email, action, target, refused FROM events
             WHERE org_id = $1 AND id < $2 AND created >= $3 AND ($4 = '' OR email = $4)
             AND ($5 = '' OR action = $5) AND ($6 = 0 OR refused <> '') ORDER BY id DESC LIMIT $7",
        )
        .bind(org.as_str())
        // Every id sorts before this letter.
        .bind(filter.before.as_deref().unwrap_or("g"))
        .bind(filter.since.unwrap_or(0))
        .bind(filter.email.as_ref().map_or("", Email::as_str))
        .bind(filter.action.as_deref().unwrap_or_default())
        .bind(i64::from(filter.refused))
        .bind(i64::from(filter.limit.unwrap_or(EVENTS_PER_PAGE).min(EVENTS_PER_PAGE)))
        .fetch_all(&self.pool)
        .await?;
        let event = |(id, time, email, action, target, refused): (_, _, String, _, _, String)| {
            Ok(Event {
                id,
                time,
                email: parse(&email)?,
                action,
                target,
                refused: Some(refused).filter(|why| !why.is_empty()),
            })
        };
        rows.into_iter().map(event).collect()
    }
}

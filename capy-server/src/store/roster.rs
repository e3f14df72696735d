//! Lists an org's members and pending invites, whole or in pages.

use std::collections::BTreeMap;

use capy_core::wire::{PendingInvite, Role, Roster, RosterPage, SsoDoubt, Teammate};
use capy_core::{Email, OrgId, UserId};
use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Result, Row, query, query_scalar};

use super::admissions;
use super::columns::{parse, parse_rights, read_nonzero, variant};
use super::gate::{Inside, OrgRead};
use crate::model::clock::now;
use crate::model::limits::Limits;
use crate::model::member::Member;

/// A page stops after the member with whom it reaches this size, since one grant can name a
/// thousand environments.
const PAGE_BYTES: usize = 6 << 20;

const MEMBERS: &str =
    "SELECT m.user_id, u.email, m.rights, m.created, m.ends, COALESCE(g.doubt, 'unchecked') AS doubt,
            (SELECT COUNT(*) FROM devices d WHERE d.org_id = m.org_id AND d.user_id = m.user_id) AS device_count
     FROM memberships m JOIN users u ON u.id = m.user_id
     LEFT JOIN refresh_grants g ON g.email = u.email
     WHERE m.org_id = $1";

/// Each transaction that adds, changes or removes a membership must call this, or a client could
/// take pages from before and after it for one list.
pub(super) async fn raise_version(db: &mut AnyConnection, org: &OrgId) -> Result<()> {
    query("UPDATE orgs SET roster_version = roster_version + 1 WHERE id = $1")
        .bind(org.as_str())
        .execute(db)
        .await?;
    Ok(())
}

fn read_teammate(
    row: &AnyRow,
    sponsors: &mut BTreeMap<Email, Email>,
    limits: Limits,
) -> Result<Teammate> {
    let email = parse(row.try_get("email")?)?;
    let invited_by = sponsors.remove(&email);
    Ok(Teammate {
        email,
        grant: parse_rights(row.try_get("rights")?)?,
        joined: row.try_get("created")?,
        devices: row.try_get("device_count")?,
        invited_by,
        sso: read_doubt(row, limits)?,
        until: read_nonzero(row, "ends")?,
    })
}

/// A server that never asks the provider again has checked nobody, which is then no news.
fn read_doubt(row: &AnyRow, limits: Limits) -> Result<Option<SsoDoubt>> {
    let doubt = match row.try_get("doubt")? {
        "" => return Ok(None),
        doubt => variant(doubt)?,
    };
    if doubt == SsoDoubt::Unchecked && !limits.rechecks_sso {
        return Ok(None);
    }
    Ok(Some(doubt))
}

/// Only an admin sees any invites.
async fn pending_invites(db: &mut AnyConnection, caller: &Member) -> Result<Vec<PendingInvite>> {
    if caller.grant.role < Role::Admin {
        return Ok(Vec::new());
    }
    let rows = query(
        "SELECT i.email, i.rights, u.email AS issuer_email, i.expires, i.ends FROM invites i JOIN users u ON u.id = i.issuer
         WHERE i.org_id = $1 AND i.used = 0 AND i.expires > $2 ORDER BY i.email, i.expires",
    )
    .bind(caller.org.as_str())
    .bind(now())
    .fetch_all(db)
    .await?;
    rows.iter().map(read_pending_invite).collect()
}

fn read_pending_invite(row: &AnyRow) -> Result<PendingInvite> {
    Ok(PendingInvite {
        email: parse(row.try_get("email")?)?,
        grant: parse_rights(row.try_get("rights")?)?,
        by: parse(row.try_get("issuer_email")?)?,
        expires: row.try_get("expires")?,
        until: read_nonzero(row, "ends")?,
    })
}

/// Everyone, in the order of their addresses.
pub(super) async fn whole(
    db: &mut AnyConnection,
    caller: &Member,
    limits: Limits,
) -> Result<Roster> {
    let rows = query(AssertSqlSafe(format!("{MEMBERS} ORDER BY u.email")))
        .bind(caller.org.as_str())
        .fetch_all(&mut *db)
        .await?;
    let mut sponsors = admissions::last_sponsors(db, &caller.org).await?;
    let mut members = Vec::new();
    for row in rows {
        members.push(read_teammate(&row, &mut sponsors, limits)?);
    }
    Ok(Roster {
        members,
        invites: pending_invites(db, caller).await?,
    })
}

fn bytes_in_reply(data: &impl Serialize) -> usize {
    serde_json::to_vec(data)
        .expect("people are plain data")
        .len()
}

impl OrgRead<Member> {
    pub(crate) async fn roster(&mut self) -> Result<Roster> {
        let Inside {
            db, who, limits, ..
        } = self.inside();
        whole(db, who, limits).await
    }

    /// Up to `limit` members, in the order of their ids. The table's key has that order, so a page
    /// takes no longer in a large org than in a small one.
    pub(crate) async fn roster_page(
        &mut self,
        after: Option<&UserId>,
        limit: u32,
    ) -> Result<RosterPage> {
        let Inside {
            db,
            org,
            who,
            limits,
        } = self.inside();
        let version = query_scalar("SELECT roster_version FROM orgs WHERE id = $1")
            .bind(org.as_str())
            .fetch_one(&mut *db)
            .await?;
        let invites = match after {
            None => pending_invites(db, who).await?,
            Some(_) => Vec::new(),
        };

        let after = after.map_or("", UserId::as_str);
        // The one further row shows whether there is a next page.
        let select = format!("{MEMBERS} AND m.user_id > $2 ORDER BY m.user_id LIMIT $3");
        let rows = query(AssertSqlSafe(select))
            .bind(org.as_str())
            .bind(after)
            .bind(i64::from(limit) + 1)
            .fetch_all(&mut *db)
            .await?;
        let mut sponsors = match rows.last() {
            Some(last) => {
                admissions::last_sponsors_between(db, org, after, last.try_get("user_id")?).await?
            }
            None => BTreeMap::new(),
        };

        let mut members = Vec::new();
        let mut next = None;
        let mut bytes = bytes_in_reply(&invites);
        for row in &rows {
            let member = read_teammate(row, &mut sponsors, limits)?;
            bytes += bytes_in_reply(&member);
            members.push(member);
            let is_full = members.len() >= limit as usize || bytes >= PAGE_BYTES;
            if is_full && members.len() < rows.len() {
                next = Some(parse(row.try_get("user_id")?)?);
                break;
            }
        }
        Ok(RosterPage {
            members,
            invites,
            next,
            version: Some(version),
        })
    }
}

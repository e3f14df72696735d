//! Lists an org's people, devices and deploy codes, as far as a member may see them.

use capy_core::wire::{Census, Deploy, Device, PendingInvite, Role, Roster, SsoDoubt, Teammate};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query};

use super::columns::{parse, parse_rights, read_nonzero, variant};
use super::gate::{Inside, OrgRead, OrgWrite};
use super::{admissions, deploys};
use crate::model::caller::Writer;
use crate::model::clock::now;
use crate::model::limits::Limits;
use crate::model::member::Member;

async fn teammates(
    db: &mut AnyConnection,
    caller: &Member,
    limits: Limits,
) -> Result<Vec<Teammate>> {
    let rows = query(
        "SELECT u.email, m.rights, m.created, m.ends, COALESCE(g.doubt, 'unchecked') AS doubt,
                (SELECT COUNT(*) FROM devices d WHERE d.org_id = m.org_id AND d.user_id = m.user_id) AS device_count
         FROM memberships m JOIN users u ON u.id = m.user_id
         LEFT JOIN refresh_grants g ON g.email = u.email
         WHERE m.org_id = $1 ORDER BY u.email",
    )
    .bind(caller.org.as_str())
    .fetch_all(&mut *db)
    .await?;
    let mut sponsors = admissions::last_sponsors(db, &caller.org).await?;
    let mut teammates = Vec::new();
    for row in rows {
        let email = parse(row.try_get("email")?)?;
        let invited_by = sponsors.remove(&email);
        teammates.push(Teammate {
            email,
            grant: parse_rights(row.try_get("rights")?)?,
            joined: row.try_get("created")?,
            devices: row.try_get("device_count")?,
            invited_by,
            sso: read_doubt(&row, limits)?,
            until: read_nonzero(&row, "ends")?,
        });
    }
    Ok(teammates)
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

async fn roster(db: &mut AnyConnection, caller: &Member, limits: Limits) -> Result<Roster> {
    Ok(Roster {
        members: teammates(db, caller, limits).await?,
        invites: pending_invites(db, caller).await?,
    })
}

/// An admin sees everyone's devices, and any other member their own.
async fn devices(db: &mut AnyConnection, caller: &Member) -> Result<Vec<Device>> {
    let only_user = if caller.grant.role < Role::Admin {
        caller.user.id.as_str()
    } else {
        ""
    };
    let rows = query(
        "SELECT d.id, u.email, d.name, d.created FROM devices d JOIN users u ON u.id = d.user_id
         WHERE d.org_id = $1 AND ($2 = '' OR d.user_id = $2) ORDER BY u.email, d.created, d.id",
    )
    .bind(caller.org.as_str())
    .bind(only_user)
    .fetch_all(db)
    .await?;
    rows.iter().map(read_device).collect()
}

fn read_device(row: &AnyRow) -> Result<Device> {
    Ok(Device {
        id: parse(row.try_get("id")?)?,
        email: parse(row.try_get("email")?)?,
        name: row.try_get("name")?,
        created: row.try_get("created")?,
    })
}

async fn managed_deploys(db: &mut AnyConnection, caller: &Member) -> Result<Vec<Deploy>> {
    let mut deploys = deploys::all(db, &caller.org).await?;
    deploys.retain(|deploy| caller.manages(deploy));
    Ok(deploys)
}

impl OrgRead<Member> {
    pub(crate) async fn roster(&mut self) -> Result<Roster> {
        let Inside {
            db, who, limits, ..
        } = self.inside();
        roster(db, who, limits).await
    }

    pub(crate) async fn devices(&mut self) -> Result<Vec<Device>> {
        let Inside { db, who, .. } = self.inside();
        devices(db, who).await
    }

    pub(crate) async fn deploys(&mut self) -> Result<Vec<Deploy>> {
        let Inside { db, who, .. } = self.inside();
        managed_deploys(db, who).await
    }
}

impl OrgWrite<Writer> {
    /// Who holds the org's keys. It is read under the org's lock, so nobody can join between this
    /// list and a rotation in the same transaction.
    pub(crate) async fn census(&mut self) -> Result<Census> {
        let Inside {
            db,
            who: Writer(caller),
            limits,
            ..
        } = self.inside();
        Ok(Census {
            roster: roster(db, caller, limits).await?,
            devices: devices(db, caller).await?,
            deploys: managed_deploys(db, caller).await?,
        })
    }
}

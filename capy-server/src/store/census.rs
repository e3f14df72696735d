//! Lists an org's devices and deploy codes as far as a member may see them, and takes its census.

use capy_core::wire::{Census, Deploy, Device, Role};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query};

use super::columns::parse;
use super::gate::{Inside, OrgRead, OrgWrite};
use super::{deploys, roster};
use crate::model::caller::Writer;
use crate::model::member::Member;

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
            roster: roster::whole(db, caller, limits).await?,
            devices: devices(db, caller).await?,
            deploys: managed_deploys(db, caller).await?,
        })
    }
}

//! Who let each person in. This is history: rows are only ever added, so nothing that a leaver does
//! beforehand can hide that they brought in a second address.

use std::collections::BTreeMap;

use capy_core::wire::{Admission, AdmissionKind, Admissions};
use capy_core::{Email, OrgId};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_scalar};

use super::columns::{parse, parse_optional, variant, word};
use super::gate::{Inside, OrgRead};
use super::roster;
use crate::model::caller::Admin;
use crate::model::clock::now;

/// Notes that `by` admitted `email`. Only the founder is admitted by nobody.
pub(super) async fn record(
    db: &mut AnyConnection,
    org: &OrgId,
    email: &Email,
    kind: AdmissionKind,
    by: Option<&Email>,
) -> Result<()> {
    query(
        "INSERT INTO admissions (org_id, email, number, kind, by_email, created)
         SELECT $1, $2, COALESCE(MAX(number), 0) + 1, $3, $4, $5 FROM admissions
         WHERE org_id = $1 AND email = $2",
    )
    .bind(org.as_str())
    .bind(email.as_str())
    .bind(word(kind))
    .bind(by.map_or("", Email::as_str))
    .bind(now())
    .execute(&mut *db)
    .await?;
    // The list of members shows who admitted each.
    roster::raise_version(db, org).await
}

fn read_admission(row: &AnyRow) -> Result<Admission> {
    Ok(Admission {
        email: parse(row.try_get("email")?)?,
        kind: variant(row.try_get("kind")?)?,
        by: parse_optional(row.try_get("by_email")?)?,
    })
}

/// Each person's admissions, oldest first. Repeats are left out, so that a leaver cannot make the
/// list too long to fetch.
async fn all(db: &mut AnyConnection, org: &OrgId) -> Result<Vec<Admission>> {
    let rows = query(
        "SELECT email, kind, by_email FROM admissions WHERE org_id = $1
         GROUP BY email, kind, by_email ORDER BY email, MAX(number)",
    )
    .bind(org.as_str())
    .fetch_all(db)
    .await?;
    rows.iter().map(read_admission).collect()
}

/// For each person but the founder, the last who let them in further or vouched for them.
pub(super) async fn last_sponsors(
    db: &mut AnyConnection,
    org: &OrgId,
) -> Result<BTreeMap<Email, Email>> {
    Ok(sponsors_in(&all(db, org).await?))
}

/// Like [`last_sponsors`], but right only for the members whose id is past `after` and up to `last`.
/// It reads only their admissions, and those of the people who admitted them.
pub(super) async fn last_sponsors_between(
    db: &mut AnyConnection,
    org: &OrgId,
    after: &str,
    last: &str,
) -> Result<BTreeMap<Email, Email>> {
    let rows = query(
        "WITH theirs AS (
             SELECT a.email, a.by_email FROM memberships m CROSS JOIN users u CROSS JOIN admissions a
             WHERE m.org_id = $1 AND m.user_id > $2 AND m.user_id <= $3
             AND u.id = m.user_id AND a.org_id = $1 AND a.email = u.email
         )
         SELECT email, kind, by_email FROM admissions
         WHERE org_id = $1 AND email IN (SELECT email FROM theirs UNION SELECT by_email FROM theirs)
         GROUP BY email, kind, by_email ORDER BY email, MAX(number)",
    )
    .bind(org.as_str())
    .bind(after)
    .bind(last)
    .fetch_all(db)
    .await?;
    let admissions: Vec<_> = rows.iter().map(read_admission).collect::<Result<_>>()?;
    Ok(sponsors_in(&admissions))
}

fn sponsors_in(admissions: &[Admission]) -> BTreeMap<Email, Email> {
    let mut inviters = BTreeMap::new();
    for Admission { email, kind, by } in admissions {
        if *kind == AdmissionKind::Joined {
            inviters.insert(email, by.as_ref());
        }
    }
    let inviter_of = |email: &Email| inviters.get(email).copied().flatten();
    let mut sponsors = BTreeMap::new();
    for Admission { email, kind, by } in admissions {
        let Some(by) = by else { continue };
        // Nobody becomes the sponsor of the founder or of their own inviter, since people who
        // answered only for each other would have nobody behind them.
        let is_circular = inviter_of(email).is_none() || inviter_of(by) == Some(email);
        if *kind == AdmissionKind::Joined || !is_circular {
            sponsors.insert(email.clone(), by.clone());
        }
    }
    sponsors
}

impl OrgRead<Admin> {
    pub(crate) async fn admissions(&mut self) -> Result<Admissions> {
        let Inside { db, org, .. } = self.inside();
        let maker: String = query_scalar("SELECT phrase_maker FROM orgs WHERE id = $1")
            .bind(org.as_str())
            .fetch_one(&mut *db)
            .await?;
        Ok(Admissions {
            admissions: all(db, org).await?,
            phrase_maker: parse_optional(&maker)?,
        })
    }
}

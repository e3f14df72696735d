//! Loads what the database says of a credential: a session, a device that has ended, a deploy
//! code, or the link to a request for approval.

use std::sync::LazyLock;

use capy_core::Email;
use capy_core::wire::ApprovalState;
use capy_core::wire::{Cutoff, Deploy};
use capy_core::{OrgId, RecordId, UserId};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_scalar};

use super::bulk;
use super::columns::parse_list;
use super::columns::{
    parse, parse_optional, parse_optional_rights, read_env_id, read_flag, read_nonzero,
    read_number, variant,
};
use super::dialect::Dialect;
use crate::model::approval::Request;
use crate::model::caller::ShownLink;
use crate::model::caller::{LiveDevice, ShownCode, Standing};
use crate::model::clock::{DEPLOY_ATTEMPT_SECONDS, now};
use crate::model::code_share::StoredShare;
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::{DomainError, DomainResult, ensure};
use crate::model::member::User;
use crate::model::member::Warrant;

/// The statement that looks up `count` pairs of a session and an org. Every unlock runs one, so
/// each is built only once. `count` must be a power of two, and at most [`bulk::ROWS`].
pub(super) fn statement(dialect: Dialect, count: usize) -> &'static str {
    static FOR_SQLITE: LazyLock<Vec<String>> = LazyLock::new(|| every_size(Dialect::Sqlite));
    static FOR_POSTGRES: LazyLock<Vec<String>> = LazyLock::new(|| every_size(Dialect::Postgres));
    let statements = match dialect {
        Dialect::Sqlite => &FOR_SQLITE,
        Dialect::Postgres => &FOR_POSTGRES,
    };
    &statements[count.ilog2() as usize]
}

fn every_size(dialect: Dialect) -> Vec<String> {
    (0..=bulk::ROWS.ilog2())
        .map(|power| select(dialect, 1 << power))
        .collect()
}

/// In `a`, the columns are a pair's place in the batch, its session's hash and its org. The statement
/// gives one row for each session that exists, for [`place`] and [`read`].
fn select(dialect: Dialect, count: usize) -> String {
    let sessions = dialect.indexed_by("sessions_for_unlocks");
    let users = dialect.indexed_by("users_for_unlocks");
    let devices = dialect.indexed_by("devices_for_unlocks");
    let asked: Vec<String> = (0..count)
        .map(|place| format!("({place}, ${}, ${})", 2 * place + 1, 2 * place + 2))
        .collect();
    format!(
        "SELECT CAST(a.column1 AS BIGINT) AS place, u.id, u.email, s.machine, s.created, s.expires,
            COALESCE(m.rights, '') AS member_rights, COALESCE(m.ends, 0) AS member_ends,
            COALESCE((SELECT cause FROM barred_sessions WHERE hash = s.hash AND org_id = a.column3), '') AS barred_cause,
            COALESCE(d.id, '') AS live_device,
            (SELECT COUNT(*) FROM kept_devices WHERE device_id = d.id) AS is_behind,
            COALESCE(d.wrap_key, '') AS device_wrap_key,
            (SELECT COUNT(*) FROM lease_terms WHERE org_id = a.column3 AND seconds > 0) AS has_leases,
            COALESCE((SELECT rekeyed FROM orgs WHERE id = a.column3), 0) AS org_rekeyed,
         COALESCE((SELECT string_agg(project || '/' || env, ' ') FROM guards WHERE org_id = a.column3), '') AS org_guarded
         FROM (VALUES {}) AS a CROSS JOIN sessions s {sessions} CROSS JOIN users u {users}
         LEFT JOIN memberships m ON m.org_id = a.column3 AND m.user_id = s.user_id
         LEFT JOIN devices d {devices} ON d.org_id = a.column3 AND d.user_id = s.user_id AND d.machine = s.machine
         WHERE s.hash = a.column2 AND u.id = s.user_id",
        asked.join(", ")
    )
}

/// Which pair of its batch a row answers, counted from 0.
pub(super) fn place(row: &AnyRow) -> Result<usize> {
    read_number(row, "place")
}

/// Reads a row of [`statement`].
pub(super) fn read(row: &AnyRow, session: CredentialHash) -> Result<Standing> {
    let user = User {
        id: parse(row.try_get("id")?)?,
        email: parse(row.try_get("email")?)?,
        machine: parse(row.try_get("machine")?)?,
        session,
        session_created: row.try_get("created")?,
        session_expires: row.try_get("expires")?,
        warrant: Warrant::default(),
    };
    let grant = parse_optional_rights(row.try_get("member_rights")?)?;
    let until = read_nonzero(row, "member_ends")?;
    let barred = match row.try_get("barred_cause")? {
        // An unlock does not pass the gate, so it may come before the lapse has been carried out.
        "" if until.is_some_and(|until| until <= now()) => Some(Cutoff::Lapsed),
        "" => None,
        cause => Some(variant(cause)?),
    };
    let device = match parse_optional(row.try_get("live_device")?)? {
        Some(id) => Some(LiveDevice {
            id,
            is_behind: read_flag(row, "is_behind")?,
            wrap_key: row.try_get("device_wrap_key")?,
        }),
        None => None,
    };
    Ok(Standing {
        user,
        grant,
        until,
        barred,
        device,
        has_leases: read_flag(row, "has_leases")?,
        rekeyed: read_nonzero(row, "org_rekeyed")?,
        guarded: parse_list(row.try_get("org_guarded")?)?,
    })
}

pub(super) async fn of_session(
    db: &mut AnyConnection,
    session: &CredentialHash,
    org: &OrgId,
) -> DomainResult<Standing> {
    let row = query(statement(Dialect::of(db), 1))
        .bind(session.as_str())
        .bind(org.as_str())
        .fetch_optional(db)
        .await?;
    let row = row.ok_or(DomainError::NoSession(None))?;
    Ok(read(&row, session.clone())?)
}

/// Why a device ended. It gives `None` for another user's device, so that someone with a copy of a
/// `key.enc` learns nothing about its owner.
pub(super) async fn what_ended_device(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &UserId,
    device: &RecordId,
) -> Result<Option<Cutoff>> {
    let cause: Option<String> = query_scalar(
        "SELECT cause FROM ended_devices WHERE id = $1 AND org_id = $2 AND user_id = $3",
    )
    .bind(device.as_str())
    .bind(org.as_str())
    .bind(user.as_str())
    .fetch_optional(db)
    .await?;
    cause.as_deref().map(variant).transpose()
}

/// Whoever shows a deploy code that is neither revoked nor expired.
pub(crate) struct Runner {
    pub(crate) deploy: Deploy,
    pub(super) share: StoredShare,
    pub(super) attempt: CredentialHash,
    /// The date of this attempt, if it has been counted as a use that has not ended.
    pub(super) counted: Option<i64>,
}

/// Loads a deploy code, and refuses one that was revoked or has expired. One that is used up passes,
/// since its last use may still be going on.
pub(super) async fn of_code(db: &mut AnyConnection, code: &ShownCode) -> DomainResult<Runner> {
    let row = query(
        "SELECT t.*, COALESCE((
             SELECT created FROM deploy_attempts WHERE deploy_id = t.id AND hash = $3 AND created > $4
         ), 0) AS counted
         FROM deploys t WHERE id = $1 AND org_id = $2",
    )
    .bind(code.id.as_str())
    .bind(code.org.as_str())
    .bind(code.attempt.as_str())
    .bind(now() - DEPLOY_ATTEMPT_SECONDS)
    .fetch_optional(db)
    .await?;
    let row = row.ok_or(DomainError::DeployEnded)?;
    let deploy = read_deploy(&row)?;
    ensure(!deploy.is_expired, DomainError::DeployExpired)?;
    Ok(Runner {
        deploy,
        share: StoredShare::parse(row.try_get("share")?),
        attempt: code.attempt.clone(),
        counted: read_nonzero(&row, "counted")?,
    })
}

pub(super) fn read_deploy(row: &AnyRow) -> Result<Deploy> {
    let expires = read_nonzero(row, "expires")?;
    Ok(Deploy {
        id: parse(row.try_get("id")?)?,
        name: row.try_get("name")?,
        env_id: read_env_id(row)?,
        maker: parse(row.try_get("maker")?)?,
        minted_by: Some(parse(row.try_get("minted_by")?)?),
        created: row.try_get("created")?,
        expires,
        is_expired: expires.is_some_and(|expires| expires <= now()),
        last_used: read_nonzero(row, "last_used")?,
        uses: row.try_get("uses")?,
        max_uses: read_nonzero(row, "max_uses")?,
        pipeline: match row.try_get("pipeline")? {
            "" => None,
            json => Some(serde_json::from_str(json).map_err(sqlx::Error::decode)?),
        },
    })
}

/// Whoever has the link to a request for approval.
pub(crate) struct Link {
    pub(crate) request: Request,
    /// The hash of the code that is to be typed next.
    pub(super) code: String,
    pub(super) failures: i64,
    /// The state of the WebAuthn ceremony that has begun, and whose it is.
    pub(super) ceremony: Option<(String, Email)>,
}

pub(super) async fn of_link(db: &mut AnyConnection, link: &ShownLink) -> DomainResult<Link> {
    let row = query("SELECT * FROM approvals WHERE id = $1 AND org_id = $2")
        .bind(link.id.as_str())
        .bind(link.org.as_str())
        .fetch_optional(db)
        .await?;
    let row = row.ok_or(DomainError::NoSuchApproval)?;
    let ceremony = match parse_optional(row.try_get("ceremony_of")?)? {
        Some(email) => Some((row.try_get("ceremony")?, email)),
        None => None,
    };
    Ok(Link {
        request: read_request(&row)?,
        code: row.try_get("code")?,
        failures: row.try_get("failures")?,
        ceremony,
    })
}

pub(super) fn read_request(row: &AnyRow) -> Result<Request> {
    let expires = row.try_get("expires")?;
    let state = match variant(row.try_get("state")?)? {
        ApprovalState::Pending | ApprovalState::Approved if expires <= now() => {
            ApprovalState::Expired
        }
        state => state,
    };
    let subject = match row.try_get("passkey")? {
        "" => None,
        json => Some(serde_json::from_str(json).map_err(sqlx::Error::decode)?),
    };
    let credential: String = row.try_get("credential")?;
    Ok(Request {
        id: parse(row.try_get("id")?)?,
        asker: parse(row.try_get("email")?)?,
        device: parse(row.try_get("device")?)?,
        device_name: row.try_get("device_name")?,
        action: variant(row.try_get("action")?)?,
        env_ids: parse_list(row.try_get("envs")?)?,
        subject,
        command: row.try_get("command")?,
        program: row.try_get("program")?,
        people: read_number(row, "people")?,
        approvers: parse_list(row.try_get("approvers")?)?,
        credential: Some(credential).filter(|json| !json.is_empty()),
        state,
        expires,
    })
}

#[cfg(test)]
mod tests {
    use sqlx::AssertSqlSafe;

    use super::*;
    use crate::store::Store;

    #[tokio::test]
    async fn unlock_reads_session_user_and_device_from_their_indexes_alone() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::scratch(dir.path()).await;
        let explain = format!("EXPLAIN QUERY PLAN {}", statement(Dialect::Sqlite, 2));
        let steps = query(AssertSqlSafe(explain)).fetch_all(&store.pool()).await;
        let steps = steps.unwrap();
        let plan = Vec::from_iter(steps.iter().map(|step| step.get::<&str, _>("detail")));
        for table in ["s", "u", "d"] {
            let covered = format!("SEARCH {table} USING COVERING INDEX");
            assert!(
                plan.iter().any(|step| step.starts_with(&covered)),
                "{plan:#?}"
            );
        }
    }
}

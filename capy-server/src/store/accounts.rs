//! Users, login codes and sessions.

use capy_core::wire::{Cutoff, Login, Membership};
use capy_core::{Email, MachineId, OrgId, Sealed, UserId};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_scalar};

use super::Store;
use super::columns::{parse, parse_rights, read_flag, word};
use crate::model::clock::{LOGIN_CODE_SECONDS, now};
use crate::model::credential_hash::CredentialHash;

/// How many unspent codes may be mailed to one address within a code's life. Anyone can ask for
/// one, so without a limit anyone could flood a mailbox.
const MAX_MAILED_CODES: i64 = 5;
/// How many wrong tries for an address end the codes that it has, so that they cannot be guessed.
const MAX_FAILURES: i64 = 5;

/// How a login code reaches its user.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum CodeDelivery {
    Mailed,
    /// It is handed to the operator, or to someone whom single sign-on has vouched for.
    Direct,
}

/// What came of [`Store::add_login_code`].
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum CodeOutcome {
    Stored,
    /// The address already has [`MAX_MAILED_CODES`], so nothing was stored.
    TooManyMailed,
}

impl Store {
    /// Stores a login code. Only a mailed code can be turned down.
    pub(crate) async fn add_login_code(
        &self,
        code: &CredentialHash,
        email: &Email,
        delivery: CodeDelivery,
    ) -> Result<CodeOutcome> {
        let is_mailed = delivery == CodeDelivery::Mailed;
        // The lock keeps requests that race, also on other replicas, from passing the limit together.
        let mut tx = self.begin_writing_under_lock(email.as_str()).await?;
        query("DELETE FROM login_codes WHERE expires <= $1")
            .bind(now())
            .execute(&mut *tx)
            .await?;
        let pending: i64 =
            query_scalar("SELECT COUNT(*) FROM login_codes WHERE email = $1 AND mailed = 1")
                .bind(email.as_str())
                .fetch_one(&mut *tx)
                .await?;
        if is_mailed && pending >= MAX_MAILED_CODES {
            return Ok(CodeOutcome::TooManyMailed);
        }
        query(
            "INSERT INTO login_codes (hash, email, mailed, failures, expires) VALUES ($1, $2, $3, 0, $4)",
        )
        .bind(code.as_str())
        .bind(email.as_str())
        .bind(i64::from(is_mailed))
        .bind(now() + LOGIN_CODE_SECONDS)
        .execute(&mut *tx)
        .await?;
        tx.commit().await?;
        Ok(CodeOutcome::Stored)
    }

    /// Replaces what lets the server ask the identity provider about this person, and lifts any doubt.
    pub(crate) async fn keep_refresh_grant(&self, email: &Email, wrapped: &Sealed) -> Result<()> {
        query(
            "INSERT INTO refresh_grants (email, wrapped, logged_in, confirmed, not_before, failing_since, doubt)
            VALUES ($1, $2, $3, $3, 0, 0, '')
            ON CONFLICT (email) DO UPDATE
            SET wrapped = $2, logged_in = $3, confirmed = $3, not_before = 0, failing_since = 0, doubt = ''",
        )
        .bind(email.as_str())
        .bind(wrapped.to_string())
        .bind(now())
        .execute(&self.pool())
        .await?;
        Ok(())
    }

    /// For a login through a provider that is no longer asked again.
    pub(crate) async fn forget_refresh_grant(&self, email: &Email) -> Result<()> {
        query("DELETE FROM refresh_grants WHERE email = $1")
            .bind(email.as_str())
            .execute(&self.pool())
            .await?;
        Ok(())
    }

    /// Whether this person's sessions were ended for want of the identity provider's word.
    pub(crate) async fn is_doubted(&self, email: &Email) -> Result<bool> {
        let row = query("SELECT 1 FROM refresh_grants WHERE email = $1 AND doubt <> ''")
            .bind(email.as_str())
            .fetch_optional(&self.pool())
            .await?;
        Ok(row.is_some())
    }

    /// Whether this address has logged in before, or has been invited.
    pub(crate) async fn is_known(&self, email: &Email) -> Result<bool> {
        let rows: i64 = query_scalar(
            "SELECT (SELECT COUNT(*) FROM users WHERE email = $1) + (SELECT COUNT(*) FROM invites WHERE email = $1)",
        )
        .bind(email.as_str())
        .fetch_one(&self.pool())
        .await?;
        Ok(rows > 0)
    }

    /// Spends a code and starts a session, making the user at their first login. Gives `None` if
    /// the code is wrong or has ended.
    pub(crate) async fn log_in(
        &self,
        login: &Login,
        code: &CredentialHash,
        session: &CredentialHash,
    ) -> Result<Option<UserId>> {
        let email = login.email.as_str();
        // The lock makes guesses take turns, so that a burst of them cannot outrun the count of failures.
        let mut tx = self.begin_writing_under_lock(email).await?;
        let spent = query(
            "DELETE FROM login_codes WHERE hash = $1 AND email = $2 AND expires > $3 AND failures < $4",
        )
        .bind(code.as_str())
        .bind(email)
        .bind(now())
        .bind(MAX_FAILURES)
        .execute(&mut *tx)
        .await?;
        if spent.rows_affected() == 0 {
            query("UPDATE login_codes SET failures = failures + 1 WHERE email = $1")
                .bind(email)
                .execute(&mut *tx)
                .await?;
            tx.commit().await?;
            return Ok(None);
        }
        query("DELETE FROM login_codes WHERE email = $1 AND mailed = 1")
            .bind(email)
            .execute(&mut *tx)
            .await?;
        // Someone whom the provider refused is mailed no code, so the operator has let them back in.
        query("DELETE FROM refresh_grants WHERE email = $1 AND doubt = 'refused'")
            .bind(email)
            .execute(&mut *tx)
            .await?;
        let user = find_or_add_user(&mut tx, &login.email).await?;
        self.start_session(&mut tx, &user, &login.machine, session)
            .await?;
        tx.commit().await?;
        Ok(Some(user))
    }

    /// Also deletes the user's old sessions. One that was ended early stays for its whole term, so
    /// that whoever shows it can be told what happened.
    async fn start_session(
        &self,
        db: &mut AnyConnection,
        user: &UserId,
        machine: &MachineId,
        session: &CredentialHash,
    ) -> Result<()> {
        query("DELETE FROM sessions WHERE user_id = $1 AND created <= $2 AND expires <= $3")
            .bind(user.as_str())
            .bind(now() - self.limits.session_seconds)
            .bind(now())
            .execute(&mut *db)
            .await?;
        query(
            "INSERT INTO sessions (hash, user_id, machine, created, expires) VALUES ($1, $2, $3, $4, $5)",
        )
        .bind(session.as_str())
        .bind(user.as_str())
        .bind(machine.as_str())
        .bind(now())
        .bind(now() + self.limits.session_seconds)
        .execute(db)
        .await?;
        Ok(())
    }

    pub(crate) async fn memberships(&self, user: &UserId) -> Result<Vec<Membership>> {
        let rows = query(
            "SELECT m.org_id, m.rights, o.moved FROM memberships m JOIN orgs o ON o.id = m.org_id
             WHERE m.user_id = $1 AND (m.ends = 0 OR m.ends > $2) ORDER BY m.org_id",
        )
        .bind(user.as_str())
        .bind(now())
        .fetch_all(&self.pool())
        .await?;
        rows.iter().map(read_membership).collect()
    }

    /// Logs one session out. Its row stays, since a kick on another replica may be about to refer to it.
    pub(crate) async fn end_session(&self, session: &CredentialHash) -> Result<()> {
        query("UPDATE sessions SET expires = 0 WHERE hash = $1")
            .bind(session.as_str())
            .execute(&self.pool())
            .await?;
        Ok(())
    }

    pub(crate) async fn end_sessions(&self, user: &UserId) -> Result<()> {
        query("UPDATE sessions SET expires = 0 WHERE user_id = $1")
            .bind(user.as_str())
            .execute(&self.pool())
            .await?;
        Ok(())
    }
}

async fn find_or_add_user(db: &mut AnyConnection, email: &Email) -> Result<UserId> {
    query(
        "INSERT INTO users (id, email, created) VALUES ($1, $2, $3) ON CONFLICT (email) DO NOTHING",
    )
    .bind(UserId::random().as_str())
    .bind(email.as_str())
    .bind(now())
    .execute(&mut *db)
    .await?;
    let id: String = query_scalar("SELECT id FROM users WHERE email = $1")
        .bind(email.as_str())
        .fetch_one(db)
        .await?;
    parse(&id)
}

fn read_membership(row: &AnyRow) -> Result<Membership> {
    Ok(Membership {
        org: parse(row.try_get("org_id")?)?,
        grant: parse_rights(row.try_get("rights")?)?,
        moved: read_flag(row, "moved")?,
    })
}

/// Bars a user's sessions from an org: all of them, or only those of one `machine`.
///
/// A session serves all of a user's orgs, and an admin of one has no say over another. So the
/// sessions end outright only if the user has no other org, or is revoking their own machine.
pub(super) async fn bar_sessions(
    db: &mut AnyConnection,
    org: &OrgId,
    user: &UserId,
    machine: Option<&str>,
    is_own_machine: bool,
    cause: Cutoff,
) -> Result<()> {
    query(
        "INSERT INTO barred_sessions (hash, org_id, cause) SELECT hash, $1, $4 FROM sessions
         WHERE user_id = $2 AND ($3 = '' OR machine = $3) ON CONFLICT DO NOTHING",
    )
    .bind(org.as_str())
    .bind(user.as_str())
    .bind(machine.unwrap_or_default())
    .bind(word(cause))
    .execute(&mut *db)
    .await?;
    query(
        "UPDATE sessions SET expires = 0 WHERE user_id = $2 AND ($3 = '' OR machine = $3)
         AND ($4 = 1 OR NOT EXISTS (SELECT 1 FROM memberships WHERE user_id = $2 AND org_id <> $1))",
    )
    .bind(org.as_str())
    .bind(user.as_str())
    .bind(machine.unwrap_or_default())
    .bind(i64::from(is_own_machine))
    .execute(db)
    .await?;
    Ok(())
}

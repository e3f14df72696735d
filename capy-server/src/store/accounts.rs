//! Users, login codes and sessions.

use capy_core::{Email, UserId};
use sqlx::{Result, query, query_as, query_scalar};

use super::{Store, parse};
use crate::caller::User;
use crate::clock::{LOGIN_CODE_SECONDS, SESSION_SECONDS, now};
use crate::credential::CredentialHash;

impl Store {
    pub(crate) async fn add_login_code(&self, code: &CredentialHash, email: &Email) -> Result<()> {
        let mut tx = self.write().await?;
        query("DELETE FROM login_codes WHERE expires <= $1").bind(now()).execute(&mut *tx).await?;
        query("INSERT INTO login_codes (hash, email, expires) VALUES ($1, $2, $3)")
            .bind(code.as_str())
            .bind(email.as_str())
            .bind(now() + LOGIN_CODE_SECONDS)
            .execute(&mut *tx)
            .await?;
        tx.commit().await
    }

    /// Spends a code and starts a session, making the user at their first login.
    pub(crate) async fn log_in(
        &self,
        email: &Email,
        code: &CredentialHash,
        session: &CredentialHash,
    ) -> Result<Option<UserId>> {
        let mut tx = self.write().await?;
        let spent =
            query("DELETE FROM login_codes WHERE hash = $1 AND email = $2 AND expires > $3")
                .bind(code.as_str())
                .bind(email.as_str())
                .bind(now())
                .execute(&mut *tx)
                .await?;
        if spent.rows_affected() == 0 {
            return Ok(None);
        }
        query("INSERT INTO users (id, email, created) VALUES ($1, $2, $3) ON CONFLICT (email) DO NOTHING")
            .bind(UserId::random().as_str())
            .bind(email.as_str())
            .bind(now())
            .execute(&mut *tx)
            .await?;
        let user: String = query_scalar("SELECT id FROM users WHERE email = $1")
            .bind(email.as_str())
            .fetch_one(&mut *tx)
            .await?;
        query("DELETE FROM sessions WHERE user_id = $1 AND expires <= $2")
            .bind(&user)
            .bind(now())
            .execute(&mut *tx)
            .await?;
        query("INSERT INTO sessions (hash, user_id, created, expires) VALUES ($1, $2, $3, $4)")
            .bind(session.as_str())
            .bind(&user)
            .bind(now())
            .bind(now() + SESSION_SECONDS)
            .execute(&mut *tx)
            .await?;
        tx.commit().await?;
        parse(&user).map(Some)
    }

    pub(crate) async fn session_user(&self, session: CredentialHash) -> Result<Option<User>> {
        let row: Option<(String, String, i64)> = query_as(
            "SELECT u.id, u.email, s.expires FROM sessions s JOIN users u ON u.id = s.user_id
             WHERE s.hash = $1 AND s.expires > $2",
        )
        .bind(session.as_str())
        .bind(now())
        .fetch_optional(&self.pool)
        .await?;
        let Some((id, email, session_expires)) = row else { return Ok(None) };
        Ok(Some(User { id: parse(&id)?, email: parse(&email)?, session, session_expires }))
    }

    pub(crate) async fn end_session(&self, session: &CredentialHash) -> Result<()> {
        query("DELETE FROM sessions WHERE hash = $1")
            .bind(session.as_str())
            .execute(&self.pool)
            .await
            .map(drop)
    }
}

//! Turns the database's errors into the server's own.

use sqlx::migrate::MigrateError;

use crate::model::domain_error::{DbErrorKind, DomainError};
use crate::model::error::{Error, Fault};

/// The error of an operation that no rule can refuse.
pub(crate) type DbError = sqlx::Error;

impl From<DbError> for DomainError {
    /// Logs the cause, since only its kind goes on to the caller.
    fn from(error: DbError) -> Self {
        tracing::error!(%error, "the database failed");
        Self::Database(kind(&error))
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::from(match error {
            sqlx::Error::Migrate(error) if matches!(*error, MigrateError::VersionMissing(_)) => {
                Fault::TooNew
            }
            error => Fault::Database(error.into()),
        })
    }
}

fn kind(error: &DbError) -> DbErrorKind {
    use sqlx::Error::{Io, PoolClosed, PoolTimedOut, Tls};
    match error.as_database_error().and_then(|error| error.code()).as_deref() {
        Some("13" | "53100") => DbErrorKind::DiskFull,
        // SQLite's "busy", and PostgreSQL's "too many connections" and "read-only", as after a failover.
        Some("5" | "517" | "53300" | "25006") => DbErrorKind::Transient,
        // PostgreSQL's classes for lost connections, deadlocks and shutdowns.
        Some(code)
            if code.len() == 5
                && ["08", "40", "57"].iter().any(|class| code.starts_with(class)) =>
        {
            DbErrorKind::Transient
        }
        _ if matches!(error, Io(_) | Tls(_) | PoolTimedOut | PoolClosed) => DbErrorKind::Transient,
        _ => DbErrorKind::Other,
    }
}

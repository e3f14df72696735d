//! All the SQL. It is written once, in what SQLite and PostgreSQL share, and run through sqlx's
//! `Any` driver. Only this file and `error` know which database it is.
//!
//! An operation that a rule can refuse checks inside its transaction, and returns a `DomainError`.

#[cfg(feature = "bin")]
mod access;
mod accounts;
mod bulk;
mod changes;
#[cfg(feature = "bin")]
mod copy;
pub(crate) mod data_dir;
mod deploys;
mod devices;
mod error;
mod events;
mod exposures;
mod hand_overs;
mod history;
mod invites;
mod leases;
mod lookups;
mod members;
mod repair;
mod rotation;
mod wrap_keys;

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::task::Poll;
use std::time::Duration;

#[cfg(feature = "bin")]
pub(crate) use access::{AccessKind, AccessRecord};
pub(crate) use error::DbError;
pub(crate) use events::NewEvent;
pub(crate) use hand_overs::StoredHandOver;
use sqlx::any::AnyPoolOptions;
use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{
    Any, AnyConnection, AnyPool, Connection, Executor, Result, SqlSafeStr, Transaction, query,
};
use zeroize::Zeroizing;

use crate::model::limits::Limits;

const MIGRATIONS: &[(&str, &str)] = &[
    ("start", include_str!("../../migrations/0001_start.sql")),
    ("deploys", include_str!("../../migrations/0002_deploys.sql")),
    ("limits", include_str!("../../migrations/0003_limits.sql")),
    ("hand-overs", include_str!("../../migrations/0004_hand_overs.sql")),
    ("leases", include_str!("../../migrations/0005_leases.sql")),
];

/// With either, a commit returns only once its log is on disk.
const SQLITE_SETTINGS: &str = "PRAGMA busy_timeout = 10000; PRAGMA journal_mode = WAL;
    PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL;";
/// A replica that hangs inside a transaction must not hold an org's lock for ever.
const POSTGRES_SETTINGS: &str = "SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '60s'; SET client_min_messages = warning;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';";

pub(crate) enum Database {
    Sqlite(PathBuf),
    #[cfg_attr(not(feature = "bin"), allow(dead_code))]
    Postgres {
        url: Zeroizing<String>,
        connections: u32,
    },
}

#[derive(Clone)]
pub(crate) struct Store {
    pool: AnyPool,
    is_postgres: bool,
    lookups: std::sync::Arc<lookups::Lookups>,
    watched: std::sync::Arc<changes::Watched>,
    pub(crate) limits: Limits,
}

impl Store {
    /// Connects and migrates. PostgreSQL lets one replica migrate at a time, and the others wait.
    pub(crate) async fn open(database: &Database) -> Result<Self> {
        let store = Self::connect(database).await?;
        store.migrate(MIGRATIONS.len()).await.map(|()| store)
    }

    /// Connects, and leaves the schema as it is.
    pub(crate) async fn connect(database: &Database) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let (url, connections, settings, is_postgres) = match database {
            Database::Sqlite(file) => (&sqlite_url(file), 4, SQLITE_SETTINGS, false),
            Database::Postgres { url, connections } => {
                (&**url, *connections, POSTGRES_SETTINGS, true)
            }
        };
        let (tell, mut told) = tokio::sync::mpsc::unbounded_channel();
        if is_postgres {
            // The pool would retry, and then name only its own timeout.
            let tried =
                tokio::time::timeout(Duration::from_secs(15), AnyConnection::connect(url)).await;
            tried.map_err(|_| sqlx::Error::PoolTimedOut)??.close().await?;
        }
        let pool = AnyPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(Duration::from_secs(if is_postgres { 5 } else { 15 }))
            .test_before_acquire(false)
            // After the database restarts, every idle connection is dead.
            .before_acquire(move |connection, about| {
                let is_doubtful = is_postgres && about.idle_for > Duration::from_millis(500);
                Box::pin(async move { Ok(!is_doubtful || connection.ping().await.is_ok()) })
            })
            .after_connect(move |connection, _| {
                let tell = tell.clone();
                Box::pin(async move {
                    // The first error goes to whoever is opening, for the same reason.
                    let set = connection.execute(settings).await.map(drop);
                    set.map_err(|error| {
                        tell.send(error)
                            .map_or_else(|unsent| unsent.0, |()| sqlx::Error::PoolClosed)
                    })
                })
            })
            .connect(url);
        let mut pool = std::pin::pin!(pool);
        let first = std::future::poll_fn(|context| match told.poll_recv(context) {
            Poll::Ready(Some(error)) => Poll::Ready(Err(error)),
            _ => pool.as_mut().poll(context),
        });
        Ok(Self {
            pool: first.await?,
            is_postgres,
            lookups: Default::default(),
            watched: Default::default(),
            limits: Limits::default(),
        })
    }

    pub(crate) async fn migrate(&self, version: usize) -> Result<()> {
        let migrations = (1..).zip(&MIGRATIONS[..version]).map(|(version, &(name, sql))| {
            Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
        });
        Ok(Migrator::with_migrations(migrations.collect()).run(&self.pool).await?)
    }

    pub(crate) async fn close(&self) {
        self.pool.close().await;
    }

    /// Begins a transaction that will write. Those with the same `subject`, an org or an address,
    /// run one at a time on all replicas, so each may check first and write after.
    async fn write(&self, subject: &str) -> Result<Transaction<'static, Any>> {
        let mut tx = self.begin_writing().await?;
        if self.is_postgres {
            query("SELECT 1 FROM pg_advisory_xact_lock(hashtextextended($1, 0))")
                .bind(subject)
                .execute(&mut *tx)
                .await?;
        }
        Ok(tx)
    }

    async fn begin_writing(&self) -> Result<Transaction<'static, Any>> {
        // SQLite cannot wait for the write lock once it has read.
        self.pool.begin_with(if self.is_postgres { "BEGIN" } else { "BEGIN IMMEDIATE" }).await
    }

    /// Closes a SQLite database so that its one file holds everything.
    #[cfg(feature = "bin")]
    pub(crate) async fn close_into_one_file(&self) -> Result<()> {
        let (is_busy, _, _): (i64, i64, i64) =
            sqlx::query_as("PRAGMA wal_checkpoint(TRUNCATE)").fetch_one(&self.pool).await?;
        self.close().await;
        if is_busy == 0 { Ok(()) } else { Err(sqlx::Error::PoolTimedOut) }
    }

    /// Whether a SQLite file is undamaged.
    #[cfg(feature = "bin")]
    pub(crate) async fn is_sound(&self) -> Result<bool> {
        Ok(sqlx::query_scalar::<_, String>("PRAGMA integrity_check(1)")
            .fetch_one(&self.pool)
            .await?
            == "ok")
    }

    /// Begins a transaction that sees one moment of the data, and holds up no writer.
    #[cfg(feature = "bin")]
    async fn snapshot(&self) -> Result<Transaction<'static, Any>> {
        let postgres = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = 0";
        self.pool.begin_with(if self.is_postgres { postgres } else { "BEGIN" }).await
    }

    /// Begins a transaction beside which nothing else writes.
    #[cfg(feature = "bin")]
    async fn exclusive(&self, tables: &[&str]) -> Result<Transaction<'static, Any>> {
        let mut tx = self.begin_writing().await?;
        if self.is_postgres {
            tx.execute(sqlx::AssertSqlSafe(format!(
                "LOCK TABLE {} IN EXCLUSIVE MODE",
                tables.join(", ")
            )))
            .await?;
        }
        Ok(tx)
    }

    #[cfg(test)]
    pub(crate) async fn run(&self, statement: &str) -> Result<()> {
        self.pool.execute(sqlx::AssertSqlSafe(statement)).await.map(drop)
    }
}

/// Escapes every special byte, so that a `?` or `%` in a folder's name stays part of the path.
fn sqlite_url(file: &Path) -> String {
    let mut url = String::from("sqlite:");
    for byte in file.as_os_str().as_encoded_bytes() {
        if byte.is_ascii_alphanumeric() {
            url.push(char::from(*byte));
        } else {
            write!(url, "%{byte:02x}").expect("writing to a string");
        }
    }
    url
}

/// Reads a column back into the checked type that it was stored from.
fn parse<T: FromStr<Err = capy_core::Error>>(text: &str) -> Result<T> {
    text.parse().map_err(sqlx::Error::decode)
}

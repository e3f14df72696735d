//! All the SQL. It is written once, in what SQLite and PostgreSQL share, and run through sqlx's
//! `Any` driver. The two differ only in connecting, locking, timeouts, upkeep, error codes and
//! the few spellings in `dialect`.
//!
//! Whatever a request reads or changes in an org is a method of what `gate` gives out. `Store`
//! itself has only what belongs to no org, or is the server's own work.

#[cfg(feature = "bin")]
mod access;
mod accounts;
mod admissions;
mod approvals;
mod bulk;
mod census;
mod changes;
mod columns;
mod consents;
#[cfg(feature = "bin")]
mod copy;
pub(crate) mod data_dir;
mod dead_codes;
mod deploys;
mod devices;
mod dialect;
mod end_dates;
mod error;
mod events;
mod exposures;
mod gate;
mod guards;
mod hand_overs;
mod history;
mod invites;
mod key_files;
mod lanes;
mod lapses;
mod leases;
mod lookups;
mod loose_blobs;
mod members;
mod orgs;
mod passkeys;
mod pauses;
mod pool;
mod proofs;
mod pushes;
#[cfg(feature = "bin")]
mod query_limit;
mod quota;
#[cfg(feature = "bin")]
mod rechecks;
mod repair;
mod roster;
mod rotation;
mod runners;
mod schema;
#[cfg(test)]
mod scratch;
mod set_aside;
mod standing;
mod tickets;
mod transactions;
#[cfg(test)]
mod turnstile;
mod wrap_keys;

use std::sync::Arc;

#[cfg(feature = "bin")]
pub(crate) use access::{AccessKind, AccessRecord};
pub(crate) use accounts::{CodeDelivery, CodeOutcome};
pub(crate) use approvals::Asking;

pub(crate) use consents::Answered;
pub(crate) use devices::NewDevice;
pub(crate) use end_dates::EndDate;
pub(crate) use error::DbError;
pub(crate) use events::{Deed, NewEvent};
pub(crate) use guards::{StoredBox, StoredGuard};
pub(crate) use hand_overs::{Audience, StoredHandOver};
pub(crate) use invites::NewInvite;
pub(crate) use pool::{Database, Need};
pub(crate) use quota::Push;
#[cfg(feature = "bin")]
pub(crate) use rechecks::DueGrant;
pub(crate) use runners::Spent;
use sqlx::Result;
pub(crate) use wrap_keys::WrappedRecord;

use crate::model::limits::Limits;

#[derive(Clone)]
pub(crate) struct Store {
    connections: Arc<pool::Connections>,
    is_postgres: bool,
    lanes: Arc<lanes::Lanes>,
    lookups: Arc<lookups::Lookups>,
    watched: Arc<changes::Watched>,
    pub(crate) limits: Limits,
    #[cfg(test)]
    pub(crate) turnstile: turnstile::Turnstile,
}

impl Store {
    /// Connects and migrates. PostgreSQL lets one replica migrate at a time, and the others wait.
    pub(crate) async fn open(database: &Database) -> Result<Self> {
        Self::open_for(database, Need::Writes).await
    }

    pub(crate) async fn open_for(database: &Database, need: Need) -> Result<Self> {
        let store = Self::on(database, need).await?;
        store.migrate(schema::MIGRATIONS.len()).await?;
        Ok(store)
    }

    /// Connects, also to a standby, and leaves the schema as it is.
    #[cfg(feature = "bin")]
    pub(crate) async fn connect(database: &Database) -> Result<Self> {
        Self::on(database, Need::Reads).await
    }

    async fn on(database: &Database, need: Need) -> Result<Self> {
        let is_postgres = matches!(database, Database::Postgres { .. });
        Ok(Self {
            connections: Arc::new(pool::Connections::open(database, need).await?),
            is_postgres,
            lanes: lanes::Lanes::new(database.connections(), is_postgres).into(),
            lookups: Default::default(),
            watched: Default::default(),
            limits: Limits::default(),
            #[cfg(test)]
            turnstile: Default::default(),
        })
    }

    pub(crate) async fn close(&self) {
        self.pool().close().await;
    }
}

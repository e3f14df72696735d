//! The ids of the wrap keys, and which records use which. The keys themselves never reach the database.

use capy_core::RecordId;
use sqlx::{Any, AnyConnection, Result, Row, Transaction, query};

use super::Store;
use crate::model::clock::now;

/// A refresh token that has gone unconfirmed for this long may never be used again, as when the
/// operator has stopped the rechecks. It must not keep an old key for ever.
#[cfg(feature = "bin")]
const UNUSED_GRANT_SECONDS: i64 = 30 * 24 * 60 * 60;

/// The lock under which the file of wrap keys is read for use, or written. Without it, replicas
/// that start together could each make a key of their own.
pub(crate) struct WrapKeyLock {
    tx: Transaction<'static, Any>,
    /// The ids of the keys that the database requires. Of replicas that start together on a new
    /// database, only the first finds none.
    pub(crate) known: Vec<String>,
}

/// A record whose holder has shown a wrap.
#[derive(Clone, Copy)]
pub(crate) enum WrappedRecord {
    Device,
    Deploy,
}

/// Something that still needs an old wrap key.
#[cfg(feature = "bin")]
pub(crate) struct WrapKeyUser {
    /// The oldest key that it may be using, or empty if it may be using any.
    pub(crate) key: String,
    pub(crate) org: String,
    pub(crate) what: String,
}

impl Store {
    /// The keys that every replica must hold.
    pub(crate) async fn wrap_key_ids(&self) -> Result<Vec<String>> {
        wrap_key_ids(&mut *self.pool().acquire().await?).await
    }

    pub(crate) async fn lock_wrap_keys(&self) -> Result<WrapKeyLock> {
        let mut tx = self.begin_patiently().await?;
        self.lock(&mut tx, "wrap keys").await?;
        Ok(WrapKeyLock {
            known: wrap_key_ids(&mut tx).await?,
            tx,
        })
    }

    /// Notes which wrap key a record's holder has shown, so that older keys can be retired. A device's
    /// wrap can be renewed, but a deploy code's never changes, so that is noted only if it is unknown.
    pub(crate) async fn note_wrap_key(
        &self,
        record: WrappedRecord,
        id: &RecordId,
        key: &str,
    ) -> Result<()> {
        let statement = match record {
            WrappedRecord::Device => "UPDATE devices SET wrap_key = $1 WHERE id = $2",
            WrappedRecord::Deploy => {
                "UPDATE deploys SET wrap_key = $1 WHERE id = $2 AND wrap_key = ''"
            }
        };
        query(statement)
            .bind(key)
            .bind(id.as_str())
            .execute(&self.pool())
            .await?;
        Ok(())
    }
}

impl WrapKeyLock {
    /// Records the new ones among `ids`, and gives up the lock.
    pub(crate) async fn record(mut self, ids: &[String]) -> Result<()> {
        for id in ids.iter().filter(|id| !self.known.contains(id)) {
            query("INSERT INTO wrap_keys (id, created) VALUES ($1, $2) ON CONFLICT DO NOTHING")
                .bind(id)
                .bind(now())
                .execute(&mut *self.tx)
                .await?;
        }
        self.tx.commit().await
    }

    /// All that is alive and is not known to use the key `newest`. `key_of` reads a wrap's key.
    #[cfg(feature = "bin")]
    pub(crate) async fn users(
        &mut self,
        newest: &str,
        key_of: fn(&capy_core::Sealed) -> String,
    ) -> Result<Vec<WrapKeyUser>> {
        let records = query(
            "SELECT d.wrap_key, d.org_id, 'device ' || d.id || ' of ' || u.email AS what
                 FROM devices d JOIN users u ON u.id = d.user_id WHERE d.wrap_key <> $1
             UNION ALL SELECT wrap_key, org_id, 'invite ' || id || ' for ' || email
                 FROM invites WHERE wrap_key <> $1 AND used = 0 AND expires > $2
             UNION ALL SELECT wrap_key, org_id, 'deploy code ' || id || ' (' || name || ') for ' || env
                 FROM deploys WHERE wrap_key <> $1 AND (expires = 0 OR expires > $2)",
        )
        .bind(newest)
        .bind(now())
        .fetch_all(&mut *self.tx)
        .await?;
        let mut users = Vec::new();
        for row in records {
            users.push(WrapKeyUser {
                key: row.try_get("wrap_key")?,
                org: row.try_get("org_id")?,
                what: row.try_get("what")?,
            });
        }
        let wraps = query(
            "SELECT wrapped, org_id, 'hand-over ' || id AS what FROM hand_overs
             UNION ALL SELECT wrapped, org_id, 'the guard of ' || project || '/' || env
             || ', until `cargo capy env guard` is run again'
            FROM guards
            UNION ALL
            SELECT g.wrapped, COALESCE(m.org_id, 'none'), 'the refresh token of ' || g.email || ', until its next use'
            FROM refresh_grants g
            LEFT JOIN users u ON u.email = g.email LEFT JOIN memberships m ON m.user_id = u.id
            WHERE g.wrapped <> '' AND g.confirmed > $1",
        )
        .bind(now() - UNUSED_GRANT_SECONDS)
        .fetch_all(&mut *self.tx)
        .await?;
        for row in wraps {
            let key = key_of(&super::columns::parse(row.try_get("wrapped")?)?);
            if key != newest {
                users.push(WrapKeyUser {
                    key,
                    org: row.try_get("org_id")?,
                    what: row.try_get("what")?,
                });
            }
        }
        Ok(users)
    }

    /// Stops requiring these keys, and gives up the lock.
    #[cfg(feature = "bin")]
    pub(crate) async fn retire(mut self, ids: &[String]) -> Result<()> {
        for id in ids {
            query("UPDATE wrap_keys SET retired = 1 WHERE id = $1")
                .bind(id)
                .execute(&mut *self.tx)
                .await?;
        }
        self.tx.commit().await
    }
}

async fn wrap_key_ids(db: &mut AnyConnection) -> Result<Vec<String>> {
    let mut ids = Vec::new();
    for row in query("SELECT * FROM wrap_keys").fetch_all(db).await? {
        // `backup` also reads a database that is too old to have the column `retired`.
        let retired: i64 = row.try_get("retired").unwrap_or(0);
        if retired == 0 {
            ids.push(row.try_get("id")?);
        }
    }
    Ok(ids)
}

#[cfg(feature = "bin")]
#[cfg(test)]
#[capy_test_databases::also_on_postgres]
#[tokio::test]
async fn each_kind_of_record_under_an_old_key_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::with_one_of_each(dir.path()).await;
    let mut lock = store.lock_wrap_keys().await.unwrap();
    let users = lock.users("new", |_| "old".into()).await.unwrap();
    assert!(
        users
            .iter()
            .all(|user| user.key == "old" && user.org == "org")
    );
    let mut named: Vec<&str> = users.iter().map(|user| user.what.as_str()).collect();
    named.sort_unstable();
    assert_eq!(
        named,
        [
            "deploy code c1 (ci) for dev",
            "device d1 of me@example.com",
            "hand-over h1",
            "invite i1 for new@example.com",
            "the guard of shop/live, until `cargo capy env guard` is run again",
            "the refresh token of me@example.com, until its next use",
        ]
    );
}

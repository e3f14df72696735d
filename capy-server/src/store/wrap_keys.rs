//! The ids of the wrap keys that are in use. The keys themselves never reach the database.

use sqlx::{AnyConnection, Result, query, query_scalar};

use super::Store;
use crate::model::clock::now;
use crate::model::error::Error;

impl Store {
    pub(crate) async fn wrap_key_ids(&self) -> Result<Vec<String>> {
        wrap_key_ids(&mut *self.pool.acquire().await?).await
    }

    /// Gives `choose` the known ids under a lock, and records the new ones among those that it
    /// returns beside its result. Of replicas that start together, only the first finds none.
    pub(crate) async fn settle_wrap_keys<T>(
        &self,
        choose: impl FnOnce(&[String]) -> Result<(Vec<String>, T), Error>,
    ) -> Result<T, Error> {
        let mut tx = self.write("wrap keys").await?;
        let known = wrap_key_ids(&mut tx).await?;
        let (ids, chosen) = choose(&known)?;
        for id in ids.iter().filter(|id| !known.contains(id)) {
            query("INSERT INTO wrap_keys (id, created) VALUES ($1, $2) ON CONFLICT DO NOTHING")
                .bind(id)
                .bind(now())
                .execute(&mut *tx)
                .await?;
        }
        tx.commit().await?;
        Ok(chosen)
    }
}

async fn wrap_key_ids(db: &mut AnyConnection) -> Result<Vec<String>> {
    query_scalar("SELECT id FROM wrap_keys").fetch_all(db).await
}

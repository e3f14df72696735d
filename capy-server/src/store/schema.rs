//! The migrations, and running them.

use sqlx::migrate::{Migration, MigrationType, Migrator};
use sqlx::{Result, SqlSafeStr, query};

use super::Store;

/// Each migration's name and SQL, in order from version 1.
pub(super) const MIGRATIONS: &[(&str, &str)] = &[
    ("start", include_str!("../../migrations/0001_start.sql")),
    ("deploys", include_str!("../../migrations/0002_deploys.sql")),
    ("limits", include_str!("../../migrations/0003_limits.sql")),
    (
        "hand-overs",
        include_str!("../../migrations/0004_hand_overs.sql"),
    ),
    ("leases", include_str!("../../migrations/0005_leases.sql")),
    (
        "pipelines",
        include_str!("../../migrations/0006_pipelines.sql"),
    ),
    ("gate", include_str!("../../migrations/0007_gate.sql")),
    ("guards", include_str!("../../migrations/0008_guards.sql")),
    (
        "contention",
        include_str!("../../migrations/0009_contention.sql"),
    ),
    (
        "refresh grants",
        include_str!("../../migrations/0010_refresh_grants.sql"),
    ),
    (
        "end dates",
        include_str!("../../migrations/0011_end_dates.sql"),
    ),
    (
        "large orgs",
        include_str!("../../migrations/0012_large_orgs.sql"),
    ),
];

impl Store {
    /// Runs those of the first `version` migrations that have not run.
    pub(crate) async fn migrate(&self, version: usize) -> Result<()> {
        let mut migrations = Vec::new();
        for (number, &(name, sql)) in (1..).zip(&MIGRATIONS[..version]) {
            let skips_transaction = false;
            migrations.push(Migration::new(
                number,
                name.into(),
                MigrationType::Simple,
                sql.into_sql_str(),
                skips_transaction,
            ));
        }
        let mut db = self.pool().acquire().await?;
        if self.is_postgres {
            // A migration may take long. The connection without a timeout must not go back into the pool.
            db.close_on_drop();
            query("SET statement_timeout = 0").execute(&mut *db).await?;
        }
        Migrator::with_migrations(migrations).run(&mut *db).await?;
        Ok(())
    }
}

#[cfg(test)]
#[cfg(feature = "bin")]
mod tests {
    use sqlx::query_as;

    use super::*;

    /// How many migrations the last release without guards has.
    const BEFORE_GUARDS: usize = 6;

    #[capy_test_databases::also_on_postgres]
    #[tokio::test]
    async fn data_from_before_guards_is_kept_with_no_guard_and_no_proof() {
        let dir = tempfile::tempdir().unwrap();
        let database = Store::scratch_database(dir.path()).await;
        let released = Store::connect(&database).await.unwrap();
        released.migrate(BEFORE_GUARDS).await.unwrap();
        let rows = "INSERT INTO orgs (id, key_check, created) VALUES ('org', 'check', 0);
            INSERT INTO blobs (org_id, id, created, content) VALUES ('org', 'b1', 0, '');
            INSERT INTO revisions (org_id, project, env, seq, parent, blob_id, seal, generation, key_check, removed, created)
                VALUES ('org', 'shop', 'live', 1, '', 'b1', '', 1, 'check', 0, 0);
            INSERT INTO hand_overs (id, org_id, rotation, project_id, wrapped) VALUES ('h1', 'org', 1, '', '');";
        released.run(rows).await.unwrap();
        assert!(released.guard_lines().await.is_err());
        released.close().await;

        let store = Store::open(&database).await.unwrap();
        assert!(store.is_migrated().await.unwrap());
        assert!(store.guard_lines().await.unwrap().is_empty());
        let added = query_as("SELECT proof, guarded, audience FROM orgs, revisions, hand_overs");
        let added: (String, i64, String) = added.fetch_one(&store.pool()).await.unwrap();
        assert_eq!(added, (String::new(), 0, "all".into()));
    }

    #[capy_test_databases::also_on_postgres]
    #[tokio::test]
    async fn blobs_that_an_earlier_release_left_unnamed_are_listed_for_collection() {
        let dir = tempfile::tempdir().unwrap();
        let database = Store::scratch_database(dir.path()).await;
        let released = Store::connect(&database).await.unwrap();
        released.migrate(BEFORE_GUARDS).await.unwrap();
        let rows = "INSERT INTO orgs (id, key_check, created) VALUES ('org', 'check', 0);
            INSERT INTO blobs (org_id, id, created, content) VALUES ('org', 'named', 5, ''), ('org', 'lost', 5, '');
            INSERT INTO revisions (org_id, project, env, seq, parent, blob_id, seal, generation, key_check, removed, created)
                VALUES ('org', 'shop', 'live', 1, '', 'named', '', 1, 'check', 0, 0);";
        released.run(rows).await.unwrap();
        released.close().await;

        let store = Store::open(&database).await.unwrap();
        let loose = query_as("SELECT id, uploaded FROM loose_blobs");
        let loose: Vec<(String, i64)> = loose.fetch_all(&store.pool()).await.unwrap();
        assert_eq!(loose, [("lost".into(), 0)]);
    }
}

//! Makes stores for tests.

use std::path::Path;

use sqlx::{AssertSqlSafe, Result, raw_sql};

use super::{Database, Need, Store};

impl Store {
    /// An empty store.
    pub(crate) async fn scratch(dir: &Path) -> Self {
        let database = Self::scratch_database(dir).await;
        Self::open(&database).await.unwrap()
    }

    /// An empty database: in `dir`, or in PostgreSQL for the twin of a test with `#[also_on_postgres]`.
    pub(crate) async fn scratch_database(dir: &Path) -> Database {
        let Some(server) = capy_test_databases::postgres_url() else {
            std::fs::write(dir.join("scratch.db"), "").unwrap();
            return Database::Sqlite(dir.join("scratch.db"));
        };
        let named = |name: &str| Database::Postgres {
            url: format!("{server}/{name}").into(),
            connections: 4,
        };
        let name = format!("capy_{}", capy_core::RecordId::random());
        let cluster = Self::on(&named("postgres"), Need::Writes).await.unwrap();
        cluster
            .run(&format!("CREATE DATABASE {name}"))
            .await
            .unwrap();
        named(&name)
    }

    /// A store whose one org has one live record of each kind, under the wrap key `old`.
    #[cfg(feature = "bin")]
    pub(super) async fn with_one_of_each(dir: &Path) -> Self {
        let store = Self::scratch(dir).await;
        let never = i64::MAX;
        let wrapped = capy_core::SecretKey::random().seal(b"key", b"");
        let rows = format!(
            "INSERT INTO orgs (id, key_check, created) VALUES ('org', 'check', 0);
             INSERT INTO users (id, email, created) VALUES ('u1', 'me@example.com', 0);
             INSERT INTO memberships (org_id, user_id, rights, created) VALUES ('org', 'u1', 'owner rw *', 0);
             INSERT INTO sessions (hash, user_id, machine, created, expires) VALUES ('s1', 'u1', 'm1', 0, {never});
             INSERT INTO devices (id, org_id, user_id, machine, name, next_id, created, wrap_key)
                 VALUES ('d1', 'org', 'u1', 'm1', 'laptop', '', 0, 'old');
             INSERT INTO invites (id, org_id, email, rights, issuer, issuer_machine, claimed_by, used, expires, wrap_key)
                 VALUES ('i1', 'org', 'new@example.com', 'member rw *', 'u1', 'm1', '', 0, {never}, 'old');
             INSERT INTO deploys (id, org_id, project, env, name, maker, created, expires, max_uses, last_used, uses, wrap_key)
                 VALUES ('c1', 'org', 'shop', 'dev', 'ci', 'me@example.com', 0, 0, 0, 0, 0, 'old');
             INSERT INTO hand_overs (id, org_id, rotation, project_id, wrapped) VALUES ('h1', 'org', 1, '', '{wrapped}');
             INSERT INTO passkeys (id, org_id, email, name, rights, credential, suspended, created, last_used)
                 VALUES ('p1', 'org', 'me@example.com', 'phone', 'owner rw *', '', 0, 0, 0);
             INSERT INTO guards (org_id, project, env, generation, second_person, wrapped, id)
                 VALUES ('org', 'shop', 'live', 2, 0, '{wrapped}', 'g1');
             INSERT INTO refresh_grants (email, wrapped, logged_in, confirmed, not_before, failing_since, doubt)
                VALUES ('me@example.com', '{wrapped}', 0, {never}, 0, 0, '');
            INSERT INTO blobs (org_id, id, created, content) VALUES ('org', 'b1', 0, '');
             INSERT INTO revisions (org_id, project, env, seq, parent, blob_id, seal, generation, key_check, removed, created)
                 VALUES ('org', 'shop', 'dev', 1, '', 'b1', '', 2, 'check', 0, 0);
             INSERT INTO heads (org_id, project, env, seq) VALUES ('org', 'shop', 'dev', 1);"
        );
        store.run(&rows).await.unwrap();
        store
    }

    pub(crate) async fn run(&self, statement: &str) -> Result<()> {
        raw_sql(AssertSqlSafe(statement))
            .execute(&self.pool())
            .await?;
        Ok(())
    }
}

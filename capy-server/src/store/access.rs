//! Lists every way into every org, so that a restore can tell which ones it reopens.

use std::collections::BTreeSet;

use sqlx::any::AnyRow;
use sqlx::query_scalar;
use sqlx::{Result, Row, query};

use super::Store;
use super::columns::read_nonzero;
use crate::model::clock::now;

/// One way into an org. Its fields are unchecked text, since they may come from a backup file.
pub(crate) struct AccessRecord {
    pub(crate) org: String,
    pub(crate) kind: AccessKind,
    /// The end date of a member or an invite.
    pub(crate) until: Option<i64>,
}

pub(crate) enum AccessKind {
    Member {
        email: String,
        rights: String,
    },
    Device {
        id: String,
        email: String,
    },
    Invite {
        id: String,
        email: String,
    },
    Deploy {
        id: String,
        name: String,
        env: String,
        maker: String,
    },
    Key {
        project: String,
        env: String,
        generation: i64,
        key_check: String,
    },
    Session {
        hash: String,
        email: String,
    },
    Passkey {
        id: String,
        name: String,
        email: String,
    },
}

const MEMBERS: &str = "SELECT m.org_id, u.email, m.rights, m.ends FROM memberships m JOIN users u ON u.id = m.user_id";
const DEVICES: &str =
    "SELECT d.org_id, d.id, u.email FROM devices d JOIN users u ON u.id = d.user_id";
const INVITES: &str = "SELECT org_id, id, email, ends FROM invites WHERE used = 0 AND expires > $1";
const DEPLOYS: &str = "SELECT org_id, id, name, env, maker FROM deploys
    WHERE (expires = 0 OR expires > $1) AND (max_uses = 0 OR uses < max_uses)";
const KEYS: &str = "SELECT org_id, project, env, generation, key_check
    FROM heads JOIN revisions USING (org_id, project, env, seq) WHERE removed = 0";
const SESSIONS: &str = "SELECT m.org_id, s.hash, u.email
    FROM sessions s JOIN users u ON u.id = s.user_id JOIN memberships m ON m.user_id = s.user_id
    WHERE s.expires > $1
    AND NOT EXISTS (SELECT 1 FROM barred_sessions b WHERE b.hash = s.hash AND b.org_id = m.org_id)";

const PASSKEYS: &str = "SELECT org_id, id, name, email FROM passkeys WHERE suspended = 0";

impl AccessRecord {
    fn read(row: &AnyRow, kind: AccessKind) -> Result<Self> {
        let org = row.try_get("org_id")?;
        Ok(Self {
            org,
            kind,
            until: None,
        })
    }

    fn read_dated(row: &AnyRow, kind: AccessKind) -> Result<Self> {
        Ok(Self {
            until: read_nonzero(row, "ends")?,
            ..Self::read(row, kind)?
        })
    }
}

impl Store {
    /// Everybody and everything that has access, as of one moment.
    pub(crate) async fn access(&self) -> Result<Vec<AccessRecord>> {
        let mut tx = self.snapshot().await?;
        let now = now();
        let mut records = Vec::new();
        for row in query(MEMBERS).fetch_all(&mut *tx).await? {
            let member = AccessKind::Member {
                email: row.try_get("email")?,
                rights: row.try_get("rights")?,
            };
            records.push(AccessRecord::read_dated(&row, member)?);
        }
        for row in query(DEVICES).fetch_all(&mut *tx).await? {
            let device = AccessKind::Device {
                id: row.try_get("id")?,
                email: row.try_get("email")?,
            };
            records.push(AccessRecord::read(&row, device)?);
        }
        for row in query(INVITES).bind(now).fetch_all(&mut *tx).await? {
            let invite = AccessKind::Invite {
                id: row.try_get("id")?,
                email: row.try_get("email")?,
            };
            records.push(AccessRecord::read_dated(&row, invite)?);
        }
        for row in query(DEPLOYS).bind(now).fetch_all(&mut *tx).await? {
            let deploy = AccessKind::Deploy {
                id: row.try_get("id")?,
                name: row.try_get("name")?,
                env: row.try_get("env")?,
                maker: row.try_get("maker")?,
            };
            records.push(AccessRecord::read(&row, deploy)?);
        }
        for row in query(KEYS).fetch_all(&mut *tx).await? {
            let key = AccessKind::Key {
                project: row.try_get("project")?,
                env: row.try_get("env")?,
                generation: row.try_get("generation")?,
                key_check: row.try_get("key_check")?,
            };
            records.push(AccessRecord::read(&row, key)?);
        }
        for row in query(SESSIONS).bind(now).fetch_all(&mut *tx).await? {
            let session = AccessKind::Session {
                hash: row.try_get("hash")?,
                email: row.try_get("email")?,
            };
            records.push(AccessRecord::read(&row, session)?);
        }
        for row in query(PASSKEYS).fetch_all(&mut *tx).await? {
            let passkey = AccessKind::Passkey {
                id: row.try_get("id")?,
                name: row.try_get("name")?,
                email: row.try_get("email")?,
            };
            records.push(AccessRecord::read(&row, passkey)?);
        }
        tx.commit().await?;
        Ok(records)
    }

    /// A line for each guard, and one more for each rule of a second person.
    pub(crate) async fn guard_lines(&self) -> Result<BTreeSet<String>> {
        let lines = query_scalar(
            "SELECT 'org ' || org_id || ': the guard of ' || project || '/' || env FROM guards
             UNION ALL SELECT 'org ' || org_id || ': the second person for ' || project || '/' || env
             FROM guards WHERE second_person = 1",
        );
        Ok(BTreeSet::from_iter(lines.fetch_all(&self.pool()).await?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[capy_test_databases::also_on_postgres]
    #[tokio::test]
    async fn each_kind_of_access_is_listed_with_its_own_columns() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::with_one_of_each(dir.path()).await;
        let mut lines = Vec::new();
        for record in store.access().await.unwrap() {
            assert_eq!(record.org, "org");
            lines.push(match record.kind {
                AccessKind::Member { email, rights } => format!("{email}: {rights}"),
                AccessKind::Device { id, email } | AccessKind::Invite { id, email } => {
                    format!("{id}: {email}")
                }
                AccessKind::Deploy {
                    id,
                    name,
                    env,
                    maker,
                } => format!("{id}: {name} {env} {maker}"),
                AccessKind::Key {
                    project,
                    env,
                    generation,
                    key_check,
                } => format!("{project}/{env}: {generation} {key_check}"),
                AccessKind::Session { hash, email } => format!("{hash}: {email}"),
                AccessKind::Passkey { id, name, email } => format!("{id}: {name} {email}"),
            });
        }
        assert_eq!(
            lines,
            [
                "me@example.com: owner rw *",
                "d1: me@example.com",
                "i1: new@example.com",
                "c1: ci dev me@example.com",
                "shop/dev: 2 check",
                "s1: me@example.com",
                "p1: phone me@example.com",
            ]
        );
    }
}

//! Finds sessions. Requests that wait at the same time share one query, which costs little more than
//! one of their own. Nothing is cached: a query starts after each request that it answers.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use capy_core::OrgId;
use sqlx::pool::PoolConnection;
use sqlx::{Any, Result, query_as};
use tokio::sync::oneshot;

use super::members::grant;
use super::{Store, bulk, parse};
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::{DomainError, DomainResult};
use crate::model::member::{OrgAccess, User};

/// Giving a connection back costs a round trip. Keeping it for good would starve a small pool's
/// writers, and outlast a failover.
const BATCHES_A_CONNECTION: usize = 16;

/// For batches of 1, 2, 4 and so on.
static STATEMENTS: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..=bulk::ROWS.ilog2()).map(|power| statement(1 << power)).collect());

/// The asker's place in the batch; the user's id and address; the session's machine, start and end;
/// and in the org, the rights, the device, whether the session is barred, whether the device is behind,
/// whether anything is leased, and the device's wrap key.
type Row = (i64, String, String, String, i64, i64, String, String, i64, i64, i64, String);

struct Question {
    session: String,
    org: String,
    answer: oneshot::Sender<DomainResult<Row>>,
}

#[derive(Default)]
pub(super) struct Lookups(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    waiting: Vec<Question>,
    /// How many tasks take batches from it.
    servers: usize,
}

impl Store {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.lookups.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives whether the caller must start a task that serves the queue.
    fn enqueue(&self, question: Question) -> bool {
        let ((queries, rows), mut queue) = (self.lookup_limits(), self.queue());
        queue.waiting.push(question);
        let is_needed =
            queue.servers == 0 || (queue.servers < queries && queue.waiting.len() >= rows);
        queue.servers += usize::from(is_needed);
        is_needed
    }

    /// Finds a session, also one that has expired. This is all that an unlock reads.
    pub(crate) async fn session_user(
        &self,
        session: CredentialHash,
        org: Option<&OrgId>,
    ) -> DomainResult<Option<(User, OrgAccess)>> {
        let (answer, answered) = oneshot::channel();
        let question = Question {
            session: session.as_str().into(),
            org: org.map_or("", OrgId::as_str).into(),
            answer,
        };
        if self.enqueue(question) {
            tokio::spawn(self.clone().serve_lookups());
        }
        // A question with no row is dropped.
        let Ok(row) = answered.await else { return Ok(None) };
        let (
            _,
            id,
            email,
            machine,
            session_created,
            session_expires,
            rights,
            device,
            barred,
            behind,
            leased,
            wrap_key,
        ) = row?;
        let (id, email, machine) = (parse(&id)?, parse(&email)?, parse(&machine)?);
        let access = OrgAccess {
            grant: (!rights.is_empty()).then(|| grant(&rights)).transpose()?,
            is_barred: barred > 0,
            is_behind: behind > 0,
            has_leases: leased > 0,
            wrap_key,
            device: (!device.is_empty()).then(|| parse(&device)).transpose()?,
        };
        Ok(Some((User { id, email, machine, session, session_created, session_expires }, access)))
    }

    async fn serve_lookups(self) {
        let mut connection = None;
        for turn in 1_usize.. {
            let Some(batch) = self.next_batch() else { return };
            match self.unless_silent(self.look_up(&mut connection, &batch)).await.flatten() {
                Ok(rows) => answer(batch, rows),
                // Those behind would each wait as long again for the same answer.
                Err(error) => {
                    connection = None;
                    let (error, behind) =
                        (DomainError::from(error), std::mem::take(&mut self.queue().waiting));
                    batch
                        .into_iter()
                        .chain(behind)
                        .for_each(|question| _ = question.answer.send(Err(error)));
                }
            }
            if turn % BATCHES_A_CONNECTION == 0 {
                connection = None;
            }
        }
    }

    fn next_batch(&self) -> Option<Vec<Question>> {
        let mut queue = self.queue();
        // Only powers of two, so that few statements have to be prepared.
        let Some(power) = queue.waiting.len().min(self.lookup_limits().1).checked_ilog2() else {
            queue.servers -= 1;
            return None;
        };
        Some(queue.waiting.drain(..1 << power).collect())
    }

    async fn look_up(
        &self,
        connection: &mut Option<PoolConnection<Any>>,
        batch: &[Question],
    ) -> Result<Vec<Row>> {
        let db = match connection {
            Some(held) => held,
            None => connection.insert(self.pool().acquire().await?),
        };
        let mut query = query_as(STATEMENTS[batch.len().ilog2() as usize].as_str());
        for question in batch {
            query = query.bind(question.session.as_str()).bind(question.org.as_str());
        }
        query.fetch_all(&mut **db).await
    }
}

fn answer(batch: Vec<Question>, rows: Vec<Row>) {
    let mut answers: Vec<_> = batch.into_iter().map(|question| Some(question.answer)).collect();
    for row in rows {
        if let Some(answer) = usize::try_from(row.0).ok().and_then(|at| answers.get_mut(at)?.take())
        {
            let _ = answer.send(Ok(row));
        }
    }
}

fn statement(size: usize) -> String {
    let asked: Vec<String> =
        (0..size).map(|at| format!("({at}, ${}, ${})", 2 * at + 1, 2 * at + 2)).collect();
    format!(
        "SELECT CAST(a.column1 AS BIGINT), u.id, u.email, s.machine, s.created, s.expires,
            COALESCE((SELECT rights FROM memberships WHERE org_id = a.column3 AND user_id = s.user_id), ''),
            COALESCE(d.id, ''),
            (SELECT COUNT(*) FROM barred_sessions WHERE hash = s.hash AND org_id = a.column3),
            (SELECT COUNT(*) FROM kept_devices WHERE device_id = d.id),
            (SELECT COUNT(*) FROM lease_terms WHERE org_id = a.column3 AND seconds > 0),
            COALESCE(d.wrap_key, '')
         FROM (VALUES {}) AS a CROSS JOIN sessions s CROSS JOIN users u
         LEFT JOIN devices d ON d.org_id = a.column3 AND d.user_id = s.user_id AND d.machine = s.machine
         WHERE s.hash = a.column2 AND u.id = s.user_id",
        asked.join(", ")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_caller_in_a_crowd_of_any_size_gets_its_own_session_or_none() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::scratch(dir.path()).await;
        let session = |at: usize| CredentialHash::of_token(&at.to_string());
        let email = |at: usize| (!at.is_multiple_of(3)).then(|| format!("{at}@example.com"));
        for (at, email) in (0..100).filter_map(|at| Some((at, email(at)?))) {
            let (id, hash) = (format!("{at:032x}"), session(at));
            let rows = format!(
                "INSERT INTO users (id, email, created) VALUES ('{id}', '{email}', 0);
                 INSERT INTO sessions (hash, user_id, machine, created, expires) VALUES ('{}', '{id}', '{id}', 0, 0)",
                hash.as_str()
            );
            store.run(&rows).await.unwrap();
        }
        for crowd in 1..=100 {
            let ask = |at| {
                let store = store.clone();
                tokio::spawn(async move { store.session_user(session(at), None).await })
            };
            for (at, asked) in (0..crowd).map(ask).collect::<Vec<_>>().into_iter().enumerate() {
                let Ok(found) = asked.await.unwrap() else { panic!("the query failed") };
                assert_eq!(found.map(|(user, _)| user.email.to_string()), email(at), "of {crowd}");
            }
        }
    }
}

//! Finds sessions. Requests that wait at the same time share one query, which costs little more than
//! one of their own. Nothing is cached: a query starts after each request that it answers, so it
//! sees every kick that came before the request, on any replica.

use std::sync::{Mutex, MutexGuard, PoisonError};

use capy_core::OrgId;
use sqlx::any::AnyRow;
use sqlx::pool::PoolConnection;
use sqlx::{Any, Result, query};
use tokio::sync::oneshot;

use super::dialect::Dialect;
use super::{Store, bulk, standing};
use crate::model::caller::Standing;
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::{DomainError, DomainResult};

/// How many batches a task looks up before it gives its connection back. Giving it back costs a round
/// trip, but keeping it for good would starve a small pool's writers, and outlast a failover.
const BATCHES_A_CONNECTION: usize = 16;

struct Capacity {
    /// The most queries that run at once.
    queries: usize,
    /// The most questions in one query.
    batch: usize,
}

/// One request's question: what does the database say of this session in this org?
struct Question {
    session: String,
    org: String,
    answer: oneshot::Sender<DomainResult<AnyRow>>,
}

#[derive(Default)]
pub(super) struct Lookups(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    waiting: Vec<Question>,
    /// How many tasks take batches from it.
    workers: usize,
}

impl Store {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.lookups
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// SQLite answers a query on one thread, for which the other cores would wait, so it gets two
    /// smaller ones. To PostgreSQL each query is a round trip, so it gets one large one.
    fn capacity(&self) -> Capacity {
        if self.is_postgres {
            Capacity {
                queries: 1,
                batch: bulk::ROWS,
            }
        } else {
            Capacity {
                queries: 2,
                batch: bulk::ROWS / 2,
            }
        }
    }

    /// Adds a question, and starts a worker if there is none, or if a whole batch waits for another.
    fn enqueue(&self, question: Question) {
        let capacity = self.capacity();
        let mut queue = self.queue();
        queue.waiting.push(question);
        let has_full_batch = queue.waiting.len() >= capacity.batch;
        if queue.workers == 0 || (has_full_batch && queue.workers < capacity.queries) {
            queue.workers += 1;
            drop(queue);
            tokio::spawn(self.clone().serve_lookups());
        }
    }

    /// Finds a session, also one that has expired. This is all that an unlock reads.
    ///
    /// The answer is out of date as soon as it is given, so nothing in an org can be read or
    /// changed with it. That takes the gate.
    pub(crate) async fn standing(
        &self,
        session: CredentialHash,
        org: Option<&OrgId>,
    ) -> DomainResult<Standing> {
        let (answer, answered) = oneshot::channel();
        let question = Question {
            session: session.as_str().into(),
            org: org.map_or("", OrgId::as_str).into(),
            answer,
        };
        self.enqueue(question);
        // A question for which there is no session is dropped unanswered.
        let row = answered.await.map_err(|_| DomainError::NoSession(None))??;
        Ok(standing::read(&row, session)?)
    }

    async fn serve_lookups(self) {
        let mut connection = None;
        for turn in 1_usize.. {
            let Some(batch) = self.next_batch() else {
                return;
            };
            let lookup = self.look_up(&mut connection, &batch);
            match self.unless_silent(lookup).await.flatten() {
                Ok(rows) => answer(batch, rows),
                Err(error) => {
                    connection = None;
                    self.fail_all(batch, error.into());
                }
            }
            if turn % BATCHES_A_CONNECTION == 0 {
                connection = None;
            }
        }
    }

    /// Fails a batch and the whole queue, whose batches would each wait as long for the same failure.
    fn fail_all(&self, batch: Vec<Question>, error: DomainError) {
        let queued = std::mem::take(&mut self.queue().waiting);
        for question in batch.into_iter().chain(queued) {
            let _ = question.answer.send(Err(error));
        }
    }

    /// After `None` the worker must end. It is counted out under the queue's lock, so that no
    /// question is left without one.
    fn next_batch(&self) -> Option<Vec<Question>> {
        let mut queue = self.queue();
        if queue.waiting.is_empty() {
            queue.workers -= 1;
            return None;
        }
        let count = queue.waiting.len().min(self.capacity().batch);
        Some(queue.waiting.drain(..count).collect())
    }

    async fn look_up(
        &self,
        connection: &mut Option<PoolConnection<Any>>,
        batch: &[Question],
    ) -> Result<Vec<AnyRow>> {
        let db = match connection {
            Some(held) => held,
            None => connection.insert(self.pool().acquire().await?),
        };
        // Each statement's size is a power of two, so that few have to be prepared. The spare places
        // ask for a session that cannot exist, which costs far less than a further query would.
        let places = batch.len().next_power_of_two();
        let mut query = query(standing::statement(Dialect::of(db), places));
        for question in batch {
            query = query
                .bind(question.session.as_str())
                .bind(question.org.as_str());
        }
        for _ in batch.len()..places {
            query = query.bind("").bind("");
        }
        query.fetch_all(&mut **db).await
    }
}

/// Sends each row to the request that asked for it.
fn answer(batch: Vec<Question>, rows: Vec<AnyRow>) {
    let mut answers: Vec<_> = batch
        .into_iter()
        .map(|question| Some(question.answer))
        .collect();
    for row in rows {
        if let Ok(place) = standing::place(&row)
            && let Some(answer) = answers.get_mut(place).and_then(Option::take)
        {
            let _ = answer.send(Ok(row));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[capy_test_databases::also_on_postgres]
    #[tokio::test]
    async fn each_caller_in_a_crowd_of_any_size_gets_its_own_session_or_none() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::scratch(dir.path()).await;
        let session = |at: usize| CredentialHash::of_token(&at.to_string());
        let email = |at: usize| (!at.is_multiple_of(3)).then(|| format!("{at}@example.com"));
        for at in 0..100 {
            let Some(email) = email(at) else { continue };
            let id = format!("{at:032x}");
            let hash = session(at);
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
                tokio::spawn(async move { store.standing(session(at), None).await })
            };
            let requests: Vec<_> = (0..crowd).map(ask).collect();
            for (at, asked) in requests.into_iter().enumerate() {
                let found = match asked.await.unwrap() {
                    Ok(standing) => Some(standing.user.email.to_string()),
                    Err(DomainError::NoSession(None)) => None,
                    Err(other) => panic!("{other:?}"),
                };
                assert_eq!(found, email(at), "of {crowd}");
            }
        }
    }
}

//! Keeps asking the identity provider about the people who logged in through it. This runs beside
//! the requests, so that none of them waits for the provider.

use std::sync::Arc;
use std::time::Duration;

use capy_core::Sealed;
use capy_core::wire::SsoDoubt;
use futures_util::future::join_all;
use tokio::sync::Mutex;

use crate::audit::{self, AuditContext};
use crate::auth::oidc::{Answer, Oidc, Verdict};
use crate::http::Service;
use crate::keys::wrap_key::Binding;
use crate::model::clock::now;
use crate::model::text::blank_control;
use crate::program::{Outcome, unless_silent};
use crate::store::DueGrant;

/// How many people are asked about at once.
const BATCH: i64 = 16;
const LOOK_EVERY: Duration = Duration::from_secs(30);
const RECORD_ATTEMPTS: u32 = 20;
const RECORD_EVERY: Duration = Duration::from_secs(5);
const RETRY_EVERY: Duration = Duration::from_secs(5 * 60);

pub(super) struct Recheck {
    pub(super) service: Service,
    pub(super) provider: Arc<Oidc>,
    pub(super) interval: Duration,
    pub(super) outage_limit: Duration,
    /// Held from the use of a batch of tokens until their successors are stored.
    pub(super) busy: Arc<Mutex<()>>,
}

fn seconds(span: Duration) -> i64 {
    span.as_secs().cast_signed()
}

impl Recheck {
    pub(super) async fn run(self) {
        loop {
            if let Err(error) = self.check_all_that_are_due().await {
                tracing::error!(%error, "the identity provider could not be asked again");
            }
            tokio::time::sleep(LOOK_EVERY.min(self.interval)).await;
        }
    }

    async fn check_all_that_are_due(&self) -> Outcome {
        let store = &self.service.store;
        unless_silent(async { Ok(store.forget_idle_grants().await?) }).await?;
        loop {
            let _busy = self.busy.lock().await;
            let claim = async {
                Ok(store
                    .claim_due_grants(seconds(self.interval), BATCH)
                    .await?)
            };
            let due = unless_silent(claim).await?;
            if due.is_empty() {
                return Ok(());
            }
            join_all(due.iter().map(|grant| self.check_or_log(grant))).await;
        }
    }

    async fn check_or_log(&self, grant: &DueGrant) {
        if let Err(error) = unless_silent(self.check(grant)).await {
            tracing::error!(%error, "an answer of the identity provider could not be recorded");
        }
    }

    async fn check(&self, grant: &DueGrant) -> Outcome {
        let wrap_keys = &self.service.wrap_keys;
        let binding = Binding::of_refresh_grant(&grant.email);
        // The key is fetched first, since a token that is spent and not replaced ends the sessions.
        let keys = wrap_keys
            .newest()
            .await
            .map_err(|_| "the newest wrap key is not at hand")?;
        let Answer { verdict, next } = match keys.strip(&binding, &grant.wrapped) {
            Some(opened) => self.provider.ask_again(opened.as_bytes()).await,
            None => Verdict::Unknown("the stored refresh token does not open".into()).into(),
        };
        let next = match next {
            Some(next) => keys.wrap(&binding, &next.0),
            None => grant.wrapped.clone(),
        };

        // Only this task has the next token, so it waits out a failover of the database.
        for _ in 1..RECORD_ATTEMPTS {
            if self.record(grant, &verdict, &next).await.is_ok() {
                return Ok(());
            }
            tokio::time::sleep(RECORD_EVERY).await;
        }
        self.record(grant, &verdict, &next).await
    }

    async fn record(&self, grant: &DueGrant, verdict: &Verdict, next: &Sealed) -> Outcome {
        match verdict {
            Verdict::Confirmed => Ok(self.service.store.confirm_grant(grant, next).await?),
            Verdict::Refused(words) => self.end_sessions(grant, SsoDoubt::Refused, words).await,
            Verdict::Unknown(cause) => self.bear_outage(grant, next, &blank_control(cause)).await,
        }
    }

    /// The limit counts from the first failure, so time in which this server was down is no outage.
    async fn bear_outage(&self, grant: &DueGrant, next: &Sealed, cause: &str) -> Outcome {
        tracing::warn!(cause, "the identity provider gave no answer about a person");
        let retry = seconds(RETRY_EVERY.min(self.interval));
        self.service
            .store
            .postpone_grant(grant, next, retry)
            .await?;
        let has_lasted_too_long = grant
            .failing_since
            .is_some_and(|since| now() - since >= seconds(self.outage_limit));
        if has_lasted_too_long {
            let postponed = DueGrant {
                wrapped: next.clone(),
                ..grant.clone()
            };
            self.end_sessions(&postponed, SsoDoubt::Unanswered, cause)
                .await?;
        }
        Ok(())
    }

    async fn end_sessions(&self, grant: &DueGrant, doubt: SsoDoubt, cause: &str) -> Outcome {
        let Some(orgs) = self.service.store.doubt_grant(grant, doubt).await? else {
            return Ok(());
        };
        let why = if doubt == SsoDoubt::Refused {
            "the identity provider refused them"
        } else {
            "the identity provider gave no answer for too long"
        };
        let email = blank_control(&grant.email);
        tracing::warn!(email, cause, "ended a person's sessions, since {why}");
        for org in orgs {
            let event = AuditContext::new("end-sessions");
            event.by(&org, &grant.email);
            event.target(why);
            self.service
                .audit
                .record(&event, audit::Outcome::SUCCESS)
                .await;
        }
        Ok(())
    }
}

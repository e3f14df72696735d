//! The requests that a deploy code may make, and what the server's refusals mean for a runner.

use std::time::Duration;

use capy_core::wire::{Claim, Credential, DeployKeys, KNOWS_FILES_HEADER, Reason, Refusal};
use capy_core::{DeployCode, OrgId, RecordId, Sealed};
use serde::de::DeserializeOwned;
use ureq::http::{Request, StatusCode};
use zeroize::Zeroizing;

use crate::id_token::IdTokens;
use crate::{Error, Fault, Http, Result, Trust, timeout, with_retries};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// How much of the server's own message goes into an error.
const MAX_MESSAGE_CHARS: usize = 300;

/// The routes of one deploy token.
pub(crate) struct DeployRoutes {
    http: Http,
    id: RecordId,
    org: OrgId,
    outer: Sealed,
    /// Sent with every request, so that the server counts them all as one use of the code.
    attempt: RecordId,
    id_tokens: Option<IdTokens>,
    /// The fault to report when an ID token is missing or refused. At first that is a denial. Once a
    /// token has worked it counts as an outage, so that a watch tries again and does not end.
    bad_token_fault: Fault,
}

enum Reply {
    Body(Vec<u8>),
    /// The server lacks what was asked for, as one of an earlier release lacks a later route.
    NotFound(Error),
}

impl DeployRoutes {
    /// Makes the first request, which spends one use of the code.
    pub(crate) fn unlock(code: &DeployCode) -> Result<(Self, DeployKeys)> {
        let timeout = timeout(DEFAULT_TIMEOUT)?;
        let http = Http::new(&code.server, timeout, Trust::Pinned)?;
        let id_tokens = if code.is_bound {
            Some(IdTokens::new(&code.server, timeout)?)
        } else {
            None
        };
        let mut routes = Self {
            http,
            id: code.record.clone(),
            org: code.org.clone(),
            outer: code.outer.clone(),
            attempt: RecordId::random(),
            id_tokens,
            bad_token_fault: Fault::Denied,
        };
        let keys = routes.keys()?;
        routes.bad_token_fault = Fault::Unreachable;
        Ok((routes, keys))
    }

    pub(crate) fn url(&self) -> &str {
        self.http.url()
    }

    pub(crate) fn org(&self) -> &OrgId {
        &self.org
    }

    /// The code's wrapped key, and the hand-overs since. Asking again spends no further use.
    pub(crate) fn keys(&self) -> Result<DeployKeys> {
        self.json("decrypt")
    }

    pub(crate) fn json<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        serde_json::from_slice(&self.post(route)?).map_err(|_| Error::malformed(self.url()))
    }

    pub(crate) fn post(&self, route: &str) -> Result<Vec<u8>> {
        match self.send(route)? {
            Reply::Body(body) => Ok(body),
            Reply::NotFound(error) => Err(error),
        }
    }

    /// Posts to a route that a server of an earlier release may lack, which is then no error.
    pub(crate) fn post_if_known(&self, route: &str) -> Result<()> {
        match self.send(route)? {
            Reply::Body(_) | Reply::NotFound(_) => Ok(()),
        }
    }

    fn send(&self, route: &str) -> Result<Reply> {
        let is_outage = |outcome: &Result<Reply>| matches!(outcome, Err(error) if error.fault == Fault::Unreachable);
        with_retries(|| self.send_once(route), is_outage)
    }

    fn send_once(&self, route: &str) -> Result<Reply> {
        let claim = Claim {
            org: self.org.clone(),
            outer: self.outer.clone(),
            attempt: self.attempt.clone(),
            id_token: self.id_token()?,
        };
        let claim = Zeroizing::new(serde_json::to_vec(&claim).expect("a claim is plain data"));
        let request = Request::post(format!("{}/deploy/{}/{route}", self.url(), self.id))
            .header("content-type", "application/json")
            .header(KNOWS_FILES_HEADER, "1")
            .body(&claim[..])
            .map_err(|_| {
                Fault::Failed.because("the code's server address is malformed", "mint a new code")
            })?;
        let (parts, body) = self.http.send(&request)?.into_parts();
        if parts.status.is_success() {
            return Ok(Reply::Body(body));
        }
        let refusal: Refusal =
            serde_json::from_slice(&body).map_err(|_| Error::foreign(self.url(), parts.status))?;
        let error = self.explain(&refusal, parts.status);
        if refusal.error == Reason::NotFound {
            return Ok(Reply::NotFound(error));
        }
        Err(error)
    }

    /// This job's ID token, if the code is bound to a pipeline.
    fn id_token(&self) -> Result<Option<Credential>> {
        let Some(id_tokens) = &self.id_tokens else {
            return Ok(None);
        };
        match id_tokens.current() {
            Ok(token) => Ok(Some(token)),
            Err(outage) if outage.fault == Fault::Unreachable => Err(outage),
            Err(error) => Err(Error {
                fault: self.bad_token_fault,
                ..error
            }),
        }
    }

    fn explain(&self, refusal: &Refusal, status: StatusCode) -> Error {
        let message: String = refusal.message.chars().take(MAX_MESSAGE_CHARS).collect();
        let cause = format!("{} refused: {message}", self.url());
        if refusal.error == Reason::NotFound {
            return Fault::Failed
                .because(cause, "check that the server is of this release or later");
        }
        if refusal.error == Reason::BadIdToken {
            return self.bad_token_fault.because(
                cause,
                "get the token in this job, with the server's URL as its audience; `cargo capy deploy list` shows the issuer and the claims that the code takes",
            );
        }
        match status.as_u16() {
            401 | 403 => Fault::Denied.because(
                cause,
                "an admin mints a new code with `cargo capy deploy --env NAME`",
            ),
            408 | 429 | 500.. => {
                Fault::Unreachable.because(cause, "try again, and check the server's log")
            }
            _ => Fault::Failed.because(
                cause,
                "check that this program and the server are of the same release",
            ),
        }
    }
}

//! Takes the caller from a request, and turns away those who plainly lack the route's right.
//!
//! That is only a screen, which keeps strangers from holding an org's lock or sending large bodies.
//! A body can take minutes to arrive, so a handler gets nothing here but what the gate checks anew.

use axum::extract::FromRequestParts;
use axum::http::header::{AUTHORIZATION, CONTENT_LENGTH, HeaderName};
use axum::http::request::Parts;
use capy_core::OrgId;
use capy_core::wire::{
    Credential, KNOWS_FILES_HEADER, KNOWS_GUARDS_HEADER, PROOF_HEADER, Reason, TICKET_HEADER,
};
use capy_core::{Revision, Snippet};
use serde::Deserialize;

use super::Service;
use super::error::{ApiError, ApiResult};
use super::extract::Path;
use crate::audit::AuditContext;
use crate::model::caller::{Caller, Right, Visitor};
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::DomainError;
use crate::model::limits::MAX_ANONYMOUS_BYTES;
use crate::model::member::User;
use crate::model::member::Warrant;

/// A caller who has not been screened, so that an unlock takes one query. A request whose body may
/// be larger than a stranger is allowed to send is screened all the same.
pub(crate) struct Unscreened(pub(crate) Caller<Visitor>);

fn header(parts: &Parts, name: HeaderName) -> Option<&str> {
    parts.headers.get(name)?.to_str().ok()
}

fn session(parts: &Parts) -> ApiResult<CredentialHash> {
    let token = header(parts, AUTHORIZATION)
        .and_then(|value| value.strip_prefix("Bearer "))
        .ok_or(DomainError::NoSession(None))?;
    Ok(CredentialHash::of_token(token))
}

fn warrant(parts: &Parts) -> Warrant {
    let hash_of = |name| {
        let secret = header(parts, HeaderName::from_static(name))?;
        Some(Credential::new(secret.to_owned()).hash())
    };
    Warrant {
        ticket: hash_of(TICKET_HEADER),
        proof: hash_of(PROOF_HEADER),
    }
}

async fn org_in_path(parts: &mut Parts, service: &Service) -> ApiResult<OrgId> {
    #[derive(Deserialize)]
    struct InOrg {
        org: OrgId,
    }
    let Path(InOrg { org }) = Path::from_request_parts(parts, service).await?;
    Ok(org)
}

fn has_small_body(parts: &Parts) -> bool {
    header(parts, CONTENT_LENGTH)
        .and_then(|value| value.parse::<usize>().ok())
        .is_some_and(|length| length <= MAX_ANONYMOUS_BYTES)
}

/// The caller of a route that is outside any org.
impl FromRequestParts<Service> for User {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, service: &Service) -> ApiResult<Self> {
        let user = service.store.standing(session(parts)?, None).await?.user;
        user.require_live()?;
        Ok(user)
    }
}

impl<R: Right> FromRequestParts<Service> for Caller<R> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, service: &Service) -> ApiResult<Self> {
        let session = session(parts)?;
        let org = org_in_path(parts, service).await;
        let standing = service
            .store
            .standing(session.clone(), org.as_ref().ok())
            .await?;
        // A malformed path is reported only once the session is known to exist.
        let org = org?;
        let audit = AuditContext::from_request_parts(parts, service).await?;
        audit.by(&org, &standing.user.email);
        // The right is thrown away, since it may be lost before the handler reaches the gate.
        R::of(standing, &org)?;
        Ok(Self::new(session, org).showing(warrant(parts)))
    }
}

impl FromRequestParts<Service> for Unscreened {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, service: &Service) -> ApiResult<Self> {
        if has_small_body(parts)
            && let Ok(org) = org_in_path(parts, service).await
        {
            return Ok(Self(Caller::new(session(parts)?, org)));
        }
        Box::pin(Caller::from_request_parts(parts, service))
            .await
            .map(Self)
    }
}

/// Whether the client is of a release that knows of guards.
pub(crate) struct KnowsGuards(bool);

impl KnowsGuards {
    /// An earlier client would take a guarded head for a damaged one, and advise a repair.
    pub(crate) fn require_for(&self, heads: &[Revision]) -> ApiResult<()> {
        if !self.0 && heads.iter().any(|head| head.guarded) {
            return Err(ApiError::new(
                Reason::Upgrade,
                "an environment here is guarded, which this release does not know; upgrade cargo-capy",
            ));
        }
        Ok(())
    }
}

impl FromRequestParts<Service> for KnowsGuards {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &Service) -> ApiResult<Self> {
        Ok(Self(parts.headers.contains_key(KNOWS_GUARDS_HEADER)))
    }
}

/// Whether the runner is of a release that knows of variables that are files.
pub(crate) struct KnowsFiles(bool);

impl KnowsFiles {
    /// An earlier runner would say that a blob with a file was altered.
    pub(crate) fn require_for(&self, blob: &str) -> ApiResult<()> {
        if !self.0 && Snippet::is_file_in_blob(blob) {
            return Err(ApiError::new(
                Reason::Upgrade,
                "this environment holds a file, which this release does not know; upgrade cargo-capy and capy-runtime",
            ));
        }
        Ok(())
    }
}

impl FromRequestParts<Service> for KnowsFiles {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &Service) -> ApiResult<Self> {
        Ok(Self(parts.headers.contains_key(KNOWS_FILES_HEADER)))
    }
}

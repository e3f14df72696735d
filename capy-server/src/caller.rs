//! Who is calling. A handler that takes one of these types cannot run for anyone else.

use axum::extract::FromRequestParts;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use capy_core::wire::Reason;
use capy_core::{Email, OrgId, UserId};
use serde::Deserialize;

use crate::Service;
use crate::credential::CredentialHash;
use crate::extract::Path;
use crate::refusal::{Refused, Reply};

/// Someone with a live session.
pub(crate) struct User {
    pub(crate) id: UserId,
    pub(crate) email: Email,
    pub(crate) session: CredentialHash,
    pub(crate) session_expires: i64,
}

/// A member of the org that the path names.
pub(crate) struct Member {
    pub(crate) user: User,
    pub(crate) org: OrgId,
}

impl FromRequestParts<Service> for User {
    type Rejection = Refused;

    async fn from_request_parts(parts: &mut Parts, service: &Service) -> Reply<Self> {
        let no_session = || Refused(Reason::NoSession, "the session is missing, expired or ended");
        let header = parts.headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok());
        let token =
            header.and_then(|header| header.strip_prefix("Bearer ")).ok_or_else(no_session)?;
        service.store.session_user(CredentialHash::of_token(token)).await?.ok_or_else(no_session)
    }
}

impl FromRequestParts<Service> for Member {
    type Rejection = Refused;

    async fn from_request_parts(parts: &mut Parts, service: &Service) -> Reply<Self> {
        #[derive(Deserialize)]
        struct InOrg {
            org: OrgId,
        }
        let user = User::from_request_parts(parts, service).await?;
        let Path(InOrg { org }) = Path::from_request_parts(parts, service).await?;
        // One answer whether or not the org exists.
        match service.store.role(&org, &user.id).await? {
            Some(_) => Ok(Self { user, org }),
            None => Err(Refused(Reason::Forbidden, "you are not a member of this org")),
        }
    }
}

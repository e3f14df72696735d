//! Who is calling. A handler that takes one of these types cannot run for anyone else.

use axum::extract::FromRequestParts;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use capy_core::wire::{Grant, Reason, Role};
use capy_core::{Email, MachineId, OrgId, RecordId, UserId};
use serde::Deserialize;

use crate::Service;
use crate::audit::AuditContext;
use crate::clock::{FRESH_LOGIN_SECONDS, now};
use crate::credential::CredentialHash;
use crate::extract::Path;
use crate::refusal::{ApiError, ApiResult, require};

pub(crate) const NO_SESSION: ApiError =
    ApiError(Reason::NoSession, "the session is missing, expired or ended");
const NOT_A_MEMBER: ApiError = ApiError(Reason::Forbidden, "you are not a member of this org");
const CUT_OFF: ApiError = ApiError(
    Reason::Forbidden,
    "you were removed from this org, this device was revoked, or the org has a new phrase",
);

/// Someone with a live session.
pub(crate) struct User {
    pub(crate) id: UserId,
    pub(crate) email: Email,
    pub(crate) machine: MachineId,
    pub(crate) session: CredentialHash,
    pub(crate) session_created: i64,
    pub(crate) session_expires: i64,
    pub(crate) audit: AuditContext,
}

/// Someone with a session, at the org that the path names, who may be an invitee or a stranger.
pub(crate) struct Visitor {
    user: User,
    pub(crate) org: OrgId,
    access: OrgAccess,
}

/// What a session is in one org.
pub(crate) struct OrgAccess {
    pub(crate) grant: Option<Grant>,
    /// Whether the session has ended for this org.
    pub(crate) is_barred: bool,
    /// The live device on the session's machine.
    pub(crate) device: Option<RecordId>,
}

/// A member of that org.
pub(crate) struct Member {
    pub(crate) user: User,
    pub(crate) org: OrgId,
    pub(crate) grant: Grant,
}

/// A member who is not read-only.
pub(crate) struct Writer(pub(crate) Member);
/// An admin or an owner.
pub(crate) struct Admin(pub(crate) Member);
pub(crate) struct Owner(pub(crate) Member);

/// The owner of the token, whether or not the session still lives, and how they stand in `org`.
async fn identify(
    parts: &Parts,
    service: &Service,
    org: Option<&OrgId>,
) -> ApiResult<(User, OrgAccess)> {
    let header = parts.headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok());
    let token = header.and_then(|header| header.strip_prefix("Bearer ")).ok_or(NO_SESSION)?;
    let audit = parts
        .extensions
        .get::<AuditContext>()
        .ok_or(ApiError(Reason::Internal, "this route is not audited"))?;
    service
        .store
        .session_user(CredentialHash::of_token(token), org, audit.clone())
        .await?
        .ok_or(NO_SESSION)
}

impl User {
    fn is_live(&self) -> bool {
        self.session_expires > now()
    }

    pub(crate) fn require_fresh_login(&self) -> ApiResult<()> {
        match now() - self.session_created <= FRESH_LOGIN_SECONDS {
            true => Ok(()),
            false => {
                Err(ApiError(Reason::StaleLogin, "this needs a login from the last 15 minutes"))
            }
        }
    }
}

impl Visitor {
    pub(crate) fn audit(&self) -> &AuditContext {
        &self.user.audit
    }

    pub(crate) fn is_on_device(&self, id: &RecordId) -> bool {
        self.access.device.as_ref() == Some(id)
    }

    /// A stranger gets one answer whether or not the org exists.
    pub(crate) fn member(self) -> ApiResult<Member> {
        match self.access.grant {
            _ if self.access.is_barred => Err(CUT_OFF),
            Some(grant) => Ok(Member { user: self.user, org: self.org, grant }),
            None => Err(NOT_A_MEMBER),
        }
    }

    /// A session from before a kick does not come back with a new invite.
    pub(crate) fn invitee(self) -> ApiResult<(User, OrgId)> {
        if self.access.is_barred { Err(NO_SESSION) } else { Ok((self.user, self.org)) }
    }
}

impl Member {
    pub(crate) fn require_role(&self, role: Role) -> ApiResult<()> {
        let message = if role == Role::Owner {
            "only an owner may do this"
        } else {
            "only an admin may do this"
        };
        require(self.grant.role >= role, message)
    }

    /// For giving a grant, and for taking one away.
    pub(crate) fn require_to_hold(&self, grant: &Grant) -> ApiResult<()> {
        self.require_role(Role::Admin)?;
        require(self.grant.covers(grant), "nobody may give or take more than they hold")
    }
}

impl FromRequestParts<Service> for User {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, service: &Service) -> ApiResult<Self> {
        Some(identify(parts, service, None).await?.0).filter(Self::is_live).ok_or(NO_SESSION)
    }
}

impl FromRequestParts<Service> for Visitor {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, service: &Service) -> ApiResult<Self> {
        #[derive(Deserialize)]
        struct InOrg {
            org: OrgId,
        }
        let path =
            Path::<InOrg>::from_request_parts(parts, service).await.map(|Path(path)| path.org);
        let (user, access) = identify(parts, service, path.as_ref().ok()).await?;
        let org = path?;
        user.audit.by(&org, &user.email);
        // A barred session can do nothing, and is let through only to be told why.
        if access.is_barred || user.is_live() {
            Ok(Self { user, org, access })
        } else {
            Err(NO_SESSION)
        }
    }
}

macro_rules! member_extractor {
    ($type:ty, $member:ident => $checked:expr) => {
        impl FromRequestParts<Service> for $type {
            type Rejection = ApiError;

            async fn from_request_parts(parts: &mut Parts, service: &Service) -> ApiResult<Self> {
                let $member = Visitor::from_request_parts(parts, service).await?.member()?;
                $checked
            }
        }
    };
}

member_extractor!(Member, member => Ok(member));
member_extractor!(Writer, member => require(!member.grant.read_only, "your access is read-only").map(|()| Self(member)));
member_extractor!(Admin, member => member.require_role(Role::Admin).map(|()| Self(member)));
member_extractor!(Owner, member => member.require_role(Role::Owner).map(|()| Self(member)));

//! Who is calling. A handler that takes one of these types cannot run for anyone else.

use axum::extract::FromRequestParts;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use capy_core::wire::{Reason, Role};
use capy_core::{OrgId, RecordId};
use serde::Deserialize;

use super::Service;
use super::error::{ApiError, ApiResult};
use super::extract::Path;
use crate::audit::AuditContext;
use crate::model::credential_hash::CredentialHash;
use crate::model::domain_error::{DomainError, ensure};
use crate::model::member::{Member, OrgAccess, User};

const NO_SESSION: ApiError =
    ApiError(Reason::NoSession, "the session is missing, expired or ended");
const NOT_A_MEMBER: ApiError = ApiError(Reason::Forbidden, "you are not a member of this org");
const CUT_OFF: ApiError = ApiError(
    Reason::Forbidden,
    "you were removed from this org, this device was revoked, or the org has a new phrase",
);

/// Someone with a session, at the org that the path names, who may be an invitee or a stranger.
pub(crate) struct Visitor {
    user: User,
    pub(crate) org: OrgId,
    access: OrgAccess,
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
    service.store.session_user(CredentialHash::of_token(token), org).await?.ok_or(NO_SESSION)
}

impl Visitor {
    pub(crate) fn is_on_device(&self, id: &RecordId) -> bool {
        self.access.device.as_ref() == Some(id)
    }

    pub(crate) fn wrap_key(&self) -> &str {
        &self.access.wrap_key
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.access.is_behind
    }

    pub(crate) fn may_find_leases(&self) -> bool {
        self.access.has_leases
    }

    /// The same caller, as the database has them now.
    pub(crate) async fn anew(&self, service: &Service) -> ApiResult<Self> {
        let found = service.store.session_user(self.user.session.clone(), Some(&self.org)).await?;
        let (user, access) = found.ok_or(NO_SESSION)?;
        Self::admit(user, self.org.clone(), access)
    }

    /// A barred session can do nothing, and is let through only to be told why.
    fn admit(user: User, org: OrgId, access: OrgAccess) -> ApiResult<Self> {
        if access.is_barred || user.is_live() {
            Ok(Self { user, org, access })
        } else {
            Err(NO_SESSION)
        }
    }

    /// A member whose machine is still one of their devices.
    pub(crate) fn member_with_key(self) -> ApiResult<Member> {
        let has_key = self.access.device.is_some();
        self.member().and_then(|member| if has_key { Ok(member) } else { Err(CUT_OFF) })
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
        AuditContext::from_request_parts(parts, service).await?.by(&org, &user.email);
        Self::admit(user, org, access)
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
member_extractor!(Writer, member => Ok(ensure(!member.grant.read_only, DomainError::ReadOnly).map(|()| Self(member))?));
member_extractor!(Admin, member => Ok(member.require_role(Role::Admin).map(|()| Self(member))?));
member_extractor!(Owner, member => Ok(member.require_role(Role::Owner).map(|()| Self(member))?));

#[cfg(test)]
mod tests {
    use capy_core::wire::Grant;
    use capy_core::{MachineId, UserId};

    use super::*;

    #[test]
    fn barred_session_stays_out_though_its_user_is_a_member_again() {
        for is_barred in [false, true] {
            let user = User {
                id: UserId::random(),
                email: "me@example.com".parse().unwrap(),
                machine: MachineId::random(),
                session: CredentialHash::of_token(""),
                session_created: 0,
                session_expires: i64::MAX,
            };
            let access = OrgAccess {
                grant: Some(Grant::OWNER),
                is_barred,
                device: None,
                is_behind: false,
                has_leases: false,
                wrap_key: String::new(),
            };
            assert_eq!(Visitor { user, org: OrgId::random(), access }.member().is_err(), is_barred);
        }
    }
}

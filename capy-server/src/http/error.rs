//! Every way that a request can fail, with its status. No message repeats what was sent.

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use capy_core::wire::{Reason, Refusal};

use crate::auth::pipeline::TokenFlaw;
use crate::auth::sso::SsoError;
use crate::model::clock::LOGIN_CODE_SECONDS;
use crate::model::domain_error::{DbErrorKind, DomainError};
use crate::store::DbError;

pub(crate) type ApiResult<T> = Result<T, ApiError>;

/// The reason and the message that a caller gets. The audit log stores the same message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ApiError(pub(crate) Reason, pub(crate) &'static str);

pub(crate) const BEHIND_ON_AUDIT: ApiError =
    ApiError(Reason::Unavailable, "the audit log cannot be written");

/// Refuses with 403 unless `allowed`.
pub(crate) fn require(allowed: bool, message: &'static str) -> ApiResult<()> {
    if allowed { Ok(()) } else { Err(ApiError(Reason::Forbidden, message)) }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = match self.0 {
            Reason::BadRequest | Reason::SsoPending | Reason::SsoSlowDown => {
                StatusCode::BAD_REQUEST
            }
            Reason::NoSession | Reason::BadCode => StatusCode::UNAUTHORIZED,
            Reason::Forbidden
            | Reason::StaleLogin
            | Reason::InviteExpired
            | Reason::InviteUsed
            | Reason::InviteEnded
            | Reason::DeployExpired
            | Reason::DeployUsedUp
            | Reason::DeployEnded
            | Reason::BadIdToken
            | Reason::SsoDenied
            | Reason::WrongAddress
            | Reason::WrongServer => StatusCode::FORBIDDEN,
            Reason::TimedOut => StatusCode::REQUEST_TIMEOUT,
            Reason::SsoFailed => StatusCode::BAD_GATEWAY,
            Reason::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Reason::TooMany | Reason::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            Reason::NotFound | Reason::NoMail | Reason::NoSso => StatusCode::NOT_FOUND,
            Reason::OrgExists
            | Reason::LastOwner
            | Reason::StaleParent
            | Reason::StaleKey
            | Reason::HandOver
            | Reason::Moved
            | Reason::MissingBlob => StatusCode::CONFLICT,
            Reason::TooLarge | Reason::OverQuota => StatusCode::PAYLOAD_TOO_LARGE,
            Reason::StorageFull => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let retry_after = match self.0 {
            Reason::Unavailable => Some([(RETRY_AFTER, 1)]),
            Reason::TooMany => Some([(RETRY_AFTER, LOGIN_CODE_SECONDS)]),
            _ => None,
        };
        // The extension is for the audit log.
        (
            status,
            retry_after,
            Extension(self),
            Json(Refusal { error: self.0, message: self.1.into() }),
        )
            .into_response()
    }
}

impl From<DomainError> for ApiError {
    #[rustfmt::skip]
    fn from(error: DomainError) -> Self {
        use DomainError as E;
        match error {
            E::NeedsOwner => Self(Reason::Forbidden, "only an owner may do this"),
            E::NeedsAdmin => Self(Reason::Forbidden, "only an admin may do this"),
            E::BeyondOwnGrant => Self(Reason::Forbidden, "nobody may give or take more than they hold"),
            E::StaleLogin => Self(Reason::StaleLogin, "this needs a login from the last 15 minutes"),
            E::GrantChanged => Self(Reason::Forbidden, "your rights have just changed"),
            E::ReadOnly => Self(Reason::Forbidden, "your access is read-only"),

            E::TooManyOrgs => Self(Reason::OverQuota, "you are in 1,000 orgs, which is the limit; leave one"),
            E::ScopeTooLarge => Self(Reason::OverQuota, "a grant names at most 1,000 environments"),
            E::NoSuchMember => Self(Reason::NotFound, "that address is not a member"),
            E::NoSuchMemberOrInvitee => Self(Reason::NotFound, "that address is neither a member nor invited"),
            E::LastOwner => Self(Reason::LastOwner, "the last owner cannot leave or step down"),
            E::OwnerLacksKeys => Self(Reason::Forbidden, "an owner must already hold all the keys"),
            E::WrongPhrase => Self(Reason::StaleKey, "this key is from another phrase than the org's"),
            E::OrgMoved => Self(Reason::Moved, "this org has moved to another server, and takes no more pushes here"),

            E::NoSuchDevice => Self(Reason::NotFound, "there is no such device"),
            E::NotOnOwnDevice => Self(Reason::Forbidden, "this machine is not a device of yours"),
            E::RotationWithoutNewPhrase => Self(Reason::BadRequest, "a rotation takes a new phrase, and revisions made with it"),
            E::RotationWithoutNewKey => Self(Reason::BadRequest, "a rotation takes the next key of a live environment"),
            E::RotationOvertaken => Self(Reason::Forbidden, "this device was revoked, or another rotation came first"),

            E::InviteChangesRole => Self(Reason::Forbidden, "that person is a member with another role or write access; change those with `members set`, or invite them as they are"),
            E::TooManyInvites => Self(Reason::OverQuota, "you have 10,000 unused invites, which is the limit; withdraw some with `kick`"),
            E::InviteEnded => Self(Reason::InviteEnded, "this invite was withdrawn, or the org has a new phrase or its environment a new key"),
            E::InviteForAnotherAddress => Self(Reason::WrongAddress, "this invite is for another address than the one you are logged in with"),
            E::InviteUsed => Self(Reason::InviteUsed, "this invite has already been used"),
            E::InviteExpired => Self(Reason::InviteExpired, "this invite has expired"),
            E::InviteNotRedeemed => Self(Reason::Forbidden, "this machine has not redeemed that invite"),

            E::NoSuchEnvironment => Self(Reason::NotFound, "there is no such environment"),
            E::NotPresentKey => Self(Reason::StaleKey, "this is not the environment's present key"),
            E::TooManyDeploys => Self(Reason::OverQuota, "this org has 10,000 deploy codes, which is the limit; revoke some"),
            E::NoSuchDeploy => Self(Reason::NotFound, "there is no such deploy token"),
            E::NotDeployManager => Self(Reason::Forbidden, "only its maker or an admin of its environment may do this"),
            E::DeployEnded => Self(Reason::DeployEnded, "this deploy code was revoked: by an admin, by its maker's removal, or by a new key for its environment"),
            E::DeployExpired => Self(Reason::DeployExpired, "this deploy code has expired"),
            E::DeployUsedUp => Self(Reason::DeployUsedUp, "this deploy code is used up"),
            E::AttemptNotCounted => Self(Reason::Forbidden, "this attempt has not decrypted the code"),

            E::OrgStorageFull => Self(Reason::OverQuota, "this org has used all its storage; the operator can raise --org-storage"),
            E::NewKeyNeedsWholeOrg => Self(Reason::Forbidden, "a new key takes access to the whole org"),
            E::StaleParent => Self(Reason::StaleParent, "the parent is not this environment's head"),
            E::BadSeq => Self(Reason::BadRequest, "seq must be above the parent's, by at most a million"),
            E::SealTooLarge => Self(Reason::TooLarge, "a seal is at most 8 KiB"),
            E::RetiredKey => Self(Reason::StaleKey, "this revision was made with a retired key"),
            E::MissingBlob => Self(Reason::MissingBlob, "upload the blob first"),

            E::MissingWrapKey => Self(Reason::Unavailable, "this replica has not been given the newest wrap key"),
            E::Database(DbErrorKind::DiskFull) => Self(Reason::StorageFull, "the server's disk is full"),
            E::Database(DbErrorKind::Transient) => Self(Reason::Unavailable, "the server's database does not answer; a change may or may not have been stored"),
            E::Database(DbErrorKind::Other) => Self(Reason::Internal, "the server's database failed"),
        }
    }
}

impl From<DbError> for ApiError {
    fn from(error: DbError) -> Self {
        DomainError::from(error).into()
    }
}

impl From<TokenFlaw> for ApiError {
    #[rustfmt::skip]
    fn from(flaw: TokenFlaw) -> Self {
        use TokenFlaw as F;
        Self(if flaw == F::NoKeys { Reason::Unavailable } else { Reason::BadIdToken }, match flaw {
            F::Missing => "this deploy code works only with its pipeline's ID token, and none came",
            F::Malformed => "the ID token is malformed",
            F::Unsigned => "the ID token is not signed",
            F::Forged => "the ID token is not signed with a key of its issuer",
            F::OtherIssuer => "the ID token is from another issuer than this deploy code is bound to",
            F::OtherAudience => "the ID token is for another audience than this server",
            F::Expired => "the ID token has expired",
            F::Early => "the ID token is not valid yet; check the server's clock",
            F::OtherPipeline => "the ID token is of another repository or job: it lacks a claim that this deploy code is bound to",
            F::Unlisted => "the server's operator has not listed this issuer in --pipeline-issuers",
            F::NoKeys => "the keys of the ID token's issuer cannot be fetched; the server's log says why",
        })
    }
}

/// A refusal of single sign-on, which may add the provider's own words.
pub(crate) struct SsoRefusal(ApiError, Option<String>);

impl From<ApiError> for SsoRefusal {
    fn from(error: ApiError) -> Self {
        Self(error, None)
    }
}

impl From<SsoError> for SsoRefusal {
    fn from(error: SsoError) -> Self {
        let (reason, message, words) = match error {
            SsoError::Pending => (Reason::SsoPending, "the login is not confirmed yet", None),
            SsoError::SlowDown => (Reason::SsoSlowDown, "ask less often", None),
            SsoError::Denied(why, words) => (Reason::SsoDenied, why, words),
            SsoError::Failed(words) => (
                Reason::SsoFailed,
                "single sign-on failed at the provider; the server's log says why",
                words,
            ),
        };
        Self(ApiError(reason, message), words)
    }
}

impl IntoResponse for SsoRefusal {
    fn into_response(self) -> Response {
        let Self(error, Some(words)) = self else { return self.0.into_response() };
        let message = format!("{} (the provider said: {words})", error.1);
        let (parts, _) = error.into_response().into_parts();
        (parts, Json(Refusal { error: error.0, message })).into_response()
    }
}

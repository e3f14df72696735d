//! Every way that a request can fail, with its status. No message repeats what was sent.

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use capy_core::wire::{Cutoff, Reason, Refusal};

use crate::auth::pipeline::TokenFlaw;
use crate::auth::sso::SsoError;
use crate::model::clock::LOGIN_CODE_SECONDS;
use crate::model::domain_error::Unfit;
use crate::model::domain_error::{DbErrorKind, DomainError};
use crate::store::DbError;

pub(crate) type ApiResult<T> = Result<T, ApiError>;

/// What a caller is told. The audit log stores the same message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ApiError {
    reason: Reason,
    pub(crate) message: &'static str,
    cause: Option<Cutoff>,
}

impl ApiError {
    pub(crate) const fn new(reason: Reason, message: &'static str) -> Self {
        Self {
            reason,
            message,
            cause: None,
        }
    }

    /// The refusal of a credential that once worked. Released clients decide by `reason` whether to
    /// drop their leases, so `cause` changes only the words and its own field.
    fn cut_off(reason: Reason, cause: Cutoff) -> Self {
        let message = match cause {
            Cutoff::SessionEnded => "the session has expired or ended",
            Cutoff::DeviceRevoked => "this device was revoked",
            Cutoff::Removed => "you were removed from this org",
            Cutoff::Lapsed => "your access to this org has reached its end date",
            Cutoff::ScopeChanged => "your environments were changed, which ended this key",
            Cutoff::NewPhrase => "the org has a new phrase, which was not handed to this machine",
            Cutoff::Unknown => {
                "you were removed from this org, this device was revoked, or the org has a new phrase"
            }
        };
        Self {
            reason,
            message,
            cause: Some(cause).filter(|cause| *cause != Cutoff::Unknown),
        }
    }

    fn refusal(self, message: String) -> Json<Refusal> {
        Json(Refusal {
            error: self.reason,
            message,
            cause: self.cause,
        })
    }
}

pub(crate) const BEHIND_ON_AUDIT: ApiError =
    ApiError::new(Reason::Unavailable, "the audit log cannot be written");

/// Refuses with 403 unless `allowed`.
pub(crate) fn require(allowed: bool, message: &'static str) -> ApiResult<()> {
    if allowed {
        Ok(())
    } else {
        Err(ApiError::new(Reason::Forbidden, message))
    }
}

/// How soon a client may try again after a 503.
const UNAVAILABLE_SECONDS: i64 = 1;

/// The status for a reason, and the seconds for `Retry-After` if they are fixed.
fn status_and_wait(reason: Reason) -> (StatusCode, Option<i64>) {
    match reason {
        Reason::BadRequest | Reason::SsoPending | Reason::SsoSlowDown => {
            (StatusCode::BAD_REQUEST, None)
        }
        Reason::NoSession | Reason::BadCode => (StatusCode::UNAUTHORIZED, None),
        Reason::Forbidden
        | Reason::StaleLogin
        | Reason::InviteExpired
        | Reason::InviteUsed
        | Reason::InviteEnded
        | Reason::DeployExpired
        | Reason::DeployUsedUp
        | Reason::DeployEnded
        | Reason::BadIdToken
        | Reason::NeedsApproval
        | Reason::WrongProof
        | Reason::NeedsPasskey
        | Reason::SsoDenied
        | Reason::WrongAddress
        | Reason::WrongServer => (StatusCode::FORBIDDEN, None),
        Reason::NotFound | Reason::NoMail | Reason::NoSso | Reason::NoApprovals => {
            (StatusCode::NOT_FOUND, None)
        }
        Reason::TimedOut => (StatusCode::REQUEST_TIMEOUT, None),
        Reason::OrgExists
        | Reason::LastOwner
        | Reason::StaleParent
        | Reason::StaleKey
        | Reason::HandOver
        | Reason::Moved
        | Reason::Upgrade
        | Reason::MissingBlob => (StatusCode::CONFLICT, None),
        Reason::TooLarge | Reason::OverQuota => (StatusCode::PAYLOAD_TOO_LARGE, None),
        Reason::TooMany => (StatusCode::TOO_MANY_REQUESTS, Some(LOGIN_CODE_SECONDS)),
        // The rate limiter adds its own `Retry-After`.
        Reason::RateLimited => (StatusCode::TOO_MANY_REQUESTS, None),
        Reason::Internal | Reason::Unknown => (StatusCode::INTERNAL_SERVER_ERROR, None),
        Reason::SsoFailed => (StatusCode::BAD_GATEWAY, None),
        Reason::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, Some(UNAVAILABLE_SECONDS)),
        Reason::StorageFull => (StatusCode::INSUFFICIENT_STORAGE, None),
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, wait) = status_and_wait(self.reason);
        let retry_after = wait.map(|seconds| [(RETRY_AFTER, seconds)]);
        let body = self.refusal(self.message.into());
        // The audit middleware reads the refusal from the extension.
        (status, retry_after, Extension(self), body).into_response()
    }
}

impl From<DomainError> for ApiError {
    #[rustfmt::skip]
    fn from(error: DomainError) -> Self {
        use DomainError as E;
        match error {
            E::NoSession(None) => Self::new(Reason::NoSession, "the session is missing, expired or ended"),
            E::NoSession(Some(cause)) => Self::cut_off(Reason::NoSession, cause),
            E::CutOff(cause) => Self::cut_off(Reason::Forbidden, cause),
            E::NotAMember => Self::new(Reason::Forbidden, "you are not a member of this org"),
            E::NotALiveDevice => Self::new(Reason::Forbidden, "this key does not belong to a live device of yours on this machine"),

            E::OutOfScope => Self::new(Reason::Forbidden, "your access does not include this environment"),
            E::NeedsOwner => Self::new(Reason::Forbidden, "only an owner may do this"),
            E::NeedsAdmin => Self::new(Reason::Forbidden, "only an admin may do this"),
            E::BeyondOwnGrant => Self::new(Reason::Forbidden, "nobody may give or take more than they hold"),
            E::StaleLogin => Self::new(Reason::StaleLogin, "this needs a login from the last 15 minutes"),
            E::ReadOnly => Self::new(Reason::Forbidden, "your access is read-only"),

            E::OrgExists => Self::new(Reason::OrgExists, "an org with this id exists"),
            E::TooManyOrgs => Self::new(Reason::OverQuota, "you are in 1,000 orgs, which is the limit; leave one"),
            E::ScopeTooLarge => Self::new(Reason::OverQuota, "a grant names at most 1,000 environments"),
            E::NoSuchMember => Self::new(Reason::NotFound, "that address is not a member"),
            E::NoSuchMemberOrInvitee => Self::new(Reason::NotFound, "that address is neither a member nor invited"),
            E::LastOwner => Self::new(Reason::LastOwner, "the last owner cannot leave or step down"),
            E::OwnerLacksKeys => Self::new(Reason::Forbidden, "an owner must already hold all the keys"),
            E::LimitedOwner => Self::new(Reason::BadRequest, "an owner cannot be read-only or limited to some environments"),
            E::LeaverKeepsDeploys => Self::new(Reason::Forbidden, "whoever leaves cannot keep the deploy codes that they minted"),
            E::WrongPhrase => Self::new(Reason::StaleKey, "this key is from another phrase than the org's"),
            E::OrgMoved => Self::new(Reason::Moved, "this org has moved to another server, and takes no more pushes here"),

            E::BadEndDate => Self::new(Reason::BadRequest, "an end date must be in the future by the server's clock, and before the year 10000"),
            E::DatedOwner => Self::new(Reason::Forbidden, "an owner cannot have an end date; change the role with `members set --role`, or drop the date with `--until never`"),
            E::OwnEndDate => Self::new(Reason::Forbidden, "nobody may change their own end date"),
            E::DatedAdminSetsDate => Self::new(Reason::Forbidden, "only an admin who has no end date may change one"),
            E::BeyondOwnEndDate => Self::new(Reason::Forbidden, "your access has an end date, so you may give or keep nothing that would last beyond it"),
            E::InviteChangesEndDate => Self::new(Reason::Forbidden, "that person is a member, and an invite cannot change their end date; use `members set --until`"),
            E::OutlastsInvite => Self::new(Reason::InviteEnded, "this invite gives environments only until a date, and your membership lasts beyond that"),

            E::NoSuchDevice => Self::new(Reason::NotFound, "there is no such device"),
            E::NotOnOwnDevice => Self::new(Reason::Forbidden, "this machine is not a device of yours"),
            E::RotationWithoutNewPhrase => Self::new(Reason::BadRequest, "a rotation takes a new phrase, and revisions made with it"),
            E::RotationWithoutNewKey => Self::new(Reason::BadRequest, "a rotation takes the next key of a live environment"),
            E::RotationOvertaken => Self::new(Reason::Forbidden, "this device was revoked, or another rotation came first"),

            E::InviteChangesRole => Self::new(Reason::Forbidden, "that person is a member with another role or write access; change those with `members set`, or invite them as they are"),
            E::InviteMakesOwner => Self::new(Reason::Forbidden, "an invite cannot make an owner"),
            E::BadInviteLifetime => Self::new(Reason::BadRequest, "an invite lasts from a second to 30 days"),
            E::TooManyInvites => Self::new(Reason::OverQuota, "you have 10,000 unused invites, which is the limit; withdraw some with `kick`"),
            E::InviteEnded => Self::new(Reason::InviteEnded, "this invite was withdrawn, or the org has a new phrase or its environment a new key"),
            E::InviteForAnotherAddress => Self::new(Reason::WrongAddress, "this invite is for another address than the one you are logged in with"),
            E::InviteUsed => Self::new(Reason::InviteUsed, "this invite has already been used"),
            E::InviteExpired => Self::new(Reason::InviteExpired, "this invite has expired"),
            E::InviteNotRedeemed => Self::new(Reason::Forbidden, "this machine has not redeemed that invite"),

            E::NoSuchEnvironment => Self::new(Reason::NotFound, "there is no such environment"),
            E::NotPresentKey => Self::new(Reason::StaleKey, "this is not the environment's present key"),
            E::TooManyDeploys => Self::new(Reason::OverQuota, "this org has 10,000 deploy codes, which is the limit; revoke some"),
            E::NoSuchDeploy => Self::new(Reason::NotFound, "there is no such deploy token"),
            E::NotDeployManager => Self::new(Reason::Forbidden, "only its maker or an admin of its environment may do this"),
            E::DeployEnded => Self::new(Reason::DeployEnded, "this deploy code was revoked: by an admin, by its maker's removal, or by a new key for its environment"),
            E::DeployExpired => Self::new(Reason::DeployExpired, "this deploy code has expired"),
            E::DeployUsedUp => Self::new(Reason::DeployUsedUp, "this deploy code is used up"),
            E::AttemptNotCounted => Self::new(Reason::Forbidden, "this attempt has not decrypted the code"),

            E::NeedsApproval => Self::new(Reason::NeedsApproval, "a guard lets this happen only once for each approval, within an hour; upgrade cargo-capy if it asked for none"),
            E::NeedsProof => Self::new(Reason::NeedsApproval, "a guard lets this happen only with the recovery phrase; upgrade cargo-capy if it did not ask for that"),
            E::WrongProof => Self::new(Reason::WrongProof, "this org has registered the proof of another phrase"),
            E::NotGuardedKey => Self::new(Reason::StaleKey, "this revision was not made with the environment's guarded key"),
            E::BadGuard => Self::new(Reason::BadRequest, "a guarded revision takes a box, and dev cannot be guarded"),
            E::GuardedLease => Self::new(Reason::Forbidden, "a guarded environment cannot be leased"),
            E::NotGuarded => Self::new(Reason::StaleKey, "this environment is not guarded"),
            E::BadApprovalRequest => Self::new(Reason::BadRequest, "a request names either environments or a passkey, and has a secret of its own"),
            E::TooManyApprovals => Self::new(Reason::TooMany, "this machine has 10 requests for approval that are unanswered or were denied"),
            E::NoSuchApproval => Self::new(Reason::NotFound, "there is no such request, or it has ended"),
            E::ApprovalClosed => Self::new(Reason::Forbidden, "this request has been answered, or has expired"),
            E::WrongApprovalCode => Self::new(Reason::BadCode, "this is not the code of this request"),
            E::CannotApprove(Unfit::HasApproved) => Self::new(Reason::Forbidden, "that person has approved already, and this takes another"),
            E::CannotApprove(Unfit::NotTheAsker) => Self::new(Reason::Forbidden, "this takes the approval of the person who asked"),
            E::CannotApprove(Unfit::NoFittingPasskey) => Self::new(Reason::Forbidden, "that address has no passkey that may approve this"),
            E::PasskeyRefused => Self::new(Reason::Forbidden, "the passkey's answer does not verify, or it did not check its user with a PIN, a face or a fingerprint"),
            E::NeedsPasskey => Self::new(Reason::NeedsPasskey, "you have no active passkey that may approve this"),
            E::NoSuchPasskey => Self::new(Reason::NotFound, "there is no such passkey"),
            E::TooManyPasskeys => Self::new(Reason::OverQuota, "you have 20 passkeys, which is the limit; remove one"),
            E::OrgStorageFull => Self::new(Reason::OverQuota, "this org has used all its storage; the operator can raise --org-storage"),
            E::NewKeyNeedsWholeOrg => Self::new(Reason::Forbidden, "a new key takes access to the whole org"),
            E::StaleParent => Self::new(Reason::StaleParent, "the parent is not this environment's head"),
            E::BadSeq => Self::new(Reason::BadRequest, "seq must be above the parent's, and past 2^30 only by one"),
            E::SkipNeedsOwner => Self::new(Reason::BadRequest, "only an owner may skip this many revision numbers, so have one run the command"),
            E::RepairReusesNumber => Self::new(Reason::BadRequest, "a repair is numbered past the head that it replaces"),
            E::BadGeneration => Self::new(Reason::BadRequest, "past 7500, a key's generation rises only by one"),
            E::GenerationNeedsOwner => Self::new(Reason::BadRequest, "only an owner may take a key to this generation, so have one run the command"),
            E::TooManyEnvironments => Self::new(Reason::OverQuota, "this org has had 1,400 environments, past which only an owner adds one"),
            E::SealTooLarge => Self::new(Reason::TooLarge, "a seal is at most 8 KiB"),
            E::RetiredKey => Self::new(Reason::StaleKey, "this revision was made with a retired key"),
            E::Paused => Self::new(Reason::Unavailable, "an admin has paused pushes for a rotation, and nothing was stored"),
            E::MissingBlob => Self::new(Reason::MissingBlob, "upload the blob first"),
            E::NoSuchBlob => Self::new(Reason::NotFound, "there is no such blob"),

            E::MissingWrapKey => Self::new(Reason::Unavailable, "this replica has not been given the newest wrap key"),
            E::Database(DbErrorKind::DiskFull) => Self::new(Reason::StorageFull, "the server's disk is full"),
            E::Database(DbErrorKind::Transient) => Self::new(Reason::Unavailable, "the server's database does not answer; a change may or may not have been stored"),
            E::Database(DbErrorKind::Other) => Self::new(Reason::Internal, "the server's database failed"),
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
        let bad_token = |message| Self::new(Reason::BadIdToken, message);
        match flaw {
            F::Missing => bad_token("this deploy code works only with its pipeline's ID token, and none came"),
            F::Malformed => bad_token("the ID token is malformed"),
            F::Unsigned => bad_token("the ID token is not signed"),
            F::Forged => bad_token("the ID token is not signed with a key of its issuer"),
            F::OtherIssuer => bad_token("the ID token is from another issuer than this deploy code is bound to"),
            F::OtherAudience => bad_token("the ID token is for another audience than this server"),
            F::Expired => bad_token("the ID token has expired"),
            F::Early => bad_token("the ID token is not valid yet; check the server's clock"),
            F::OtherPipeline => bad_token("the ID token is of another repository or job: it lacks a claim that this deploy code is bound to"),
            F::Unlisted => bad_token("the server's operator has not listed this issuer in --pipeline-issuers"),
            F::NoKeys => Self::new(Reason::Unavailable, "the keys of the ID token's issuer cannot be fetched; the server's log says why"),
        }
    }
}

/// A refusal of single sign-on, which may add the provider's own words.
pub(crate) struct SsoRefusal {
    error: ApiError,
    provider_words: Option<String>,
}

impl SsoRefusal {
    fn new(reason: Reason, message: &'static str, provider_words: Option<String>) -> Self {
        Self {
            error: ApiError::new(reason, message),
            provider_words,
        }
    }
}

impl From<ApiError> for SsoRefusal {
    fn from(error: ApiError) -> Self {
        Self {
            error,
            provider_words: None,
        }
    }
}

impl From<SsoError> for SsoRefusal {
    fn from(error: SsoError) -> Self {
        match error {
            SsoError::Pending => {
                Self::new(Reason::SsoPending, "the login is not confirmed yet", None)
            }
            SsoError::NoRedirect => {
                Self::new(Reason::NoSso, "this server has no login in a browser", None)
            }
            SsoError::SlowDown => Self::new(Reason::SsoSlowDown, "ask less often", None),
            SsoError::Denied(why, words) => Self::new(Reason::SsoDenied, why, words),
            SsoError::Failed(words) => Self::new(
                Reason::SsoFailed,
                "single sign-on failed at the provider; the server's log says why",
                words,
            ),
        }
    }
}

impl IntoResponse for SsoRefusal {
    fn into_response(self) -> Response {
        let error = self.error;
        let Some(words) = self.provider_words else {
            return error.into_response();
        };
        let message = format!("{} (the provider said: {words})", error.message);
        let (parts, _) = error.into_response().into_parts();
        (parts, error.refusal(message)).into_response()
    }
}

//! Every way that a request can fail, with its status. No message repeats what was sent.

use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use capy_core::wire::{Reason, Refusal};

use crate::clock::LOGIN_CODE_SECONDS;
use crate::store::{DbErrorKind, db_error_kind};

pub(crate) type ApiResult<T> = Result<T, ApiError>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct ApiError(pub(crate) Reason, pub(crate) &'static str);

pub(crate) const LACKS_WRAP_KEY: ApiError =
    ApiError(Reason::Unavailable, "this replica has not been given the newest wrap key");
pub(crate) const BEHIND_ON_AUDIT: ApiError =
    ApiError(Reason::Unavailable, "the audit log cannot be written");

/// Refuses with 413 unless a count is within its limit.
pub(crate) fn within_quota(is_within: bool, message: &'static str) -> ApiResult<()> {
    if is_within { Ok(()) } else { Err(ApiError(Reason::OverQuota, message)) }
}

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

impl From<sqlx::Error> for ApiError {
    fn from(error: sqlx::Error) -> Self {
        tracing::error!(%error, "the database failed");
        match db_error_kind(&error) {
            DbErrorKind::DiskFull => Self(Reason::StorageFull, "the server's disk is full"),
            DbErrorKind::Transient => {
                Self(Reason::Unavailable, "the server's database does not answer")
            }
            DbErrorKind::Other => Self(Reason::Internal, "the server's database failed"),
        }
    }
}

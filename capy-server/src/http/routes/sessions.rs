//! Logging in and out.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{Account, Login, Person, Reason, Session};

use crate::auth::credential::{new_login_code, new_session_token};
use crate::http::Service;
use crate::http::error::{ApiError, ApiResult};
use crate::http::extract::Body;
use crate::model::credential_hash::CredentialHash;
use crate::model::member::User;
use crate::store::{CodeDelivery, CodeOutcome};

/// Does the same work and gives the same answer for every address, so that a caller cannot learn
/// who has an account. Only whether a mail is sent differs.
pub(super) async fn mail_code(
    State(service): State<Service>,
    Body(person): Body<Person>,
) -> ApiResult<StatusCode> {
    let email = person.email;
    let mailer = service
        .mailer
        .as_ref()
        .ok_or(ApiError::new(Reason::NoMail, "this server sends no mail"))?;
    let (code, hash) = new_login_code(&email);
    let outcome = service
        .store
        .add_login_code(&hash, &email, CodeDelivery::Mailed)
        .await?;
    if outcome == CodeOutcome::TooManyMailed {
        return Err(ApiError::new(
            Reason::TooMany,
            "too many codes were asked for this address",
        ));
    }
    let is_welcome = service.welcomes(&email).await?;
    // A mailbox can outlive an account at the identity provider, and must not get around its refusal.
    let is_doubted = service.store.is_doubted(&email).await?;
    if is_welcome && !is_doubted {
        mailer(email, code);
    }
    Ok(StatusCode::ACCEPTED)
}

pub(super) async fn login(
    State(service): State<Service>,
    Body(login): Body<Login>,
) -> ApiResult<Json<Session>> {
    let code_hash = CredentialHash::of_login_code(&login.email, &login.code);
    let (token, token_hash) = new_session_token();
    match service
        .store
        .log_in(&login, &code_hash, &token_hash)
        .await?
    {
        Some(user) => Ok(Json(Session {
            token,
            user,
            email: login.email,
        })),
        None => Err(ApiError::new(
            Reason::BadCode,
            "the code is wrong, used, expired, tried too often or for another address",
        )),
    }
}

pub(super) async fn account(
    State(service): State<Service>,
    user: User,
) -> ApiResult<Json<Account>> {
    let orgs = service.store.memberships(&user.id).await?;
    Ok(Json(Account {
        user: user.id,
        email: user.email,
        session_expires: user.session_expires,
        orgs,
    }))
}

pub(super) async fn logout(State(service): State<Service>, user: User) -> ApiResult<StatusCode> {
    service.store.end_session(&user.session).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn logout_everywhere(
    State(service): State<Service>,
    user: User,
) -> ApiResult<StatusCode> {
    service.store.end_sessions(&user.id).await?;
    Ok(StatusCode::NO_CONTENT)
}

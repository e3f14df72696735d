//! Logging in and out.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use capy_core::wire::{Account, Login, Reason, Session};

use crate::Service;
use crate::caller::User;
use crate::credential::{CredentialHash, new_session_token};
use crate::extract::Body;
use crate::refusal::{Refused, Reply};

pub(super) async fn login(
    State(service): State<Service>,
    Body(login): Body<Login>,
) -> Reply<Json<Session>> {
    let code = CredentialHash::of_login_code(&login.email, &login.code);
    let (token, hash) = new_session_token();
    match service.store.log_in(&login.email, &code, &hash).await? {
        Some(user) => Ok(Json(Session { token, user, email: login.email })),
        None => {
            Err(Refused(Reason::BadCode, "the code is wrong, used, expired or for another address"))
        }
    }
}

pub(super) async fn account(State(service): State<Service>, user: User) -> Reply<Json<Account>> {
    let orgs = service.store.memberships(&user.id).await?;
    Ok(Json(Account {
        user: user.id,
        email: user.email,
        session_expires: user.session_expires,
        orgs,
    }))
}

pub(super) async fn logout(State(service): State<Service>, user: User) -> Reply<StatusCode> {
    service.store.end_session(&user.session).await?;
    Ok(StatusCode::NO_CONTENT)
}

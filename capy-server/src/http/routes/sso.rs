//! Single sign-on. The server runs each flow with the provider, and keeps no state for it: the
//! caller carries that, under the outer wrap.

use axum::Json;
use axum::extract::State;
use capy_core::Sealed;
use capy_core::wire::{Reason, SsoBrowserStarted, SsoDone, SsoFinish, SsoReturned, SsoStarted};

use crate::auth::credential::new_login_code;
use crate::auth::sso::{Provider, Vouched};
use crate::http::Service;
use crate::http::error::{ApiError, ApiResult, SsoRefusal, require};
use crate::http::extract::Body;
use crate::keys::wrap_key::Binding;
use crate::store::CodeDelivery;

fn provider(service: &Service) -> ApiResult<&dyn Provider> {
    service.provider.as_deref().ok_or(ApiError::new(
        Reason::NoSso,
        "this server has no single sign-on",
    ))
}

async fn ticket_of(service: &Service, state: &[u8]) -> ApiResult<Sealed> {
    let keys = service.wrap_keys.newest().await?;
    Ok(keys.wrap(&Binding::of_login(), state))
}

async fn state_in(service: &Service, ticket: &Sealed) -> ApiResult<Sealed> {
    let state = service
        .wrap_keys
        .strip(&Binding::of_login(), ticket)
        .await?;
    state.ok_or(ApiError::new(
        Reason::SsoDenied,
        "this login was not started on this server",
    ))
}

/// Makes the login code of a person whom the provider has vouched for.
async fn admit(service: &Service, Vouched { email, grant }: Vouched) -> ApiResult<SsoDone> {
    // A public provider vouches for anyone with an account there, so that alone lets nobody in.
    require(
        service.welcomes(&email).await?,
        "your address is not invited, and the server's --org-creators does not name it",
    )?;
    // The grant is stored before the code, so that no session can start without it.
    if let Some(grant) = grant {
        let keys = service.wrap_keys.newest().await?;
        let wrapped = keys.wrap(&Binding::of_refresh_grant(&email), &grant.0);
        service.store.keep_refresh_grant(&email, &wrapped).await?;
    } else {
        service.store.forget_refresh_grant(&email).await?;
    }
    let (code, hash) = new_login_code(&email);
    service
        .store
        .add_login_code(&hash, &email, CodeDelivery::Direct)
        .await?;
    Ok(SsoDone { email, code })
}

pub(super) async fn start(State(service): State<Service>) -> Result<Json<SsoStarted>, SsoRefusal> {
    let (prompt, state) = provider(&service)?.start().await?;
    let ticket = ticket_of(&service, &state).await?;
    Ok(Json(SsoStarted { prompt, ticket }))
}

pub(super) async fn finish(
    State(service): State<Service>,
    Body(finish): Body<SsoFinish>,
) -> Result<Json<SsoDone>, SsoRefusal> {
    let provider = provider(&service)?;
    let state = state_in(&service, &finish.ticket).await?;
    let vouched = provider.finish(state.as_bytes()).await?;
    Ok(Json(admit(&service, vouched).await?))
}

pub(super) async fn start_in_browser(
    State(service): State<Service>,
) -> Result<Json<SsoBrowserStarted>, SsoRefusal> {
    let (redirect, state) = provider(&service)?.start_in_browser().await?;
    let ticket = ticket_of(&service, &state).await?;
    Ok(Json(SsoBrowserStarted { redirect, ticket }))
}

pub(super) async fn finish_in_browser(
    State(service): State<Service>,
    Body(returned): Body<SsoReturned>,
) -> Result<Json<SsoDone>, SsoRefusal> {
    let provider = provider(&service)?;
    let state = state_in(&service, &returned.ticket).await?;
    let vouched = provider
        .finish_in_browser(state.as_bytes(), &returned)
        .await?;
    Ok(Json(admit(&service, vouched).await?))
}

//! The device flow of OpenID Connect, against the operator's provider.

use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use capy_client::Http;
use capy_core::Email;
use capy_core::wire::SsoPrompt;
use openidconnect::core::*;
use openidconnect::{
    AdditionalProviderMetadata, AsyncHttpClient, AuthType, ClientId, ClientSecret,
    DeviceAuthorizationUrl, DeviceCodeErrorResponseType, EndUserEmail, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, HttpRequest, HttpResponse, IssuerUrl, Nonce, OAuth2TokenResponse,
    ProviderMetadata, RequestTokenError, Scope, TokenResponse,
};
use serde::{Deserialize, Serialize};

use super::sso::{BoxFuture, Provider, SsoError, SsoResult};
use crate::model::text::blank_control;

pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);
/// How long the provider's endpoints are remembered. Its signing keys are fetched for each token.
const REMEMBERED: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Deserialize, Serialize)]
struct DeviceFlow {
    device_authorization_endpoint: DeviceAuthorizationUrl,
}

impl AdditionalProviderMetadata for DeviceFlow {}

#[rustfmt::skip]
type Metadata = ProviderMetadata<
    DeviceFlow, CoreAuthDisplay, CoreClientAuthMethod, CoreClaimName, CoreClaimType, CoreGrantType,
    CoreJweContentEncryptionAlgorithm, CoreJweKeyManagementAlgorithm, CoreJsonWebKey, CoreResponseMode,
    CoreResponseType, CoreSubjectIdentifierType,
>;
type Client = CoreClient<
    EndpointSet,
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

pub(crate) struct Oidc {
    issuer: IssuerUrl,
    id: ClientId,
    secret: Option<ClientSecret>,
    known: Mutex<Option<(Instant, Client)>>,
}

/// HTTPS to the provider, or HTTP on loopback, without redirects.
struct Https;

impl AsyncHttpClient<'_> for Https {
    type Error = std::io::Error;
    type Future = Pin<Box<dyn Future<Output = std::io::Result<HttpResponse>> + Send + Sync>>;

    fn call(&self, request: HttpRequest) -> Self::Future {
        let send = move || {
            let (parts, body) = request.into_parts();
            let http = Http::new(&parts.uri.to_string(), TIMEOUT);
            http.and_then(|http| http.send(&axum::http::Request::from_parts(parts, &body[..])))
                .map_err(|error| {
                    tracing::error!(
                        cause = blank_control(&error.cause),
                        "the identity provider cannot be reached"
                    );
                    std::io::Error::other(error.cause)
                })
        };
        Box::pin(async { tokio::task::spawn_blocking(send).await? })
    }
}

/// Only the error's own line is logged. Its sources may quote the provider's reply.
fn failed(error: impl std::fmt::Display) -> SsoError {
    tracing::error!(cause = blank_control(error), "single sign-on failed");
    SsoError::Failed
}

impl Oidc {
    /// Asks the provider nothing yet, so that its outage cannot stop those who have a session.
    pub(crate) fn new(
        issuer: &str,
        id: &str,
        secret: Option<&str>,
    ) -> Result<Self, url::ParseError> {
        Ok(Self {
            issuer: IssuerUrl::new(issuer.into())?,
            id: ClientId::new(id.into()),
            secret: secret.map(|secret| ClientSecret::new(secret.into())),
            known: Mutex::default(),
        })
    }

    async fn discover(&self) -> SsoResult<(Client, Metadata)> {
        let metadata =
            Metadata::discover_async(self.issuer.clone(), &Https).await.map_err(failed)?;
        let methods = metadata.token_endpoint_auth_methods_supported();
        let takes_basic = methods
            .is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let client = CoreClient::from_provider_metadata(
            metadata.clone(),
            self.id.clone(),
            self.secret.clone(),
        )
        .set_device_authorization_url(
            metadata.additional_metadata().device_authorization_endpoint.clone(),
        )
        .set_auth_type(if takes_basic {
            AuthType::BasicAuth
        } else {
            AuthType::RequestBody
        });
        *self.known.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((Instant::now(), client.clone()));
        Ok((client, metadata))
    }

    async fn client(&self) -> SsoResult<Client> {
        let known = self.known.lock().unwrap_or_else(PoisonError::into_inner).clone();
        match known.filter(|(since, _)| since.elapsed() < REMEMBERED) {
            Some((_, client)) => Ok(client),
            None => Ok(self.discover().await?.0),
        }
    }

    /// Asks for the tokens once. The crate would wait and ask again, which here is the caller's job.
    async fn poll(&self, flow: &CoreDeviceAuthorizationResponse) -> SsoResult<CoreTokenResponse> {
        let client = self.client().await?;
        let (tell, mut told) = tokio::sync::mpsc::unbounded_channel();
        let sleep = move |wait: Duration| {
            let _ = tell.send(wait);
            std::future::pending::<()>()
        };
        let request = client.exchange_device_access_token(flow).map_err(failed)?;
        tokio::select! {
            answer = request.request_async(&Https, sleep, None) => answer.map_err(|error| match &error {
                RequestTokenError::ServerResponse(reply) => match reply.error() {
                    DeviceCodeErrorResponseType::AccessDenied => SsoError::Denied("the login was refused at the provider"),
                    DeviceCodeErrorResponseType::ExpiredToken => SsoError::Denied("the login was not confirmed in time"),
                    other if other.as_ref() == "invalid_grant" => SsoError::Denied("this login has already ended"),
                    other => failed(other),
                },
                _ => failed(error),
            }),
            Some(wait) = told.recv() => Err(match wait > flow.interval() {
                true => SsoError::SlowDown,
                false => SsoError::Pending,
            }),
        }
    }

    /// Checks the ID token's signature, issuer, audience and expiry, and gives its verified address.
    async fn address(&self, tokens: &CoreTokenResponse) -> SsoResult<Email> {
        let (client, metadata) = self.discover().await?;
        let mut algorithms = metadata.id_token_signing_alg_values_supported().clone();
        algorithms.retain(|algorithm| *algorithm != CoreJwsSigningAlgorithm::None);
        let verifier = client.id_token_verifier().set_allowed_algs(algorithms);
        // The token comes straight from the provider, and the device flow has no nonce.
        let token = tokens.id_token().ok_or_else(|| failed("the provider gave no ID token"))?;
        let claims = token.claims(&verifier, |_: Option<&Nonce>| Ok(())).map_err(failed)?;
        if claims.email().is_some() && claims.email_verified().is_some() {
            return verified(claims.email(), claims.email_verified());
        }
        let request = client
            .user_info(tokens.access_token().clone(), Some(claims.subject().clone()))
            .map_err(failed)?;
        let info: CoreUserInfoClaims = request.request_async(&Https).await.map_err(failed)?;
        verified(info.email(), info.email_verified())
    }
}

fn verified(email: Option<&EndUserEmail>, is_verified: Option<bool>) -> SsoResult<Email> {
    let email = email
        .filter(|_| is_verified == Some(true))
        .ok_or(SsoError::Denied("the provider has not verified your address"))?;
    // Lowering the Kelvin sign gives `k`, which would make this somebody else's address.
    let keeps_its_letters = email.to_lowercase() == email.to_ascii_lowercase();
    email
        .parse()
        .ok()
        .filter(|_| keeps_its_letters)
        .ok_or(SsoError::Denied("your address at the provider cannot be used here"))
}

impl Provider for Oidc {
    fn start(&self) -> BoxFuture<'_, SsoResult<(SsoPrompt, Vec<u8>)>> {
        Box::pin(async {
            let client = self.client().await?;
            let request = client.exchange_device_code().add_scope(Scope::new("email".into()));
            let flow: CoreDeviceAuthorizationResponse =
                request.request_async(&Https).await.map_err(failed)?;
            let prompt = SsoPrompt {
                url: flow
                    .verification_uri_complete()
                    .map_or(flow.verification_uri().to_string(), |url| url.secret().clone()),
                user_code: flow.user_code().secret().clone(),
                interval: flow.interval().as_secs(),
                expires_in: flow.expires_in().as_secs(),
            };
            Ok((prompt, serde_json::to_vec(&flow).map_err(failed)?))
        })
    }

    fn finish<'a>(&'a self, state: &'a [u8]) -> BoxFuture<'a, SsoResult<Email>> {
        Box::pin(async {
            let flow = serde_json::from_slice(state)
                .map_err(|_| SsoError::Denied("this login is from another release"))?;
            self.address(&self.poll(&flow).await?).await
        })
    }
}

//! Single sign-on through the operator's OpenID Connect provider.
//!
//! The requests are written out here, since providers differ in them more than the `oauth2` crate
//! allows.

mod address;
mod browser;
mod device;
mod refresh;
mod request;
mod userinfo;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::http::Request;
use base64::prelude::{BASE64_STANDARD, Engine};
use capy_core::wire::{LoopbackUri, SsoPrompt, SsoRedirect, SsoReturned};
use openidconnect::IssuerUrl;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use url::form_urlencoded::{Serializer, byte_serialize};
use zeroize::Zeroizing;

use super::id_token::{self, Discovery};
use super::sso::{Provider, SsoError, SsoResult, Vouched};
use crate::model::BoxFuture;
use crate::model::policy::AddressPattern;
use crate::outside::{self, Bytes};
use address::{Tokens, verified_address};
pub(crate) use refresh::{Answer, Verdict};
use request::{Failure, ask, failed};

/// How long the provider's endpoints are remembered. Its signing keys are fetched for each token.
const DISCOVERY_LIFETIME: Duration = Duration::from_secs(5 * 60);
/// Nobody waits for a refresh, and giving up on one may lose the token that replaces the spent one.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(90);
/// The fields of a form that no log or error may repeat.
const SECRET_FIELDS: [&str; 4] = ["device_code", "code", "code_verifier", "refresh_token"];

pub(crate) struct Settings {
    pub(crate) issuer: IssuerUrl,
    pub(crate) client_id: String,
    pub(crate) client_secret: Option<Zeroizing<String>>,
    pub(crate) device_endpoint: Option<String>,
    /// Where the provider sends a browser back to. Without it there is only the device flow.
    pub(crate) redirect_uri: Option<LoopbackUri>,
    /// Whether a login must give a refresh token, with which the provider is asked again.
    pub(crate) rechecks: bool,
    /// Where an address is believed although the provider does not call it verified.
    pub(crate) trusted_domains: Vec<AddressPattern>,
}

pub(crate) struct Oidc {
    settings: Settings,
    remembered: Mutex<Option<Remembered>>,
}

struct Remembered {
    discovery: Discovery,
    fetched: Instant,
}

/// Where the client's secret is sent. A provider registers each client for one of the two, and its
/// discovery document does not say which.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
enum SecretIn {
    #[default]
    Header,
    Body,
}

impl Oidc {
    /// Asks the provider nothing yet, so that its outage cannot keep the server from starting.
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings,
            remembered: Mutex::default(),
        }
    }

    fn remembered(&self) -> MutexGuard<'_, Option<Remembered>> {
        self.remembered
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    async fn discovery(&self) -> Result<Discovery, Failure> {
        if let Some(remembered) = &*self.remembered()
            && remembered.fetched.elapsed() < DISCOVERY_LIFETIME
        {
            return Ok(remembered.discovery.clone());
        }
        let discovery = id_token::discover(&self.settings.issuer)
            .await
            .map_err(Failure::Unavailable)?;
        *self.remembered() = Some(Remembered {
            discovery: discovery.clone(),
            fetched: Instant::now(),
        });
        Ok(discovery)
    }

    /// Posts a form of `fields` as this client.
    async fn post<T: DeserializeOwned>(
        &self,
        url: &str,
        secret_in: SecretIn,
        fields: &[(&str, &str)],
    ) -> Result<T, Failure> {
        let id = self.settings.client_id.as_str();
        let secret = self.settings.client_secret.as_deref().map(String::as_str);
        let mut request = Request::post(url)
            .header("accept", "application/json")
            .header("content-type", "application/x-www-form-urlencoded");
        let mut form = fields.to_vec();
        match (secret, secret_in) {
            (None, _) => form.push(("client_id", id)),
            (Some(secret), SecretIn::Body) => {
                form.push(("client_id", id));
                form.push(("client_secret", secret));
            }
            // The id stays out of the form, since Okta refuses one there beside the header.
            (Some(secret), SecretIn::Header) => {
                request = request.header("authorization", basic_authorization(id, secret));
            }
        }
        let body = Serializer::new(String::new()).extend_pairs(form).finish();

        let mut secrets = Vec::new();
        for &(name, value) in fields {
            if SECRET_FIELDS.contains(&name) {
                secrets.push(value);
            }
        }
        secrets.extend(secret);
        let is_refresh = fields.contains(&("grant_type", "refresh_token"));
        let timeout = if is_refresh {
            REFRESH_TIMEOUT
        } else {
            outside::TIMEOUT
        };
        ask(
            url,
            request.body(Bytes::new(body.into_bytes())),
            &secrets,
            timeout,
        )
        .await
    }

    /// Asks the token endpoint for the grant in `fields`.
    async fn request_tokens<T: DeserializeOwned>(
        &self,
        discovery: &Discovery,
        secret_in: SecretIn,
        fields: &[(&str, &str)],
    ) -> Result<T, Failure> {
        let url = discovery.token_endpoint.as_deref().unwrap_or_default();
        let outcome = self.post(url, secret_in, fields).await;

        // Some providers check the secret only at this step, so the header may still be the right
        // place for it.
        let sent_secret_in_body =
            self.settings.client_secret.is_some() && matches!(secret_in, SecretIn::Body);
        if sent_secret_in_body
            && let Err(Failure::Refused { code, .. }) = &outcome
            && blames_the_client(code)
        {
            return self.post(url, SecretIn::Header, fields).await;
        }
        outcome
    }

    /// The scopes of a login. Google and GitLab refuse `offline_access`, and do not list it.
    fn scope(&self, discovery: &Discovery) -> &'static str {
        if self.settings.rechecks && discovery.allows_scope("offline_access") {
            "openid email offline_access"
        } else {
            "openid email"
        }
    }

    /// The person whom `tokens` prove. `nonce` is the one that the login was started with.
    async fn vouch(
        &self,
        discovery: &Discovery,
        tokens: Tokens,
        nonce: Option<&str>,
    ) -> SsoResult<Vouched> {
        let email = verified_address(&self.settings, discovery, &tokens, nonce).await?;
        if !self.settings.rechecks {
            return Ok(Vouched { email, grant: None });
        }
        // Without a token the person could never be checked again, so they do not get in.
        let token = tokens.refresh_token.ok_or_else(|| {
            failed("the provider gave no refresh token, which --oidc-recheck needs; allow the client that grant")
        })?;
        Ok(Vouched {
            email,
            grant: Some(self.grant_of(token)),
        })
    }
}

impl SecretIn {
    /// Where to try first, when no earlier request has shown it.
    fn likeliest(discovery: &Discovery) -> Self {
        if discovery.allows_auth_method("client_secret_post") {
            Self::Body
        } else {
            Self::Header
        }
    }
}

/// The state that the start of a login gave.
fn read_state<T: DeserializeOwned>(state: &[u8]) -> SsoResult<T> {
    serde_json::from_slice(state).map_err(|_| {
        SsoError::Denied(
            "this login is of another kind, or from another release",
            None,
        )
    })
}

/// Whether an OAuth error code is one such as `invalid_client` or `unauthorized_client`.
fn blames_the_client(code: &str) -> bool {
    code.ends_with("_client")
}

/// The value of the `Authorization` header. OAuth form-encodes both parts before it joins them.
fn basic_authorization(id: &str, secret: &str) -> String {
    let escape = |text: &str| Zeroizing::new(String::from_iter(byte_serialize(text.as_bytes())));
    let pair = Zeroizing::new([escape(id).as_str(), ":", escape(secret).as_str()].concat());
    format!("Basic {}", BASE64_STANDARD.encode(&*pair))
}

impl Provider for Oidc {
    fn start(&self) -> BoxFuture<'_, SsoResult<(SsoPrompt, Vec<u8>)>> {
        Box::pin(self.start_on_device())
    }

    fn finish<'a>(&'a self, state: &'a [u8]) -> BoxFuture<'a, SsoResult<Vouched>> {
        Box::pin(self.finish_on_device(state))
    }

    fn start_in_browser(&self) -> BoxFuture<'_, SsoResult<(SsoRedirect, Vec<u8>)>> {
        Box::pin(self.start_with_redirect())
    }

    fn finish_in_browser<'a>(
        &'a self,
        state: &'a [u8],
        returned: &'a SsoReturned,
    ) -> BoxFuture<'a, SsoResult<Vouched>> {
        Box::pin(self.finish_with_redirect(state, returned))
    }
}

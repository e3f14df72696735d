//! The device flow (RFC 8628), in which the person confirms a code in any browser.

use capy_core::wire::{Credential, SsoPrompt};
use serde::{Deserialize, Serialize};

use super::request::{Failure, failed};
use super::{Oidc, SecretIn, read_state};
use crate::auth::sso::{SsoError, SsoResult, Vouched};
use crate::model::text::blank_control;

const DEFAULT_INTERVAL_SECONDS: u64 = 5;

/// The provider's reply to the request that starts a login.
#[derive(Deserialize)]
struct Started {
    device_code: Credential,
    user_code: String,
    #[serde(alias = "verification_url")]
    verification_uri: String,
    verification_uri_complete: Option<String>,
    expires_in: u64,
    interval: Option<u64>,
}

/// The state of a login, which the caller carries between its requests.
#[derive(Deserialize, Serialize)]
struct Flow {
    device_code: Credential,
    #[serde(default, rename = "way")]
    secret_in: SecretIn,
}

impl Oidc {
    /// Starts a login, and finds out where the provider takes the client's secret.
    ///
    /// The body is tried first, since Google and Dex need the client there. A provider that wants
    /// the header refuses that request.
    async fn request_device_code(&self) -> Result<(Started, SecretIn), Failure> {
        let discovery = self.discovery().await?;
        let configured = self.settings.device_endpoint.as_ref();
        let published = discovery.device_authorization_endpoint.as_ref();
        let Some(url) = configured.or(published) else {
            return Err(Failure::Broken(
                "the provider names no device endpoint; pass --oidc-device-endpoint".into(),
            ));
        };
        let try_with = async |secret_in| -> Result<_, Failure> {
            let fields = [("scope", self.scope(&discovery))];
            let started = self.post(url, secret_in, &fields).await?;
            Ok((started, secret_in))
        };

        let has_secret = self.settings.client_secret.is_some();
        if has_secret && !discovery.allows_auth_method("client_secret_post") {
            return try_with(SecretIn::Header).await;
        }
        let may_use_header = has_secret && discovery.allows_auth_method("client_secret_basic");
        match try_with(SecretIn::Body).await {
            Err(first_failure @ (Failure::Refused { .. } | Failure::Broken(_)))
                if may_use_header =>
            {
                try_with(SecretIn::Header).await.map_err(|_| first_failure)
            }
            outcome => outcome,
        }
    }

    pub(super) async fn start_on_device(&self) -> SsoResult<(SsoPrompt, Vec<u8>)> {
        let (started, secret_in) = self.request_device_code().await?;
        let prompt = SsoPrompt {
            url: started
                .verification_uri_complete
                .unwrap_or(started.verification_uri),
            user_code: started.user_code,
            interval: started.interval.unwrap_or(DEFAULT_INTERVAL_SECONDS),
            expires_in: started.expires_in,
        };
        let flow = Flow {
            device_code: started.device_code,
            secret_in,
        };
        let state = serde_json::to_vec(&flow).map_err(failed)?;
        Ok((prompt, state))
    }

    /// Asks whether the person has confirmed the login. Waiting and asking again is the caller's job.
    pub(super) async fn finish_on_device(&self, state: &[u8]) -> SsoResult<Vouched> {
        let flow: Flow = read_state(state)?;
        let discovery = self.discovery().await.map_err(poll_error)?;
        let fields = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
            ("device_code", flow.device_code.expose()),
        ];
        let tokens = self
            .request_tokens(&discovery, flow.secret_in, &fields)
            .await
            .map_err(poll_error)?;
        self.vouch(&discovery, tokens, None).await
    }
}

/// Decides whether a failure to get the tokens ends the login, or means that the caller asks again.
fn poll_error(failure: Failure) -> SsoError {
    let (code, words) = match &failure {
        Failure::Refused { code, words, .. } => (code.as_str(), words.clone()),
        // The person may still be typing their password, so a short outage must not end the login.
        Failure::Unavailable(cause) => {
            tracing::warn!(
                cause = blank_control(cause),
                "the identity provider is unavailable"
            );
            return SsoError::Pending;
        }
        Failure::Broken(_) => return failure.into(),
    };
    let why = match code {
        "authorization_pending" => return SsoError::Pending,
        "slow_down" => return SsoError::SlowDown,
        "access_denied" | "authorization_declined" => "the login was refused at the provider",
        "expired_token" => "the login was not confirmed in time",
        "invalid_grant" | "bad_verification_code" => "this login has ended",
        _ => return failure.into(),
    };
    tracing::warn!(cause = words, "the identity provider ended a login");
    SsoError::Denied(why, Some(words))
}

//! The authorization code flow with PKCE, in which the browser returns to the person's own machine
//! (RFC 8252).

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use capy_core::SecretKey;
use capy_core::wire::{Credential, LoopbackUri, SsoRedirect, SsoReturned};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use url::Url;

use super::request::{Failure, failed};
use super::{Oidc, SecretIn, read_state};
use crate::auth::sso::{SsoError, SsoResult, Vouched};

/// The state of a login, which the caller carries between its requests. The provider's code is of
/// no use without the verifier, so a program that catches the redirect gains nothing.
#[derive(Deserialize, Serialize)]
struct Flow {
    verifier: Credential,
    nonce: String,
}

fn random_text() -> String {
    SecretKey::random().expose_hex().as_str().to_owned()
}

/// The `S256` challenge of RFC 7636.
fn challenge_of(verifier: &Credential) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier.expose()))
}

fn exchange_error(failure: Failure) -> SsoError {
    match failure {
        Failure::Refused { code, words, .. } if code == "invalid_grant" => {
            tracing::warn!(cause = words, "the identity provider ended a login");
            SsoError::Denied("this login has ended", Some(words))
        }
        other => other.into(),
    }
}

impl Oidc {
    fn redirect_uri(&self) -> SsoResult<&LoopbackUri> {
        self.settings
            .redirect_uri
            .as_ref()
            .ok_or(SsoError::NoRedirect)
    }

    pub(super) async fn start_with_redirect(&self) -> SsoResult<(SsoRedirect, Vec<u8>)> {
        let redirect_uri = self.redirect_uri()?.clone();
        let discovery = self.discovery().await?;
        let endpoint = discovery.authorization_endpoint.as_deref();
        let mut url = Url::parse(endpoint.unwrap_or_default())
            .map_err(|_| failed("the provider names no authorization endpoint"))?;
        let flow = Flow {
            verifier: Credential::new(random_text()),
            nonce: random_text(),
        };

        let challenge = challenge_of(&flow.verifier);
        let mut query = vec![
            ("response_type", "code"),
            ("client_id", self.settings.client_id.as_str()),
            ("scope", self.scope(&discovery)),
            ("nonce", flow.nonce.as_str()),
            ("code_challenge", challenge.as_str()),
            ("code_challenge_method", "S256"),
        ];
        // The standard gives a refresh token only with this prompt. Entra ID needs none, and with
        // it turns away everyone who may not consent for themselves.
        if self.settings.rechecks && !discovery.is_entra() {
            query.push(("prompt", "consent"));
        }
        // This is Google's way to ask for a refresh token.
        if self.settings.rechecks && !discovery.allows_scope("offline_access") {
            query.push(("access_type", "offline"));
        }
        url.query_pairs_mut().extend_pairs(query);

        let redirect = SsoRedirect {
            url: url.into(),
            redirect_uri,
        };
        let state = serde_json::to_vec(&flow).map_err(failed)?;
        Ok((redirect, state))
    }

    pub(super) async fn finish_with_redirect(
        &self,
        state: &[u8],
        returned: &SsoReturned,
    ) -> SsoResult<Vouched> {
        let redirect_uri = self.redirect_uri()?.at_port(returned.port);
        let flow: Flow = read_state(state)?;
        let discovery = self.discovery().await?;
        let fields = [
            ("grant_type", "authorization_code"),
            ("code", returned.code.expose()),
            ("redirect_uri", redirect_uri.as_str()),
            ("code_verifier", flow.verifier.expose()),
        ];
        let tokens = self
            .request_tokens(&discovery, SecretIn::likeliest(&discovery), &fields)
            .await
            .map_err(exchange_error)?;
        self.vouch(&discovery, tokens, Some(&flow.nonce)).await
    }
}

#[test]
fn challenge_is_that_of_the_example_in_rfc_7636() {
    let verifier = Credential::new("dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk".into());
    assert_eq!(
        challenge_of(&verifier),
        "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"
    );
}

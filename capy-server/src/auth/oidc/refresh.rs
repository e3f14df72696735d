//! Asks the provider whether it still knows a person, by using their refresh token.

use axum::http::StatusCode;
use capy_core::wire::Credential;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::request::Failure;
use super::{Oidc, SecretIn, userinfo};
use crate::auth::id_token::Discovery;
use crate::auth::sso::RefreshGrant;

/// Whether an error speaks of the person. Any other, such as `invalid_client` after the client's
/// secret has expired, would meet everybody at once, and so counts as an outage.
fn is_refusal(status: StatusCode, code: &str) -> bool {
    match code {
        "invalid_grant" | "interaction_required" | "login_required" | "consent_required" => {
            status != StatusCode::TOO_MANY_REQUESTS
        }
        // Dex answers a dead token with the first. Keycloak gives both with 403, for a whole realm.
        "invalid_request" | "access_denied" => status == StatusCode::BAD_REQUEST,
        _ => false,
    }
}

pub(crate) struct Answer {
    pub(crate) verdict: Verdict,
    /// What replaces the grant, if that was used. Many providers take a token only once.
    pub(crate) next: Option<RefreshGrant>,
}

impl From<Verdict> for Answer {
    fn from(verdict: Verdict) -> Self {
        Self {
            verdict,
            next: None,
        }
    }
}

/// What the provider says of a person.
pub(crate) enum Verdict {
    Confirmed,
    /// It has refused them, in these words.
    Refused(String),
    /// It has said nothing of them, for this cause.
    Unknown(String),
}

/// What a [`RefreshGrant`] holds.
#[derive(Deserialize, Serialize)]
struct Grant {
    issuer: String,
    client_id: String,
    token: Credential,
}

#[derive(Deserialize)]
struct Refreshed {
    access_token: Credential,
    id_token: Option<Credential>,
    refresh_token: Option<Credential>,
}

impl Oidc {
    pub(super) fn grant_of(&self, token: Credential) -> RefreshGrant {
        let grant = Grant {
            issuer: self.settings.issuer.to_string(),
            client_id: self.settings.client_id.clone(),
            token,
        };
        let json = serde_json::to_vec(&grant).expect("strings always serialize");
        RefreshGrant(Zeroizing::new(json))
    }

    pub(crate) async fn ask_again(&self, grant: &[u8]) -> Answer {
        let Ok(grant) = serde_json::from_slice::<Grant>(grant) else {
            return Verdict::Unknown("the stored refresh token is from another release".into())
                .into();
        };
        // After a change of provider, the new one must not be handed the old one's tokens.
        if grant.issuer != *self.settings.issuer || grant.client_id != self.settings.client_id {
            return Verdict::Unknown("the refresh token is of another provider or client".into())
                .into();
        }
        match self.refresh(grant.token).await {
            Ok(answer) => answer,
            Err(Failure::Refused {
                status,
                code,
                words,
            }) if is_refusal(status, &code) => Verdict::Refused(words).into(),
            Err(Failure::Refused { words, .. }) => Verdict::Unknown(words).into(),
            Err(Failure::Unavailable(cause) | Failure::Broken(cause)) => {
                Verdict::Unknown(cause).into()
            }
        }
    }

    async fn refresh(&self, token: Credential) -> Result<Answer, Failure> {
        let discovery = self.discovery().await?;
        let fields = [
            ("grant_type", "refresh_token"),
            ("refresh_token", token.expose()),
        ];
        let refreshed: Refreshed = self
            .request_tokens(&discovery, SecretIn::likeliest(&discovery), &fields)
            .await?;
        Ok(Answer {
            verdict: judge(&discovery, &refreshed).await,
            next: Some(self.grant_of(refreshed.refresh_token.unwrap_or(token))),
        })
    }
}

/// GitLab renews a token without looking at its owner. It does look to make an ID token or a
/// userinfo, so one of those must follow.
async fn judge(discovery: &Discovery, refreshed: &Refreshed) -> Verdict {
    let (None, Some(url)) = (&refreshed.id_token, &discovery.userinfo_endpoint) else {
        return Verdict::Confirmed;
    };
    match userinfo::knows_owner(url, &refreshed.access_token).await {
        Ok(true) => Verdict::Confirmed,
        Ok(false) => Verdict::Refused("its userinfo endpoint turns their new token away".into()),
        Err(cause) => Verdict::Unknown(cause),
    }
}

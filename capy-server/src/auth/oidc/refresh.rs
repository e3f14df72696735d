//! Asks the provider whether it still knows a person, by using their refresh token.

use capy_core::wire::Credential;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::request::Failure;
use super::{Oidc, SecretIn};
use crate::auth::sso::RefreshGrant;

/// The errors that speak of the person. Any other, such as `invalid_client` after the client's
/// secret has expired, would meet everybody at once, and so counts as an outage. Dex answers a dead
/// token with `invalid_request`.
const REFUSALS: [&str; 6] = [
    "invalid_grant",
    "invalid_request",
    "access_denied",
    "interaction_required",
    "login_required",
    "consent_required",
];

/// What the provider says of a person.
pub(crate) enum Verdict {
    /// It still knows them. This replaces the grant, since many providers take a token only once.
    Confirmed(RefreshGrant),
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
    /// Only a reply with an access token is a yes.
    #[serde(rename = "access_token")]
    _access_token: Credential,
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

    pub(crate) async fn ask_again(&self, grant: &[u8]) -> Verdict {
        let Ok(grant) = serde_json::from_slice::<Grant>(grant) else {
            return Verdict::Unknown("the stored refresh token is from another release".into());
        };
        // After a change of provider, the new one must not be handed the old one's tokens.
        if grant.issuer != *self.settings.issuer || grant.client_id != self.settings.client_id {
            return Verdict::Unknown("the refresh token is of another provider or client".into());
        }
        match self.refresh(&grant.token).await {
            Ok(refreshed) => {
                let token = refreshed.refresh_token.unwrap_or(grant.token);
                Verdict::Confirmed(self.grant_of(token))
            }
            Err(Failure::Refused { code, words }) if REFUSALS.contains(&code.as_str()) => {
                Verdict::Refused(words)
            }
            Err(Failure::Refused { words, .. }) => Verdict::Unknown(words),
            Err(Failure::Unavailable(cause) | Failure::Broken(cause)) => Verdict::Unknown(cause),
        }
    }

    async fn refresh(&self, token: &Credential) -> Result<Refreshed, Failure> {
        let discovery = self.discovery().await?;
        let fields = [
            ("grant_type", "refresh_token"),
            ("refresh_token", token.expose()),
        ];
        self.request_tokens(&discovery, SecretIn::likeliest(&discovery), &fields)
            .await
    }
}

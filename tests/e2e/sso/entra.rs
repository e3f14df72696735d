//! A mock that is as strict as Entra ID about PKCE, redirects and consent. Like Okta and Keycloak,
//! it takes each refresh token only once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use crate::harness::*;

pub(super) type Fields = BTreeMap<String, String>;

pub(super) fn fields(query: &str) -> Fields {
    url::form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .collect()
}

#[derive(Default)]
pub(super) struct Tenant {
    /// Who confirms the next login.
    pub(super) person: String,
    /// The query that the login in progress began with.
    pub(super) asked: Fields,
    pub(super) disabled: BTreeSet<String>,
    /// What each refresh gets in place of an answer.
    pub(super) fault: Option<(u16, Value)>,
    pub(super) withholds_refresh_tokens: bool,
    /// Whether it renews the tokens of those who are disabled, as GitLab does.
    pub(super) checks_only_userinfo: bool,
    pub(super) refreshes: usize,
    pub(super) reused_tokens: usize,
    issued: usize,
    /// Each refresh token that is unused, and whose it is.
    live: BTreeMap<String, String>,
}

pub(super) struct Entra {
    mock: Proxy,
    tenant: Arc<Mutex<Tenant>>,
}

fn invalid_grant(words: &str) -> Reply {
    Reply::of(
        400,
        json!({"error": "invalid_grant", "error_description": words}),
    )
}

impl Tenant {
    fn tokens(&mut self, person: &str) -> Value {
        let mut tokens = json!({"access_token": "canary-access", "token_type": "Bearer"});
        if self.asked["scope"].contains("offline_access") && !self.withholds_refresh_tokens {
            self.issued += 1;
            let token = format!("canary-refresh-{}", self.issued);
            self.live.insert(token.clone(), person.to_owned());
            tokens["refresh_token"] = token.into();
        }
        tokens
    }

    fn refresh(&mut self, token: &str) -> Reply {
        self.refreshes += 1;
        if let Some((status, body)) = &self.fault {
            return Reply::of(*status, body.clone());
        }
        let Some(person) = self.live.remove(token) else {
            self.reused_tokens += 1;
            return invalid_grant("the token was used before");
        };
        if self.disabled.contains(&person) && !self.checks_only_userinfo {
            return invalid_grant(&format!("AADSTS50057: {token} is of a disabled account"));
        }
        Reply::of(200, self.tokens(&person))
    }

    fn proves_the_code(&self, form: &Fields) -> bool {
        let hash = digest(&SHA256, form["code_verifier"].as_bytes());
        form["code"] == "canary-code"
            && form["redirect_uri"] == self.asked["redirect_uri"]
            && self.asked["code_challenge_method"] == "S256"
            && self.asked["code_challenge"] == BASE64_URL_SAFE_NO_PAD.encode(hash)
    }

    fn grant(&mut self, form: &Fields, key: &SigningKey, issuer: &str) -> Reply {
        match form["grant_type"].as_str() {
            "refresh_token" => return self.refresh(&form["refresh_token"]),
            "authorization_code" if !self.proves_the_code(form) => {
                return invalid_grant(&format!("AADSTS501481: no match for {}", form["code"]));
            }
            _ => {}
        }
        let person = self.person.clone();
        let claims = json!({
            "iss": issuer, "aud": "capy", "sub": person, "email": person, "xms_edov": true,
            "nonce": self.asked.get("nonce"),
        });
        let mut tokens = self.tokens(&person);
        tokens["id_token"] = key.sign(&[&claims]).into();
        Reply::of(200, tokens)
    }
}

impl Entra {
    pub(super) fn start() -> Self {
        let tenant = Arc::new(Mutex::new(Tenant::default()));
        let shared = tenant.clone();
        let key = SigningKey::new("one");
        let mock = Proxy::mock(move |request, url| {
            let mut tenant = shared.lock().unwrap();
            let body = match request.path.as_str() {
                "/.well-known/openid-configuration" => json!({
                    "issuer": url,
                    "jwks_uri": format!("{url}/keys"),
                    "authorization_endpoint": format!("{url}/authorize"),
                    "device_authorization_endpoint": format!("{url}/device"),
                    "token_endpoint": format!("{url}/token"),
                    "userinfo_endpoint": format!("{url}/userinfo"),
                    "scopes_supported": ["openid", "profile", "email", "offline_access"],
                    "id_token_signing_alg_values_supported": ["ES256"],
                    "cloud_instance_name": "microsoftonline.com",
                }),
                "/keys" => key.key_set(),
                "/userinfo" if tenant.disabled.contains(&tenant.person) => {
                    return Reply::of(401, Value::Null);
                }
                "/userinfo" => json!({"sub": tenant.person}),
                "/device" => {
                    tenant.asked = fields(&request.body);
                    json!({
                        "device_code": "canary-device-code", "user_code": "ABCD", "expires_in": 60,
                        "interval": 1, "verification_uri": "https://login.example.com/device",
                    })
                }
                "/token" => return tenant.grant(&fields(&request.body), &key, url),
                _ => return Reply::of(404, Value::Null),
            };
            Reply::of(200, body)
        });
        Self { mock, tenant }
    }

    pub(super) fn tenant(&self) -> MutexGuard<'_, Tenant> {
        self.tenant.lock().unwrap()
    }

    /// The flags of a server with this provider.
    pub(super) fn flags(&self, more: &str) -> String {
        format!(
            "--oidc-issuer {} --oidc-client-id capy --org-creators * {more}",
            self.mock.url
        )
    }

    /// Logs in by the device flow.
    pub(super) fn log_in(&self, repo: &Repo, server: &Server, person: &str) -> Run {
        self.tenant().person = person.to_owned();
        repo.capy(&format!("login --sso --server {}", server.url))
    }
}

//! Single sign-on against mocks, each of which is as strict and as odd as its provider's docs say.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use crate::harness::*;

const SECRET: &str = "canary-client-secret";

/// Where a provider wants the client.
#[derive(Clone, Copy, Default)]
enum Client {
    /// With the secret in the body. A header does not count.
    #[default]
    Body,
    /// In the header, and nowhere else.
    Header,
    /// In the body, and a secret is an error.
    Public,
    /// It knows no such client.
    Unknown,
}

#[derive(Clone, Default)]
struct Provider {
    /// What follows the host in the issuer's URL.
    path: &'static str,
    client: Client,
    hides_device_endpoint: bool,
    /// It looks at the client only when it is asked for the tokens, and signs the userinfo.
    is_lax: bool,
    /// Makes a token into what the userinfo endpoint sends, if that is signed.
    alter_userinfo: Option<fn(String) -> String>,
    link_field: Option<&'static str>,
    /// The status and the body of each poll before the one that gets the tokens.
    polls: Vec<(u16, Value)>,
    claims: Value,
    userinfo: Value,
}

fn pending(status: u16) -> Vec<(u16, Value)> {
    vec![(status, json!({"error": "authorization_pending"}))]
}

fn verified() -> Value {
    json!({"email": OWNER, "email_verified": true})
}

impl Provider {
    fn knows_client(&self, request: &Request) -> bool {
        let form = BTreeMap::from_iter(url::form_urlencoded::parse(request.body.as_bytes()));
        let sent = ["client_id", "client_secret"].map(|name| form.get(name).map(|text| &**text));
        let header = format!("Basic {}", BASE64_STANDARD.encode(format!("capy:{SECRET}")));
        let has_header = request.headers.contains(&header);
        match self.client {
            Client::Body => sent == [Some("capy"), Some(SECRET)] && !has_header,
            Client::Header => sent == [None, None] && has_header,
            Client::Public => sent == [Some("capy"), None] && !has_header,
            Client::Unknown => false,
        }
    }

    fn serve(self) -> Proxy {
        let (key, polls) = (SigningKey::new("one"), AtomicUsize::new(0));
        Proxy::mock(move |request, url| {
            let issuer = format!("{url}{}", self.path);
            let discovery = format!(
                "{}/.well-known/openid-configuration",
                self.path.trim_end_matches('/')
            );
            Reply::of(
                200,
                match request.path.as_str() {
                    path if path == discovery => json!({
                        "issuer": issuer,
                        "jwks_uri": format!("{url}/keys"),
                        "device_authorization_endpoint": (!self.hides_device_endpoint).then(|| format!("{url}/device")),
                        "token_endpoint": format!("{url}/token"),
                        "userinfo_endpoint": format!("{url}/userinfo"),
                        "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
                        "id_token_signing_alg_values_supported": ["ES256K", "ES256"],
                    }),
                    "/keys" => key.key_set(),
                    path @ ("/device" | "/token")
                        if !(self.knows_client(request) || self.is_lax && path == "/device") =>
                    {
                        let words = format!("no client has the secret {SECRET}\u{1b}[2J");
                        return Reply::of(
                            401,
                            json!({"error": "invalid_client", "error_description": words}),
                        );
                    }
                    "/device" => json!({
                        "device_code": "canary-device-code", "user_code": "ABCD", "expires_in": 60, "interval": 1,
                        self.link_field.unwrap_or("verification_uri"): "https://login.example.com/device",
                    }),
                    "/token" => match self.polls.get(polls.fetch_add(1, Ordering::Relaxed)) {
                        Some((status, body)) => return Reply::of(*status, body.clone()),
                        None => {
                            let token = key.sign(&[
                                &json!({"iss": issuer, "aud": "capy", "sub": "7"}),
                                &self.claims,
                            ]);
                            json!({"access_token": "canary-access", "token_type": "Bearer", "id_token": token})
                        }
                    },
                    "/userinfo" if request.headers.contains("Bearer canary-access") => {
                        let mut info = self.userinfo.as_object().cloned().unwrap_or_default();
                        info.entry("sub").or_insert(json!("7"));
                        if self.is_lax {
                            let token = key.sign(&[&json!(info)]);
                            let body = self.alter_userinfo.unwrap_or(|token| token)(token);
                            return Reply { status: 200, body };
                        }
                        json!(info)
                    }
                    _ => return Reply::of(404, Value::Null),
                },
            )
        })
    }

    /// Logs in through a server with these flags, in which `MOCK` stands for the provider's URL.
    fn log_in(&self, flags: &str) -> (Run, Server) {
        let (mock, mut server) = (self.clone().serve(), Server::stopped(None));
        let flags = format!(
            "--oidc-issuer MOCK{} --oidc-client-id capy --org-creators * {flags}",
            self.path
        );
        server.flags = flags
            .replace("MOCK", &mock.url)
            .split_whitespace()
            .map(String::from)
            .collect();
        if !matches!(self.client, Client::Public) {
            server
                .variables
                .push(("CAPY_OIDC_CLIENT_SECRET", SECRET.into()));
        }
        server.resume();
        let run = Repo::bare("").capy(&format!(
            "login --sso --color always --server {}",
            server.url
        ));
        server.logged("route=\"/sso\"");
        assert!(!server.log.lock().unwrap().contains("canary"));
        (run.hides("canary").steers_no_terminal(), server)
    }

    #[track_caller]
    fn admits(&self, flags: &str) {
        self.log_in(flags)
            .0
            .ok()
            .says(OWNER)
            .says("https://login.example.com/device");
    }

    #[track_caller]
    fn refuses(&self, flags: &str, why: &str) {
        let (run, server) = self.log_in(flags);
        run.exits(4).says(why);
        assert_eq!(server.sql("SELECT hash FROM sessions"), 0);
    }

    fn with(&self, claims: Value) -> Self {
        Self {
            claims,
            polls: Vec::new(),
            ..self.clone()
        }
    }
}

#[test]
fn google_and_dex_get_the_client_in_the_body() {
    let dex = Provider {
        polls: pending(401),
        claims: verified(),
        ..Default::default()
    };
    Provider {
        path: "/dex",
        ..dex.clone()
    }
    .admits("");
    Provider {
        polls: pending(428),
        link_field: Some("verification_url"),
        ..dex
    }
    .admits("");
}

#[test]
fn gitlab_needs_its_device_endpoint_named() {
    let gitlab = Provider {
        hides_device_endpoint: true,
        claims: verified(),
        ..Default::default()
    };
    let (run, server) = gitlab.log_in("");
    run.exits(5);
    server.logged("pass --oidc-device-endpoint");
    gitlab.admits("--oidc-device-endpoint MOCK/device");
}

#[test]
fn entra_vouches_by_xms_edov_or_by_a_domain_that_the_operator_trusts() {
    let entra = Provider {
        path: "/tenant/v2.0",
        client: Client::Public,
        userinfo: json!({"email": OWNER}),
        ..Default::default()
    };
    entra
        .with(json!({"email": OWNER, "xms_edov": true}))
        .admits("");
    entra
        .with(json!({"email": OWNER, "xms_edov": "1"}))
        .admits("");
    let (bare, trust) = (
        entra.with(json!({"email": OWNER})),
        "--oidc-trusted-domains example.com",
    );
    bare.refuses("", "not verified");
    bare.refuses(
        "--oidc-trusted-domains ample.com,mail.example.com",
        "not verified",
    );
    bare.admits(trust);
    entra
        .with(json!({"email": OWNER, "xms_edov": false}))
        .refuses(trust, "not verified");
    let declined = vec![(400, json!({"error": "authorization_declined"}))];
    Provider {
        polls: declined,
        ..entra
    }
    .refuses("", "refused at the provider");
}

#[test]
fn zitadel_may_name_other_audiences_if_the_token_is_for_this_client() {
    let zitadel = Provider {
        userinfo: verified(),
        ..Default::default()
    };
    zitadel
        .with(json!({"aud": ["project", "capy"], "azp": "capy"}))
        .admits("");
    for party in [json!("another"), Value::Null] {
        let (run, server) = zitadel
            .with(json!({"aud": ["another", "capy"], "azp": party}))
            .log_in("");
        run.exits(5);
        server.logged("not issued to this client");
    }
}

#[test]
fn authentik_and_keycloak_need_a_verified_address_or_a_trusted_domain() {
    for path in ["/application/o/capy/", "/realms/acme"] {
        let claims = json!({"email": OWNER, "email_verified": false});
        let provider = Provider {
            path,
            claims,
            ..Default::default()
        };
        provider.refuses("", "not verified");
        provider.admits("--oidc-trusted-domains example.com");
    }
}

#[test]
fn okta_gets_the_client_in_the_header_alone_and_is_asked_for_the_userinfo() {
    let claims = json!({"email": OWNER});
    let okta = Provider {
        client: Client::Header,
        claims,
        userinfo: verified(),
        ..Default::default()
    };
    okta.admits("");
    Provider {
        is_lax: true,
        ..okta.clone()
    }
    .admits("");
    let userinfo = json!({"sub": "8", "email": OWNER, "email_verified": true});
    Provider { userinfo, ..okta }.log_in("").0.exits(5);
}

#[test]
fn signed_userinfo_needs_the_providers_signature_and_must_be_for_this_client() {
    let signer = Provider {
        is_lax: true,
        userinfo: verified(),
        claims: json!({}),
        ..Default::default()
    };
    let by_another_key = |_| SigningKey::new("one").sign(&[&verified(), &json!({"sub": "7"})]);
    let unsigned = |token: String| {
        let header = BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#);
        format!("{header}.{}.", token.split('.').nth(1).unwrap())
    };
    for alter in [by_another_key as fn(_) -> _, unsigned] {
        let forger = Provider {
            alter_userinfo: Some(alter),
            ..signer.clone()
        };
        let (run, server) = forger.log_in("");
        run.exits(5);
        server.logged("the userinfo's signature is not the provider's");
    }

    let userinfo = json!({"email": OWNER, "email_verified": true, "aud": "another"});
    let (run, server) = Provider { userinfo, ..signer }.log_in("");
    run.exits(5);
    server.logged("names another issuer or client");
}

#[test]
fn outage_while_polling_does_not_end_the_login() {
    let polls = vec![
        (502, json!("<html>")),
        (500, json!({"error": "server_error"})),
        (429, Value::Null),
    ];
    Provider {
        polls,
        claims: verified(),
        ..Default::default()
    }
    .admits("");
}

#[test]
fn providers_reason_reaches_the_user_and_the_log_without_any_secret() {
    let body = json!({"error": "invalid_grant", "error_description": "canary-device-code: blocked by policy"});
    let (run, server) = Provider {
        polls: vec![(400, body)],
        ..Default::default()
    }
    .log_in("");
    run.exits(4).says("blocked by policy");
    server.logged("blocked by policy");

    let (run, server) = Provider {
        client: Client::Unknown,
        ..Default::default()
    }
    .log_in("");
    run.exits(5)
        .says("invalid_client: no client has the secret");
    server.logged("invalid_client");
}

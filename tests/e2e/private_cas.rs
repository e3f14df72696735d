//! Which connections `CAPY_CA_FILE` pins, and to which it only adds CAs.
//!
//! `SSL_CERT_FILE` stands for the system's CAs, which it replaces only on Linux.

#![cfg(target_os = "linux")]

use std::sync::Arc;

use serde_json::{Value, json};

use crate::harness::*;
use crate::tls::{certify, secure};

const SUBJECT: &str = "repo:acme/shop";

/// Makes a CA and a certificate for loopback, and gives the full path of the CA's file.
fn new_ca(repo: &Repo, name: &str) -> String {
    let file = certify(repo, name, "127.0.0.1");
    repo.dir.join(file).display().to_string()
}

/// An issuer with a token endpoint like GitHub's, under the certificate that was made last.
fn issuer(repo: &Repo, key: Arc<SigningKey>) -> Proxy {
    Proxy::mock_with_tls(repo.top.path(), move |request, url| {
        let body = match request.path.split_once('?') {
            Some((_, query)) => {
                let (_, audience) = url::form_urlencoded::parse(query.as_bytes())
                    .next()
                    .unwrap();
                let claims = json!({"iss": url, "aud": audience, "sub": SUBJECT});
                json!({"value": key.sign(&[&claims])})
            }
            None if request.path == "/keys" => key.key_set(),
            None => json!({"issuer": url, "jwks_uri": format!("{url}/keys")}),
        };
        Reply::of(200, body)
    })
}

/// A Transit engine whose ciphertext is its plaintext, under the certificate that was made last.
fn transit(repo: &Repo) -> Proxy {
    Proxy::mock_with_tls(repo.top.path(), |request, _| {
        let asked: Value = serde_json::from_str(&request.body).unwrap();
        let data = match asked["plaintext"].as_str() {
            Some(text) => json!({"ciphertext": format!("vault:v1:{text}")}),
            None => {
                json!({"plaintext": asked["ciphertext"].as_str().unwrap().strip_prefix("vault:v1:")})
            }
        };
        Reply::of(200, json!({"data": data}))
    })
}

fn transit_flags(repo: &Repo, transit: &Proxy) -> Vec<String> {
    repo.write("../token", "token");
    vec![
        format!("--transit-url={}/v1/transit", transit.url),
        format!("--transit-token-file={}/token", repo.top.path().display()),
        "--transit-key=capy".into(),
    ]
}

#[test]
fn issuer_may_have_a_public_or_a_private_ca_beside_a_private_transit() {
    let certificates = Repo::bare("");
    let key = Arc::new(SigningKey::new("first"));
    let public_ca = new_ca(&certificates, "public");
    let public_issuer = issuer(&certificates, key.clone());
    new_ca(&certificates, "unknown");
    let unknown_issuer = issuer(&certificates, key.clone());
    let private_ca = new_ca(&certificates, "private");
    let private_issuer = issuer(&certificates, key.clone());
    let transit = transit(&certificates);
    let trust = [
        ("CAPY_CA_FILE", &*private_ca),
        ("SSL_CERT_FILE", &public_ca),
    ];

    let mut server = Server::stopped(None);
    server.variables = trust.map(|(name, file)| (name, file.to_owned())).into();
    server.flags = transit_flags(&certificates, &transit);
    for issuer in [&public_issuer, &private_issuer, &unknown_issuer] {
        server
            .flags
            .push(format!("--pipeline-issuers={}", issuer.url));
    }
    server.resume();
    assert!(!transit.take().is_empty());
    let owner = Repo::team(&server.url, &server);
    let runner = owner.new_machine("runner");
    let mint =
        |issuer: &Proxy| owner.mint(&format!("--issuer {} --claim sub={SUBJECT}", issuer.url));
    let read_on_github = |issuer: &Proxy| {
        let job = [
            trust[0],
            trust[1],
            (CODE, &mint(issuer)),
            (
                "ACTIONS_ID_TOKEN_REQUEST_URL",
                &format!("{}/token", issuer.url),
            ),
            ("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "runner"),
        ];
        runner.capy_in(&job, "get A")
    };
    assert_eq!(read_on_github(&public_issuer).ok().stdout, "live-a\n");
    assert_eq!(read_on_github(&private_issuer).ok().stdout, "live-a\n");

    // Neither the runner nor the server speaks to an issuer whose CA is in neither place.
    read_on_github(&unknown_issuer)
        .exits(5)
        .says("add a private CA");
    let token = key.sign(&[&json!({"iss": unknown_issuer.url, "aud": server.url, "sub": SUBJECT})]);
    let job = [
        (CODE, &*mint(&unknown_issuer)),
        ("CAPY_ID_TOKEN", &token),
        ("CAPY_TIMEOUT", "1"),
    ];
    runner.capy_in(&job, "get A").exits(5);
    server.logged("add a private CA");
    assert!(unknown_issuer.take().is_empty());
}

#[test]
fn systems_cas_cannot_vouch_for_a_pinned_transit() {
    let repo = Repo::bare("");
    let private_ca = new_ca(&repo, "private");
    let public_ca = new_ca(&repo, "public");
    let transit = transit(&repo);
    let mut server = Server::stopped(None);
    server.flags = transit_flags(&repo, &transit);
    server.variables = vec![("SSL_CERT_FILE", public_ca), ("CAPY_CA_FILE", private_ca)];
    let flags = format!("--listen 127.0.0.1:0 {}", server.flags.join(" "));
    server
        .run("serve", &flags)
        .exits(1)
        .says("no CA in CAPY_CA_FILE");
    assert!(transit.take().is_empty());

    server.variables.pop();
    server.resume();
    assert!(!transit.take().is_empty());
}

#[test]
fn systems_cas_cannot_vouch_for_a_pinned_capy_server() {
    let repo = Repo::bare("A=1\n");
    let private_ca = new_ca(&repo, "private");
    let (server, _, public_ca) = secure(&repo);
    let system = ("SSL_CERT_FILE", public_ca.as_str());
    let pin = ("CAPY_CA_FILE", private_ca.as_str());
    let url = &server.url;
    let login = format!(
        "login --server {url} --email {OWNER} --code {}",
        server.login_code(OWNER)
    );
    let init = format!("init --server {url} --phrase-file ../phrase");
    for command in [&login, &init, "sync"] {
        repo.capy_in(&[system], command).ok();
    }
    let code = repo.capy_in(&[system], "deploy").ok().stdout;

    for caller in [vec![system], vec![system, (CODE, &code)]] {
        repo.capy_in(&caller, "get A").ok();
        let pinned = [&caller[..], &[pin]].concat();
        repo.capy_in(&pinned, "get A")
            .exits(5)
            .says("no CA in CAPY_CA_FILE");
    }
}

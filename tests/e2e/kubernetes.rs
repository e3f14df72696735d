//! A Kubernetes cluster as the issuer of a bound code's tokens.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::harness::*;

const ACCOUNT: &str = "system:serviceaccount:shop:app";

/// Answers as the API server does, where each document has one type that the request must accept.
fn api_server(request: &Request, url: &str, key: &SigningKey) -> Reply {
    let (media_type, document) = match request.path.as_str() {
        "/.well-known/openid-configuration" => (
            "application/json",
            json!({
                "issuer": url, "jwks_uri": format!("{url}/openid/v1/jwks"),
                "response_types_supported": ["id_token"], "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": ["ES256"],
            }),
        ),
        "/openid/v1/jwks" => ("application/jwk-set+json", key.key_set()),
        _ => return Reply::of(404, Value::Null),
    };
    let (_, rest) = request.headers.split_once(r#""accept": ""#).unwrap();
    let (accept, _) = rest.split_once('"').unwrap();
    if accept
        .split(',')
        .any(|listed| [media_type, "*/*"].contains(&listed.trim()))
    {
        Reply::of(200, document)
    } else {
        Reply::of(406, Value::Null)
    }
}

#[test]
fn service_accounts_token_works_once_the_cluster_shows_its_keys_to_anyone() {
    let key = Arc::new(SigningKey::new("cluster"));
    let is_public = Arc::new(AtomicBool::new(false));
    let cluster = Proxy::mock({
        let key = key.clone();
        let is_public = is_public.clone();
        move |request, url| {
            if is_public.load(Ordering::SeqCst) {
                api_server(request, url, &key)
            } else {
                Reply::of(403, json!({"kind": "Status", "reason": "Forbidden"}))
            }
        }
    });
    let server = Server::with(&format!("--pipeline-issuers {}", cluster.url));
    let owner = Repo::team(&server.url, &server);
    let code = owner.mint(&format!("--issuer {} --claim sub={ACCOUNT}", cluster.url));
    let pod = owner.new_machine("pod");
    let claims = json!({
        "iss": cluster.url, "aud": [server.url], "sub": ACCOUNT, "nbf": unix_time(),
        "kubernetes.io": {"namespace": "shop", "serviceaccount": {"name": "app", "uid": "1"}},
    });
    pod.write("../token", key.sign(&[&claims]));
    let variables = [(CODE, &*code), ("CAPY_ID_TOKEN_FILE", "../token")];

    // The server says to come back later, and a short timeout keeps the pod from waiting for that.
    let impatient = [variables[0], variables[1], ("CAPY_TIMEOUT", "1")];
    pod.capy_in(&impatient, "get A").exits(5);
    server.logged("system:service-account-issuer-discovery");

    is_public.store(true, Ordering::SeqCst);
    assert_eq!(pod.capy_in(&variables, "get A").ok().stdout, "live-a\n");
}

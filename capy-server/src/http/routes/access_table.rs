//! Every route against every kind of caller.

use axum::body::{Body, to_bytes};
use axum::http::Request;
use capy_core::{Blob, Email, MachineId, Revision, Sealed};
use serde_json::{Value, json};
use tower::ServiceExt;

use super::table;
use crate::auth::pipeline_tokens::Issuers;
use crate::http::Service;
use crate::keys::wrap_key_file::WrapKeyFile;
use crate::store::Store;

const CALLERS: [&str; 9] =
    ["none", "expired", "stranger", "kicked", "reader", "scoped", "member", "admin", "owner"];
const ORG: &str = "00000000000000000000000000000001";
const PROJECT: &str = "00000000000000000000000000000002";
const ISSUER: &str = "https://issuer.invalid";
const OK: u16 = 0;

/// The route, a word that picks its request, and each caller's status. `scoped` has only `dev`.
#[rustfmt::skip]
const ROWS: &[(&str, &str, [u16; 9])] = &[
    //                                                    none expired stranger kicked reader scoped member admin owner
    ("GET /healthz", "",                                  [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("GET /readyz", "",                                   [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("GET /openapi.json", "",                             [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /sso", "ticket",                               [404, 404, 404, 404, 404, 404, 404, 404, 404]),
    ("POST /sso/code", "ticket",                          [404, 404, 404, 404, 404, 404, 404, 404, 404]),
    ("POST /login-codes", "person",                       [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /login", "wrong code",                         [401, 401, 401, 401, 401, 401, 401, 401, 401]),
    ("GET /session", "",                                  [401, 401, OK,  401, OK,  OK,  OK,  OK,  OK]),
    ("DELETE /session", "",                               [401, 401, OK,  401, OK,  OK,  OK,  OK,  OK]),
    ("DELETE /sessions", "",                              [401, 401, OK,  401, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs", "org",                                 [401, 401, OK,  401, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/wrap", "device",                   [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/wrap", "others' invite",           [401, 401, 403, 401, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/wrap", "next device",              [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/wrap", "invite",                   [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/wrap", "invite self",              [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/wrap", "invite owner",             [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/co-decrypt", "own key",            [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/co-decrypt", "others' key",        [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/co-decrypt", "others' code",       [401, 401, 403, 401, 403, 403, 403, 403, 403]),
    ("DELETE /orgs/{org}/invites/{invite}", "",           [401, 401, 403, 403, 403, 403, OK,  403, 403]),
    ("POST /orgs/{org}/rotation", "rotation",             [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/hand-overs", "kept phrase",        [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/hand-overs", "kept key",           [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/devices/{device}/hand-overs", "owner's proof",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/devices/{device}/hand-overs", "others' proof",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/devices/{device}/wrap", "owner's proof",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/devices/{device}/receipt", "owner's proof",
                                                          [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("GET /orgs/{org}/key-holders", "",                   [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/key-files", "deploy",              [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
    ("PUT /orgs/{org}/moved", "moved",                    [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/repairs", "repair",                [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/deploys/{deploy}/maker", "",       [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /deploy/{deploy}/key-file", "claim",           [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/key-file", "unspent claim",   [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("GET /orgs/{org}/leases", "",                        [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("PUT /orgs/{org}/leases", "lease",                   [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("GET /orgs/{org}/projects/{project}/environments/{env}/head", "",
                                                          [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
    ("POST /deploy/{deploy}/head", "claim",               [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/head", "key as claim",        [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("GET /orgs/{org}/members", "",                       [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/grants", "make admin",             [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/grants", "make owner",             [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/grants", "demote owner",           [401, 401, 403, 403, 403, 403, 403, 403, 409]),
    ("POST /orgs/{org}/kick", "person",                   [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/kick", "self",                     [401, 401, 403, 403, OK,  OK,  OK,  OK,  409]),
    ("POST /orgs/{org}/kick", "owner",                    [401, 401, 403, 403, 403, 403, 403, 403, 409]),
    ("GET /orgs/{org}/devices", "",                       [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("DELETE /orgs/{org}/devices/{device}", "",           [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("DELETE /orgs/{org}/devices/{device}", "owner's",    [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("POST /orgs/{org}/deploys", "deploy",                [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/bound-deploys", "bound",           [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/bound-deploys", "bound to anyone", [401, 401, 403, 403, 403, 403, 403, 400, 400]),
    ("GET /orgs/{org}/deploys", "",                       [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("DELETE /orgs/{org}/deploys/{deploy}", "",           [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /deploy/{deploy}/decrypt", "claim",            [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/decrypt", "key as claim",     [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /deploy/{deploy}/revisions", "unspent claim",  [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /deploy/{deploy}/blobs/{blob}", "claim",       [OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK,  OK]),
    ("POST /deploy/{deploy}/blobs/{blob}", "key as claim", [403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("POST /orgs/{org}/revisions", "next key",            [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("GET /orgs/{org}/exposures", "",                     [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/events", "",                        [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("GET /orgs/{org}/blobs/{blob}", "",                  [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
    ("PUT /orgs/{org}/blobs/{blob}", "",                  [401, 401, 403, 403, 403, OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/revisions", "dev",                 [401, 401, 403, 403, 403, OK,  OK,  OK,  OK]),
    ("POST /orgs/{org}/revisions", "production",          [401, 401, 403, 403, 403, 403, OK,  OK,  OK]),
    ("POST /orgs/{org}/revisions", "removal",             [401, 401, 403, 403, 403, 403, 403, OK,  OK]),
    ("POST /orgs/{org}/imports", "import",                [401, 401, 403, 403, 403, 403, 403, 403, OK]),
    ("GET /orgs/{org}/heads", "",                         [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/projects/{project}/heads", "",      [401, 401, 403, 403, OK,  OK,  OK,  OK,  OK]),
    ("GET /orgs/{org}/projects/{project}/environments/{env}/revisions", "",
                                                          [401, 401, 403, 403, OK,  403, OK,  OK,  OK]),
];

/// A session, and the `key.enc` that goes with it.
#[derive(Clone, Default)]
struct Person {
    token: String,
    key: Value,
    invite: Value,
}

/// An org with one of each caller, a `bystander` to act on, and a revision of `production`.
#[derive(Clone)]
struct World {
    service: Service,
    people: std::collections::BTreeMap<&'static str, Person>,
    code: Value,
    next_device: Value,
    deploy: Value,
}

fn email(who: &str) -> String {
    format!("{who}@example.com")
}

fn grant(role: &str) -> Value {
    json!({"role": role, "read_only": false, "scope": null})
}

fn wrap(mut record: Value) -> Value {
    record["inner"] = json!(Sealed::from_bytes(vec![0; 60]));
    record["key_check"] = json!("a".repeat(64));
    record
}

fn invite(who: &str, grant: Value) -> Value {
    wrap(json!({"purpose": "invite", "email": email(who), "grant": grant, "seconds": 600}))
}

fn hand_over(project_id: Value) -> Value {
    let label = json!({"generation": 1, "key_check": "a".repeat(64)});
    json!({"project_id": project_id, "from": label, "to": label, "sealed": Sealed::from_bytes(vec![0; 60])})
}

fn first(env: &str) -> Revision {
    let json = json!({
        "project_id": format!("{PROJECT}/{env}"), "seq": 1, "parent": null, "blob": Blob::default().id(),
        "seal": Sealed::from_bytes(vec![0; 30]), "generation": 1, "key_check": "a".repeat(64), "removed": false,
    });
    serde_json::from_value(json).unwrap()
}

impl World {
    async fn send(&self, who: &str, route: &str, body: &Value) -> (u16, Value) {
        let (method, path) = route.split_once(' ').unwrap();
        let path =
            path.replace("{org}", ORG).replace("{project}", PROJECT).replace("{env}", "production");
        let path = path.replace("{deploy}", self.deploy["id"].as_str().unwrap_or_default());
        let mut request = Request::builder()
            .method(method)
            .uri(path.replace("{blob}", Blob::default().id().as_str()));
        if let Some(person) = self.people.get(who) {
            request = request.header("authorization", format!("Bearer {}", person.token));
        }
        let body = if body.is_null() { Body::empty() } else { body.to_string().into() };
        let response = self
            .service
            .router()
            .oneshot(request.header("content-type", "application/json").body(body).unwrap());
        let (parts, body) = response.await.unwrap().into_parts();
        let status = if parts.status.is_success() { OK } else { parts.status.as_u16() };
        (
            status,
            serde_json::from_slice(&to_bytes(body, usize::MAX).await.unwrap()).unwrap_or_default(),
        )
    }

    async fn must(&self, who: &str, route: &str, body: Value) -> Value {
        let (status, reply) = self.send(who, route, &body).await;
        assert_eq!(status, OK, "{who}: {route}: {reply}");
        reply
    }

    async fn log_in(&mut self, who: &'static str) {
        let address: Email = email(who).parse().unwrap();
        let code = self.service.login_code(&address).await.unwrap();
        let session = self
            .must(
                "",
                "POST /login",
                json!({"email": address, "code": code, "machine": MachineId::random()}),
            )
            .await;
        self.people.insert(
            who,
            Person { token: session["token"].as_str().unwrap().into(), ..Person::default() },
        );
    }

    async fn enrol(&mut self, who: &'static str, invite: &Value) {
        let key = self
            .must(
                who,
                "POST /orgs/{org}/wrap",
                wrap(json!({"purpose": "device", "name": who, "invite": invite})),
            )
            .await;
        let person = self.people.get_mut(who).unwrap();
        (person.key, person.invite) = (key, invite.clone());
    }

    async fn build(service: Service) -> Self {
        let mut world = Self {
            service,
            people: Default::default(),
            code: Value::Null,
            next_device: Value::Null,
            deploy: Value::Null,
        };
        for (who, org) in [("owner", ORG), ("stranger", PROJECT)] {
            world.log_in(who).await;
            world.must(who, "POST /orgs", json!({"id": org, "key_check": "a".repeat(64)})).await;
        }
        world.enrol("owner", &Value::Null).await;
        world.must("owner", "PUT /orgs/{org}/blobs/{blob}", Value::Null).await;
        world.must("owner", "POST /orgs/{org}/revisions", json!(first("production"))).await;
        for who in ["expired", "kicked", "reader", "scoped", "member", "admin", "bystander"] {
            let mut grant = grant(if ["expired", "kicked", "admin"].contains(&who) {
                "admin"
            } else {
                "member"
            });
            grant["read_only"] = json!(who == "reader");
            grant["scope"] = json!((who == "scoped").then(|| [format!("{PROJECT}/dev")]));
            let code = world.must("owner", "POST /orgs/{org}/wrap", invite(who, grant)).await;
            world.log_in(who).await;
            world.enrol(who, &code["record"]).await;
        }
        world.code =
            world.must("owner", "POST /orgs/{org}/wrap", invite("invitee", grant("member"))).await;
        world.next_device = world
            .must("owner", "POST /orgs/{org}/wrap", wrap(json!({"purpose": "next_device"})))
            .await;
        world.deploy =
            world.must("owner", "POST /orgs/{org}/deploys", world.body("", "deploy")).await;
        world.must("owner", "PUT /orgs/{org}/leases", world.body("", "lease")).await;
        world.must("", "POST /deploy/{deploy}/decrypt", world.body("", "claim")).await;
        world.must("owner", "POST /orgs/{org}/kick", json!({"email": email("kicked")})).await;
        let expire = "UPDATE sessions SET expires = 1 WHERE user_id IN (SELECT id FROM users WHERE email LIKE 'expired@%')";
        world.service.store.run(expire).await.unwrap();
        world
    }

    fn body(&self, who: &str, case: &str) -> Value {
        let second =
            Revision { seq: 2, parent: Some(first("production").id()), ..first("production") };
        let regrant = |whom: &str, role: &str| json!({"email": email(whom), "grant": grant(role), "step_down": false});
        let key = |whose: &str| {
            self.people.get(whose).map(|person| person.key.clone()).filter(|key| !key.is_null())
        };
        match case {
            "" | "owner's" => Value::Null,
            "person" => json!({"email": email("bystander")}),
            "self" => json!({"email": email(who)}),
            "owner" => json!({"email": email("owner")}),
            "wrong code" => {
                json!({"email": email(who), "code": "0000", "machine": MachineId::random()})
            }
            "ticket" => json!({"ticket": self.code["outer"]}),
            "org" => json!({"id": "3".repeat(32), "key_check": "a".repeat(64)}),
            "device" => wrap(json!({"purpose": "device", "name": "x"})),
            "others' invite" => {
                wrap(json!({"purpose": "device", "name": "x", "invite": self.code["record"]}))
            }
            "next device" => wrap(json!({"purpose": "next_device"})),
            "invite" => invite("new", grant("admin")),
            "invite self" => invite(who, grant("owner")),
            "invite owner" => invite("new", grant("owner")),
            "own key" => key(who).or(key("owner")).unwrap(),
            "others' key" => key("bystander").unwrap(),
            "others' code" => self.code.clone(),
            "rotation" => {
                let next = Revision { key_check: "b".repeat(64).parse().unwrap(), ..second };
                json!({"key_check": next.key_check, "device": self.next_device["record"], "revisions": [next]})
            }
            "kept phrase" => {
                let Value::Object(mut plain) = self.body(who, "rotation") else { unreachable!() };
                let revisions = plain.remove("revisions");
                let hand_overs = [hand_over(json!(second.project_id)), hand_over(Value::Null)];
                json!({"phrase": plain, "revisions": revisions, "hand_overs": hand_overs, "devices": [], "deploys": []})
            }
            "kept key" => {
                let (next, handed) =
                    (self.body(who, "next key"), hand_over(json!(second.project_id)));
                json!({"phrase": null, "revisions": [next], "hand_overs": [handed], "devices": [], "deploys": []})
            }
            "owner's proof" | "others' proof" => {
                let key = key(if case == "owner's proof" { "owner" } else { "bystander" }).unwrap();
                json!({"outer": key["outer"], "inner": key["outer"], "rotation": 1})
            }
            "lease" => json!({"project_id": second.project_id, "seconds": 60}),
            "moved" => json!({"moved": true}),
            "repair" => {
                let next = Revision { parent: None, ..second };
                json!({"head": first("production").id(), "parent_seq": 0, "revision": next})
            }
            "make admin" => regrant("bystander", "admin"),
            "make owner" => regrant("bystander", "owner"),
            "demote owner" => regrant("owner", "member"),
            "deploy" => {
                wrap(json!({"project_id": second.project_id, "generation": 1, "name": "ci"}))
            }
            "bound" | "bound to anyone" => {
                let claims = json!({if case == "bound" { "sub" } else { "environment" }: "x"});
                let pipeline = json!({"issuer": ISSUER, "audience": "capy", "claims": claims});
                json!({"deploy": self.body(who, "deploy"), "pipeline": pipeline})
            }
            "claim" => json!({"org": ORG, "outer": self.deploy["outer"], "attempt": ORG}),
            "unspent claim" => {
                json!({"org": ORG, "outer": self.deploy["outer"], "attempt": PROJECT})
            }
            "key as claim" => {
                json!({"org": ORG, "outer": key("owner").unwrap()["outer"], "attempt": ORG})
            }
            "next key" => {
                json!(Revision { generation: second.generation.next().unwrap(), ..second })
            }
            "dev" => json!(first("dev")),
            "production" => json!(second),
            "removal" => json!(Revision { removed: true, ..second }),
            "import" => json!({"revisions": [second]}),
            other => panic!("no request for {other}"),
        }
    }
}

#[test]
fn every_route_has_a_row() {
    for route in table() {
        let name = format!("{} {}", route.method, route.path);
        assert!(ROWS.iter().any(|(row, ..)| *row == name), "{name} has no row");
    }
}

#[tokio::test]
async fn every_route_answers_each_caller_as_the_table_says() {
    let original = tempfile::tempdir().unwrap();
    let world = World::build(Service::open(original.path()).await.unwrap()).await;
    world.service.audit.flush().await;
    let saved = world.service.store.clone();
    let keys = WrapKeyFile::bare(original.path().join("wrap.key"));
    let mut service = Service::on(Store::scratch(original.path()).await, keys)
        .await
        .unwrap()
        .with_mailer(|_, _| {});
    service.pipelines = Some(std::sync::Arc::new(Issuers::new(&[ISSUER.into()]).unwrap()));
    let world = World { service, ..world };
    for (route, case, statuses) in ROWS {
        let device = &world.people[if case.starts_with("owner's") { "owner" } else { "bystander" }]
            .key["record"];
        let route = route.replace("{device}", device.as_str().unwrap());
        let route = route.replace("{invite}", world.people["member"].invite.as_str().unwrap());
        for (who, expected) in CALLERS.into_iter().zip(statuses) {
            // Each request meets the same state.
            world.service.store.replace_with(&saved).await.unwrap();
            let (status, reply) = world.send(who, &route, &world.body(who, case)).await;
            assert_eq!(status, *expected, "{who}: {route} ({case}): {reply}");
            assert!(
                who != "scoped"
                    || route.ends_with(".json")
                    || !reply.to_string().contains("production"),
                "{route} shows what is out of scope"
            );
            world.service.audit.flush().await;
        }
    }
}

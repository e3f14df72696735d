//! An org with one of each kind of caller, on two replicas, and a request for each case.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::{Body, to_bytes};
use axum::http::Request;
use capy_core::wire::LAST_END_DATE;
use capy_core::{Blob, Email, MachineId, Revision, Sealed};
use serde_json::{Value, json};
use tempfile::TempDir;
use tower::ServiceExt;

use super::guarding::{Asked, guard_body, with_proof};
use super::plain_party::PlainParty;
use crate::auth::pipeline_tokens::Issuers;
use crate::http::Service;
use crate::keys::wrap_key_file::WrapKeyFile;
use crate::model::caller::Caller;
use crate::model::credential_hash::CredentialHash;
use crate::model::relying_party::Approvers;
use crate::store::{Database, Store};

pub(super) const ORG: &str = "00000000000000000000000000000001";
pub(super) const PROJECT: &str = "00000000000000000000000000000002";
const ISSUER: &str = "https://issuer.invalid";
/// Stands for every status that is a success.
pub(super) const OK: u16 = 0;

/// A session, the `key.enc` that goes with it, and the id of the invite that it came from.
#[derive(Clone, Default)]
pub(super) struct Person {
    token: String,
    pub(super) key: Value,
    invite: Value,
}

/// An org with one of each caller, a `bystander` to act on, and a revision of `production`.
pub(super) struct World {
    /// The replica that [`World::send`] asks.
    pub(super) service: Service,
    /// A second replica on the same database, with connections of its own.
    pub(super) replica: Service,
    pub(super) people: BTreeMap<&'static str, Person>,
    /// The owner's pending invite for `invitee`.
    code: Value,
    /// The device that the owner has reserved for a new phrase.
    next_device: Value,
    /// A deploy code for `production`, which has been used once.
    pub(super) deploy: Value,
    /// The requests for approval that [`World::guard_for_table`] has made, by their case.
    pub(super) asked: BTreeMap<&'static str, Asked>,
    /// The data that [`World::reset`] brings back.
    saved: Store,
    _dir: TempDir,
}

pub(super) fn email(who: &str) -> String {
    format!("{who}@example.com")
}

pub(super) fn grant(role: &str) -> Value {
    json!({"role": role, "read_only": false, "scope": null})
}

pub(super) fn wrap(mut record: Value) -> Value {
    record["inner"] = json!(Sealed::from_bytes(vec![0; 60]));
    record["key_check"] = json!("a".repeat(64));
    record
}

pub(super) fn invite(who: &str, grant: Value) -> Value {
    wrap(json!({"purpose": "invite", "email": email(who), "grant": grant, "seconds": 600}))
}

pub(super) fn hand_over(env_id: Value) -> Value {
    let label = json!({"generation": 1, "key_check": "a".repeat(64)});
    json!({"project_id": env_id, "from": label, "to": label, "sealed": Sealed::from_bytes(vec![0; 60])})
}

/// The first revision of `env`.
pub(super) fn first(env: &str) -> Revision {
    let json = json!({
        "project_id": format!("{PROJECT}/{env}"), "seq": 1, "parent": null, "blob": Blob::default().id(),
        "seal": Sealed::from_bytes(vec![0; 30]), "generation": 1, "key_check": "a".repeat(64), "removed": false,
    });
    serde_json::from_value(json).unwrap()
}

pub(super) async fn answer(service: Service, request: Request<Body>) -> (u16, Value) {
    let (parts, body) = service
        .router()
        .oneshot(request)
        .await
        .unwrap()
        .into_parts();
    let status = if parts.status.is_success() {
        OK
    } else {
        parts.status.as_u16()
    };
    let body = to_bytes(body, usize::MAX).await.unwrap();
    (status, serde_json::from_slice(&body).unwrap_or_default())
}

/// The text that is sent for `body`. A null stands for no body.
pub(super) fn body_text(body: &Value) -> String {
    if body.is_null() {
        String::new()
    } else {
        body.to_string()
    }
}

impl World {
    /// `route` is a method and a path, in which placeholders stand for this world's records.
    /// Each further line of it is a header.
    pub(super) fn request(&self, who: &str, route: &str) -> axum::http::request::Builder {
        let mut lines = route.lines();
        let (method, path) = lines.next().unwrap().split_once(' ').unwrap();
        let path = path
            .replace("{org}", ORG)
            .replace("{project}", PROJECT)
            .replace("{env}", "production")
            .replace("{deploy}", self.deploy["id"].as_str().unwrap_or_default())
            .replace("{blob}", Blob::default().id().as_str());
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header("content-type", "application/json");
        for header in lines {
            let (name, value) = header.split_once(": ").unwrap();
            request = request.header(name, value);
        }
        match self.people.get(who) {
            Some(person) => request.header("authorization", format!("Bearer {}", person.token)),
            None => request,
        }
    }

    /// `route` with the device, the invite, the request and the proof that `case` is about.
    pub(super) fn route(&self, route: &str, case: &str) -> String {
        let holder = if case.starts_with("owner's") {
            "owner"
        } else {
            "bystander"
        };
        let route = route
            .replace("{device}", self.device(holder))
            .replace("{invite}", self.people["member"].invite.as_str().unwrap());
        if case.ends_with("with the phrase") {
            return with_proof(&route);
        }
        match self.asked.get(case) {
            Some(asked) => asked.on(&route),
            // The org's id has the form of a request's, and names none.
            None => route.replace("{request}", ORG),
        }
    }

    pub(super) fn caller<R>(&self, who: &str) -> Caller<R> {
        Caller::new(
            CredentialHash::of_token(&self.people[who].token),
            ORG.parse().unwrap(),
        )
    }

    pub(super) fn device(&self, who: &str) -> &str {
        self.people[who].key["record"].as_str().unwrap()
    }

    pub(super) async fn send(&self, who: &str, route: &str, body: &Value) -> (u16, Value) {
        let text = body_text(body);
        let request = self
            .request(who, route)
            .header("content-length", text.len());
        answer(self.service.clone(), request.body(text.into()).unwrap()).await
    }

    /// Sends a request that must succeed, and gives the reply.
    pub(super) async fn must(&self, who: &str, route: &str, body: Value) -> Value {
        let (status, reply) = self.send(who, route, &body).await;
        assert_eq!(status, OK, "{who}: {route}: {reply}");
        reply
    }

    pub(super) async fn log_in(&mut self, who: &'static str) {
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
            Person {
                token: session["token"].as_str().unwrap().into(),
                ..Person::default()
            },
        );
    }

    pub(super) async fn enrol(&mut self, who: &'static str, invite: &Value) {
        let key = self
            .must(
                who,
                "POST /orgs/{org}/wrap",
                wrap(json!({"purpose": "device", "name": who, "invite": invite})),
            )
            .await;
        let person = self.people.get_mut(who).unwrap();
        person.key = key;
        person.invite = invite.clone();
    }

    /// Makes the present data what [`World::reset`] brings back.
    pub(super) async fn save(&self) {
        self.service.audit.flush().await;
        self.saved.replace_with(&self.service.store).await.unwrap();
    }

    pub(super) async fn reset(&self) {
        self.service.audit.flush().await;
        self.replica.audit.flush().await;
        self.service.store.replace_with(&self.saved).await.unwrap();
    }

    /// Has `by` invite `who`, who then joins from a new machine.
    pub(super) async fn join(&mut self, who: &'static str, grant: Value, by: &str) {
        let code = self
            .must(by, "POST /orgs/{org}/wrap", invite(who, grant))
            .await;
        self.log_in(who).await;
        self.enrol(who, &code["record"]).await;
    }

    pub(super) async fn build() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let database = Store::scratch_database(dir.path()).await;
        let start_replica = async || {
            let store = Store::open(&database).await.unwrap();
            let keys = WrapKeyFile::bare(dir.path().join("wrap.key"));
            let mut service = Service::on(store, keys)
                .await
                .unwrap()
                .with_mailer(|_, _| {});
            service.pipelines = Some(Arc::new(Issuers::new(&[ISSUER.into()]).unwrap()));
            service.approvers = Approvers::People(Arc::new(PlainParty));
            service
        };
        let saved = dir.path().join("saved.db");
        std::fs::write(&saved, "").unwrap();
        let mut world = Self {
            service: start_replica().await,
            replica: start_replica().await,
            people: BTreeMap::new(),
            code: Value::Null,
            next_device: Value::Null,
            deploy: Value::Null,
            asked: BTreeMap::new(),
            saved: Store::open(&Database::Sqlite(saved)).await.unwrap(),
            _dir: dir,
        };
        for (who, org) in [("owner", ORG), ("stranger", PROJECT)] {
            world.log_in(who).await;
            world
                .must(
                    who,
                    "POST /orgs",
                    json!({"id": org, "key_check": "a".repeat(64)}),
                )
                .await;
        }
        world.enrol("owner", &Value::Null).await;
        world
            .must("owner", "PUT /orgs/{org}/blobs/{blob}", Value::Null)
            .await;
        world
            .must(
                "owner",
                "POST /orgs/{org}/revisions",
                json!(first("production")),
            )
            .await;
        for who in [
            "expired",
            "kicked",
            "reader",
            "scoped",
            "member",
            "admin",
            "bystander",
        ] {
            let is_admin = ["expired", "kicked", "admin"].contains(&who);
            let mut grant = grant(if is_admin { "admin" } else { "member" });
            grant["read_only"] = json!(who == "reader");
            if who == "scoped" {
                grant["scope"] = json!([format!("{PROJECT}/dev")]);
            }
            world.join(who, grant, "owner").await;
        }
        world.code = world
            .must(
                "owner",
                "POST /orgs/{org}/wrap",
                invite("invitee", grant("member")),
            )
            .await;
        world.next_device = world
            .must(
                "owner",
                "POST /orgs/{org}/wrap",
                wrap(json!({"purpose": "next_device"})),
            )
            .await;
        world.deploy = world
            .must(
                "owner",
                "POST /orgs/{org}/deploys",
                world.body("", "deploy"),
            )
            .await;
        world
            .must("owner", "PUT /orgs/{org}/leases", world.body("", "lease"))
            .await;
        world
            .must("", "POST /deploy/{deploy}/decrypt", world.body("", "claim"))
            .await;
        world
            .must(
                "owner",
                "POST /orgs/{org}/kick",
                json!({"email": email("kicked")}),
            )
            .await;
        let expire = "UPDATE sessions SET expires = 1 WHERE user_id IN (SELECT id FROM users WHERE email LIKE 'expired@%')";
        world.service.store.run(expire).await.unwrap();
        world.save().await;
        world
    }

    /// The body that `who` sends for a `case` of the access table.
    pub(super) fn body(&self, who: &str, case: &str) -> Value {
        let second = Revision {
            seq: 2,
            parent: Some(first("production").id()),
            ..first("production")
        };
        let regrant = |whom: &str, role: &str| json!({"email": email(whom), "grant": grant(role), "step_down": false});
        let key = |whose: &str| {
            self.people
                .get(whose)
                .map(|person| person.key.clone())
                .filter(|key| !key.is_null())
        };
        match case {
            "" | "owner's" => Value::Null,
            "person" => json!({"email": email("bystander")}),
            "self" => json!({"email": email(who)}),
            "owner" => json!({"email": email("owner")}),
            "wrong code" => {
                json!({"email": email(who), "code": "0000", "machine": MachineId::random()})
            }
            "ticket" => json!({"ticket": self.code["outer"], "code": "x", "port": 1}),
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
                let next = Revision {
                    key_check: "b".repeat(64).parse().unwrap(),
                    ..second
                };
                json!({"key_check": next.key_check, "device": self.next_device["record"], "revisions": [next]})
            }
            "kept phrase" => {
                let Value::Object(mut plain) = self.body(who, "rotation") else {
                    unreachable!()
                };
                let revisions = plain.remove("revisions");
                let hand_overs = [hand_over(json!(second.env_id)), hand_over(Value::Null)];
                json!({"phrase": plain, "revisions": revisions, "hand_overs": hand_overs, "devices": [], "deploys": []})
            }
            "kept key" => {
                let next = self.body(who, "next key");
                let handed = hand_over(json!(second.env_id));
                json!({"phrase": null, "revisions": [next], "hand_overs": [handed], "devices": [], "deploys": []})
            }
            "owner's proof" | "others' proof" => {
                let holder = if case == "owner's proof" {
                    "owner"
                } else {
                    "bystander"
                };
                let key = key(holder).unwrap();
                json!({"outer": key["outer"], "inner": key["outer"], "rotation": 1})
            }
            "lease" => json!({"project_id": second.env_id, "seconds": 60}),
            "moved" => json!({"moved": true}),
            "repair" => {
                let next = Revision {
                    parent: None,
                    ..second
                };
                json!({"head": first("production").id(), "parent_seq": 0, "revision": next})
            }
            "make admin" => regrant("bystander", "admin"),
            "date" => json!({"regrant": regrant("bystander", "member"), "until": LAST_END_DATE}),
            "past date" => json!({"regrant": regrant("bystander", "member"), "until": -1}),
            "dated invite" | "past invite" => {
                let mut body = invite("new", grant("member"));
                body["until"] = json!(if case == "past invite" {
                    0
                } else {
                    LAST_END_DATE
                });
                body
            }
            "make owner" => regrant("bystander", "owner"),
            "demote owner" => regrant("owner", "member"),
            "deploy" => wrap(json!({"project_id": second.env_id, "generation": 1, "name": "ci"})),
            "bound" | "bound to anyone" => {
                let claim = if case == "bound" {
                    "sub"
                } else {
                    "environment"
                };
                let claims = json!({claim: "x"});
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
                json!(Revision {
                    generation: second.generation.next().unwrap(),
                    ..second
                })
            }
            "dev" => json!(first("dev")),
            "production" => json!(second),
            "removal" => json!(Revision {
                removed: true,
                ..second
            }),
            "import" => json!({"revisions": [second]}),
            other => guard_body(self, other),
        }
    }
}

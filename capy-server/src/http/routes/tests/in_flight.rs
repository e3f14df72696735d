//! Every route, with a request that is held open while its caller loses a right.
//!
//! One replica holds the request and the other takes the right away. Once it goes on, the request
//! must be refused wherever a new one is, and must change nothing.

use axum::body::Body;
use capy_core::Revision;
use capy_test_databases::also_on_postgres;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::access_table::{CALLERS, GUARDED_ROWS, ROWS, Row};
use super::guarding::with_proof;
use super::requests::{GRANTS, KICK};
use super::world::{OK, PROJECT, World, answer, body_text, email, grant, wrap};
use crate::http::routes::table;
use crate::model::caller::{Owner, ShownKey};

/// The routes that take no session and no code, so that their caller has no right to lose.
const OPEN: [&str; 12] = [
    "GET /healthz",
    "GET /readyz",
    "GET /openapi.json",
    "POST /login-codes",
    "POST /login",
    "POST /sso",
    "POST /sso/code",
    "POST /sso/browser",
    "POST /sso/browser/code",
    "GET /approve.css",
    "GET /approve.js",
    "GET /approve/{org}/{request}",
];
/// The routes that concern only the caller's account. They act as soon as the headers have arrived.
const IMMEDIATE: [&str; 3] = ["GET /session", "DELETE /session", "DELETE /sessions"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Loss {
    Kick,
    Leaving,
    Demotion,
    Narrowing,
    Revocation,
    LogoutEverywhere,
    Rotation,
}

const LOSSES: [Loss; 7] = [
    Loss::Kick,
    Loss::Leaving,
    Loss::Demotion,
    Loss::Narrowing,
    Loss::Revocation,
    Loss::LogoutEverywhere,
    Loss::Rotation,
];

/// A request that succeeds as long as nobody loses a right.
struct Attempt {
    who: &'static str,
    route: String,
    body: Value,
    /// The person whose right it rests on. For a code or a link, that is whoever made it.
    rests_on: &'static str,
}

/// A request that waits, either for its body or just before the gate.
struct Held {
    release: oneshot::Sender<()>,
    reply: JoinHandle<(u16, Value)>,
}

impl Held {
    /// Holds the request before its body. Gives `None` if the route answers without waiting for one.
    async fn at_body(world: &World, attempt: &Attempt) -> Option<Self> {
        let text = body_text(&attempt.body);
        let request = world
            .request(attempt.who, &attempt.route)
            .header("content-length", text.len());
        let (arrived, arrival) = oneshot::channel();
        let (release, released) = oneshot::channel();
        let body = Body::from_stream(futures_util::stream::once(async move {
            arrived.send(()).unwrap();
            released.await.map(|()| text)
        }));
        let reply = tokio::spawn(answer(world.replica.clone(), request.body(body).unwrap()));
        Self::once_it_waits(arrival, Self { release, reply }).await
    }

    /// Holds the request before the gate. Gives `None` if the route answers without coming to it.
    async fn at_gate(world: &World, attempt: &Attempt) -> Option<Self> {
        let text = body_text(&attempt.body);
        let request = world
            .request(attempt.who, &attempt.route)
            .header("content-length", text.len());
        let (arrival, release) = world.replica.store.turnstile.stop_next();
        let reply = tokio::spawn(answer(
            world.replica.clone(),
            request.body(text.into()).unwrap(),
        ));
        Self::once_it_waits(arrival, Self { release, reply }).await
    }

    async fn once_it_waits(arrival: oneshot::Receiver<()>, mut held: Self) -> Option<Self> {
        tokio::select! {
            Ok(()) = arrival => Some(held),
            _ = &mut held.reply => None,
        }
    }

    async fn finish(self) -> (u16, Value) {
        self.release.send(()).unwrap();
        self.reply.await.unwrap()
    }
}

/// The usual world, with a `co-owner` who takes rights away, and a login for the `invitee`.
async fn world() -> World {
    let mut world = World::build().await;
    world.join("co-owner", grant("admin"), "owner").await;
    let promotion =
        json!({"email": email("co-owner"), "grant": grant("owner"), "step_down": false});
    world
        .must("owner", "POST /orgs/{org}/grants", promotion)
        .await;
    world.log_in("invitee").await;
    world.save().await;
    world
}

async fn take_right(world: &World, loss: Loss, from: &str) {
    let regrant = |grant: Value| json!({"email": email(from), "grant": grant, "step_down": false});
    let kick = json!({"email": email(from)});
    match loss {
        Loss::Kick => world.must("co-owner", KICK, kick).await,
        Loss::Leaving => world.must(from, KICK, kick).await,
        Loss::Demotion => {
            let reader = json!({"role": "member", "read_only": true, "scope": null});
            world.must("co-owner", GRANTS, regrant(reader)).await
        }
        Loss::Narrowing => {
            let scope = [format!("{PROJECT}/dev")];
            let limited = json!({"role": "admin", "read_only": false, "scope": scope});
            world.must("co-owner", GRANTS, regrant(limited)).await
        }
        Loss::Revocation => {
            let route = format!("DELETE /orgs/{{org}}/devices/{}", world.device(from));
            world.must("co-owner", &route, Value::Null).await
        }
        Loss::LogoutEverywhere => world.must(from, "DELETE /sessions", Value::Null).await,
        Loss::Rotation => {
            let reservation = wrap(json!({"purpose": "next_device"}));
            let device = world
                .must("co-owner", "POST /orgs/{org}/wrap", reservation)
                .await;
            let head = world.head().await;
            let key_check = "c".repeat(64).parse().unwrap();
            let next = Revision {
                seq: head.seq + 1,
                parent: Some(head.id()),
                key_check,
                guarded: false,
                ..head
            };
            let body = json!({"key_check": next.key_check, "device": device["record"], "revisions": [next]});
            let route = with_proof("POST /orgs/{org}/rotation");
            world.must("co-owner", &route, body).await
        }
    };
}

/// Each request of the access table that somebody may make, as the highest role that may.
fn attempts(world: &World, rows: &[Row], name: &str) -> Vec<Attempt> {
    let mut attempts = Vec::new();
    for (route, case, statuses) in rows.iter().filter(|(route, ..)| *route == name) {
        let Some(place) = statuses.iter().rposition(|status| *status == OK) else {
            continue;
        };
        let who = CALLERS[place];
        let route = world.route(route, case);
        attempts.push(Attempt {
            who,
            route,
            body: world.body(who, case),
            rests_on: who,
        });
    }
    let redeeming = match name {
        "POST /orgs/{org}/co-decrypt" => "others' code",
        "POST /orgs/{org}/wrap" => "others' invite",
        _ => return attempts,
    };
    let body = world.body("invitee", redeeming);
    attempts.push(Attempt {
        who: "invitee",
        route: name.into(),
        body,
        rests_on: "owner",
    });
    attempts
}

/// The data without the owner's open challenge, which even a refused answer uses up.
async fn contents_but_challenge(world: &World) -> Vec<String> {
    let challenge = format!("|approval|{}|", email("owner"));
    let rows = world.service.store.contents().await;
    rows.iter()
        .map(|row| row.replace(&challenge, "|||"))
        .collect()
}

/// Holds `attempt` open while `loss` happens, and checks that it is refused if a new request is.
/// Gives whether it was refused.
async fn hold_across(world: &World, attempt: &Attempt, loss: Loss) -> bool {
    let Attempt {
        who,
        route,
        body,
        rests_on,
    } = attempt;
    world.reset().await;
    let mut held = Vec::new();
    if !body.is_null() {
        held.push(
            Held::at_body(world, attempt)
                .await
                .expect("the route reads its body"),
        );
    }
    let at_gate = Held::at_gate(world, attempt).await;
    held.push(at_gate.unwrap_or_else(|| panic!("{route} answers without passing the gate")));

    take_right(world, loss, rests_on).await;
    let before = contents_but_challenge(world).await;
    let new = world.send(who, route, body).await;
    let is_refused = new.0 != OK;
    for request in held {
        let reply = request.finish().await;
        if is_refused {
            let told = |(status, body): &(u16, Value)| (*status, body["error"].clone());
            assert_eq!(
                told(&reply),
                told(&new),
                "{route} across {loss:?}: {}",
                reply.1
            );
        }
    }
    if is_refused {
        assert_eq!(
            contents_but_challenge(world).await,
            before,
            "{route} across {loss:?}"
        );
    }
    is_refused
}

#[also_on_postgres]
#[tokio::test]
async fn no_request_acts_on_a_right_that_was_taken_while_it_was_held_open() {
    let mut world = world().await;
    let mut routes_of_guards = Vec::new();
    for route in table() {
        let name = format!("{} {}", route.method, route.path);
        if OPEN.contains(&name.as_str()) || IMMEDIATE.contains(&name.as_str()) {
            continue;
        }
        if ROWS.iter().any(|(row, ..)| *row == name) {
            hold_across_each_loss(&world, ROWS, &name).await;
        } else {
            routes_of_guards.push(name);
        }
    }

    world.reset().await;
    world.guard_for_table().await;
    for name in routes_of_guards {
        hold_across_each_loss(&world, GUARDED_ROWS, &name).await;
    }
}

async fn hold_across_each_loss(world: &World, rows: &[Row], name: &str) {
    let attempts = attempts(world, rows, name);
    assert!(
        !attempts.is_empty(),
        "{name} needs a row with a request that succeeds"
    );
    for attempt in attempts {
        let mut ended_by = Vec::new();
        for loss in LOSSES {
            if hold_across(world, &attempt, loss).await {
                ended_by.push(loss);
            }
        }
        let is_own_session = attempt.who == attempt.rests_on && name.contains(" /orgs/");
        let must_end_it: &[Loss] = match name {
            _ if is_own_session => &[
                Loss::Kick,
                Loss::Leaving,
                Loss::Revocation,
                Loss::LogoutEverywhere,
                Loss::Rotation,
            ],
            "POST /orgs" => &[Loss::LogoutEverywhere],
            // The page gives out no key. The other losses stop its request when that is redeemed.
            _ if name.contains(" /approve/") => &[Loss::Kick, Loss::Leaving, Loss::Rotation],
            _ => &[Loss::Kick, Loss::Leaving, Loss::Narrowing, Loss::Rotation],
        };
        for loss in must_end_it {
            assert!(ended_by.contains(loss), "{name} outlives {loss:?}");
        }
    }
}

#[also_on_postgres]
#[tokio::test]
async fn routes_for_the_account_cannot_be_held_open() {
    let world = world().await;
    for route in IMMEDIATE {
        world.reset().await;
        let attempt = Attempt {
            who: "owner",
            route: route.into(),
            body: json!({}),
            rests_on: "owner",
        };
        assert!(Held::at_body(&world, &attempt).await.is_none(), "{route}");
    }
}

#[also_on_postgres]
#[tokio::test]
async fn large_body_is_not_read_for_a_caller_with_no_session() {
    let world = world().await;
    for route in table()
        .iter()
        .filter(|route| route.path.starts_with("/orgs"))
    {
        let route = world.route(&format!("{} {}", route.method, route.path), "");
        let body = json!("x".repeat(32 << 10));
        let attempt = Attempt {
            who: "expired",
            route,
            body,
            rests_on: "expired",
        };
        assert!(
            Held::at_body(&world, &attempt).await.is_none(),
            "{}",
            attempt.route
        );
    }
}

/// `logout --all` takes no org's lock, so on PostgreSQL only the gate's hold on the session orders the two.
#[also_on_postgres]
#[tokio::test]
async fn logout_does_not_return_while_a_write_of_that_session_is_under_way() {
    let world = world().await;
    let store = &world.replica.store;
    let write = store.write(&world.caller::<Owner>("owner")).await.unwrap();
    logout_waits_for(&world, "owner", write).await;
    let device = Some(world.device("admin").parse().unwrap());
    let write = store
        .write(&ShownKey {
            caller: world.caller("admin"),
            device,
        })
        .await
        .unwrap();
    logout_waits_for(&world, "admin", write).await;
}

async fn logout_waits_for<Write>(world: &World, who: &str, write: Write) {
    let request = world
        .request(who, "DELETE /sessions")
        .body(Body::empty())
        .unwrap();
    let mut logout = tokio::spawn(answer(world.service.clone(), request));
    // The logout must still be waiting after this time. A slow machine delays it too, so the fixed
    // time cannot make the test fail by chance.
    let early = tokio::time::timeout(std::time::Duration::from_millis(500), &mut logout).await;
    assert!(early.is_err());
    drop(write);
    assert_eq!(logout.await.unwrap().0, OK);
}

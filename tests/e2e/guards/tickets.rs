//! What the routes refuse without an approval, and how little one approval allows.

use std::sync::Barrier;

use capy_core::wire::{PROOF_HEADER, TICKET_HEADER};
use capy_core::workspace::Lockfile;
use serde_json::json;

use super::guarded_team;
use super::routes::{Ticket, attempt, attempts, random_secret};
use crate::harness::*;

#[track_caller]
fn assert_refused(name: &str, reply: &Reply) {
    let reason = &reply.json()["error"];
    let is_by_guard = ["needs_approval", "wrong_proof", "stale_key"]
        .iter()
        .any(|word| reason == word);
    assert!(
        is_by_guard || reply.body.contains("guarded"),
        "{name}: {reply:?}"
    );
}

#[also_on_postgres]
#[test]
fn program_with_an_owners_home_and_the_master_key_fails_at_everything() {
    let server = Server::start();
    let (owner, passkey) = guarded_team(&server);
    let api = owner.api();
    let head = owner.head("production");

    let lockfile = Lockfile::parse(owner.read("capy.lock").as_bytes()).unwrap();
    let entries = lockfile.sections[&head.env_id.env].entries();
    let (name, entry) = entries.first_key_value().unwrap();
    assert!(
        owner
            .guarded_keys_at(2)
            .current()
            .open_as(name, &entry.snippet)
            .is_ok()
    );
    for generation in 1..=3 {
        let members_keys = owner.keys_at("production", generation);
        assert!(
            members_keys
                .current()
                .open_as(name, &entry.snippet)
                .is_err()
        );
        assert!(head.open_seal(members_keys.current()).is_err());
    }

    let pending = Ticket::ask(&owner, "change");
    assert_refused("redeem", &pending.redeem(&api));
    let made_up = random_secret();
    let warrants: [&[_]; 4] = [
        &[],
        &[(TICKET_HEADER, pending.secret.expose())],
        &[(TICKET_HEADER, made_up.expose())],
        &[(PROOF_HEADER, made_up.expose())],
    ];
    for attempt in attempts(&owner, "production") {
        for headers in warrants {
            assert_refused(attempt.name, &attempt.send(&api, headers));
        }
    }

    // The program makes a passkey in software, and knows every code of its own requests.
    let own_key = Passkey::new(OWNER);
    let adding = Ticket::ask_for(&owner, json!({"action": "add_passkey"}), None);
    let code = adding.page.answer_with(&own_key, &adding.code).unwrap();
    assert_eq!(adding.page.try_with(&own_key, &code).status, 403);
    assert_refused("add a passkey", &adding.redeem(&api));
    assert_eq!(pending.page.try_with(&own_key, &pending.code).status, 403);
    let passkeys = api.get(&owner.org_path("passkeys")).json();
    let removal = json!({"action": "remove_passkey", "passkey": passkeys[0]["id"]});
    assert_refused(
        "remove a passkey",
        &Ticket::ask_for(&owner, removal, None).redeem(&api),
    );

    // Nor does it help to become somebody new, with every right.
    let second_address = owner.teammate(&server, "second-address", "--role admin");
    second_address
        .refuses("get A --env production --yes", 4)
        .says("passkey");

    assert_eq!(owner.head("production"), head);
    assert_eq!(api.get(&owner.org_path("passkeys")).json(), passkeys);
    assert_eq!(owner.approved_get(&passkey, "A"), "later-a");
}

#[also_on_postgres]
#[test]
fn ticket_allows_its_action_once_on_its_environment_from_its_process() {
    let server = Server::start();
    let (owner, passkey) = guarded_team(&server);
    owner.capy("env add staging").ok();
    owner
        .capy_with("env guard staging --yes", owner.phrase())
        .ok();
    let laptop = owner.new_machine("laptop");
    laptop
        .redeem(&server, "owner", &owner.capy("device add").ok().stdout)
        .ok();
    let api = owner.api();

    let reading = Ticket::ask(&owner, "read");
    reading.page.answer_with(&passkey, &reading.code);
    assert_eq!(reading.redeem_showing(&api, &random_secret()).status, 404);
    assert_eq!(reading.redeem(&laptop.api()).status, 404);
    assert_eq!(
        reading.redeem(&api).json()["boxes"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    assert_refused("a second redemption", &reading.redeem(&api));
    for other in attempts(&owner, "production") {
        assert_refused(other.name, &other.send_with(&api, &reading));
    }

    for action in ["mint", "key_file", "change", "repair", "remove"] {
        let ticket = Ticket::redeemed(&owner, &passkey, action);
        for other in attempts(&owner, "production") {
            if other.name != action {
                assert_refused(other.name, &other.send_with(&api, &ticket));
            }
        }
        assert_refused(
            "staging",
            &attempt(&owner, "staging", action).send_with(&api, &ticket),
        );
        let allowed = attempt(&owner, "production", action);
        assert_refused("the laptop", &allowed.send_with(&laptop.api(), &ticket));

        let accepted = allowed.send_with(&api, &ticket);
        assert_eq!(accepted.status / 100, 2, "{action}: {accepted:?}");
        assert_refused(
            "a replay",
            &attempt(&owner, "production", action).send_with(&api, &ticket),
        );
    }
}

/// Has each replica get one request at the same moment, and counts those that were accepted.
fn accepted_in_race(
    owner: &Repo,
    replicas: [&Server; 2],
    send: impl Fn(&Api) -> Reply + Sync,
) -> usize {
    let start = Barrier::new(replicas.len());
    std::thread::scope(|scope| {
        let racers = replicas.map(|replica| {
            let api = Api {
                url: replica.url.clone(),
                ..owner.api()
            };
            let start = &start;
            let send = &send;
            scope.spawn(move || {
                start.wait();
                send(&api)
            })
        });
        let replies = racers.map(|racer| racer.join().unwrap());
        replies
            .iter()
            .filter(|reply| reply.status / 100 == 2)
            .count()
    })
}

#[test]
#[ignore = "needs PostgreSQL"]
fn two_replicas_share_an_approval_and_only_one_honours_it() {
    let postgres = Postgres::start();
    let mut first = Server::stopped(Some(new_database(&postgres.url)));
    first.flags = vec!["--public-url".into(), "https://capy.example.com".into()];
    first.resume();
    let mut second = first.replica();
    second.resume();
    let (owner, passkey) = guarded_team(&first);

    let mut asking = owner.asks("get A --env production");
    asking.page = Page::new(&second.url, &asking.link);
    let run = asking.approved_by(&[&passkey]).ok();
    assert_eq!(run.says("open this link on any device").stdout, "later-a\n");

    let mint = attempt(&owner, "production", "mint");
    for round in 1..=10 {
        let ticket = Ticket::ask(&owner, "mint");
        ticket.page.answer_with(&passkey, &ticket.code);
        assert_eq!(
            accepted_in_race(&owner, [&first, &second], |api| ticket.redeem(api)),
            1
        );
        assert_eq!(
            accepted_in_race(&owner, [&first, &second], |api| mint
                .send_with(api, &ticket)),
            1
        );
        assert_eq!(first.sql("SELECT id FROM deploys"), round);
    }
}

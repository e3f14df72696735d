//! Rotations with `--keep-access`, and the devices and deploy codes that follow them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::blind::{assert_absent_under, keys_of};
use crate::harness::*;
use crate::release::released;

const ROTATE_PRODUCTION: &str = "env rotate production --keep-access --yes";

#[also_on_postgres]
#[test]
fn members_notice_one_line_and_codes_nothing() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let (dana, sam) = (
        owner.teammate(&server, "dana", ""),
        owner.teammate(&server, "sam", "--env production"),
    );
    let (code, pending, old) = (
        owner.mint(""),
        owner.invite("erin", ""),
        owner.new_machine("old"),
    );
    owner
        .refuses("rotate-seed --keep-access --phrase-file ../new", 3)
        .says("--yes")
        .says("of dana@");
    assert!(!owner.dir.join("../new").exists());

    owner
        .hand_over()
        .says("key files cannot follow")
        .hides("load_latest")
        .says("3 devices and 1 deploy code");
    owner.set("A --env production", "after");
    for member in [&dana, &sam] {
        let first = member.capy("get A --env production").ok();
        assert_eq!(
            (first.stderr.trim(), &*first.stdout),
            ("Received new keys from a rotation", "live-a\n")
        );
        member.capy("sync").ok().hides("Received");
        assert_eq!(member.get("A --env production"), "after");
    }
    assert_eq!(old.with_code(&code, "get A").ok().stdout, "live-a\n");
    assert_eq!(
        owner
            .new_machine("new")
            .with_code(&code, "get A")
            .ok()
            .stdout,
        "after\n"
    );
    sam.refuses("get A", 4);
    owner
        .new_machine("erin")
        .redeem(&server, "erin", &pending)
        .exits(4);
    // Only the code still waits for one.
    assert_eq!(server.sql("SELECT id FROM hand_overs"), 1);
}

#[also_on_postgres]
#[test]
fn device_that_slept_through_three_rotations_catches_up() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let sleepers = [("dana", ""), ("sam", "--env production")]
        .map(|(name, flags)| owner.teammate(&server, name, flags));
    owner.hand_over();
    owner.capy(ROTATE_PRODUCTION).ok();
    owner.hand_over();
    owner.set("A --env production", "after");
    let behind = || {
        let devices = owner.capy("device list --json").json();
        devices
            .as_array()
            .unwrap()
            .iter()
            .filter(|each| each["behind"] == true)
            .count()
    };
    assert_eq!(behind(), 2);
    for sleeper in &sleepers {
        // Several commands at once, as under `cargo test`.
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(sleeper.get("A --env production"), "live-a"));
            }
        });
        sleeper.capy("check").ok();
        sleeper.capy("sync").ok();
        sleeper.set("B --env production", "pushes too");
        assert_eq!(sleeper.get("A --env production"), "after");
    }
    assert_eq!((behind(), server.sql("SELECT id FROM hand_overs")), (0, 0));
}

#[also_on_postgres]
#[test]
fn service_that_restarts_during_rotations_never_fails() {
    let server = Server::start();
    let (owner, _, away) = released("restarting", &server.url, &server);
    let (code, done, starts) = (owner.mint(""), AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let restart = |variables: Vec<_>| {
            let (away, done, starts) = (&away, &done, &starts);
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    assert_eq!(away.run_shipped(&variables).ok().stdout, "live-a 2 None\n");
                    starts.fetch_add(1, Ordering::Relaxed);
                }
            })
        };
        let services = [
            restart(vec![(CODE, &*code)]),
            restart(vec![(CODE, &*code), ("LATEST", "")]),
        ];
        let rotations = scope.spawn(|| {
            (0..3).for_each(|_| drop((owner.hand_over(), owner.capy(ROTATE_PRODUCTION).ok())))
        });
        let (rotated, before) = (rotations.join(), starts.load(Ordering::Relaxed));
        let has_failed = || services.iter().any(|service| service.is_finished());
        until("starts", || {
            (starts.load(Ordering::Relaxed) > before + 4 || has_failed()).then_some(())
        });
        done.store(true, Ordering::Relaxed);
        rotated.unwrap();
    });
    owner.set("A --env production", "after");
    assert_eq!(
        away.run_shipped(&[(CODE, &code), ("LATEST", "")])
            .ok()
            .stdout,
        "after 2 None\n"
    );
}

#[also_on_postgres]
#[test]
fn rotation_between_a_runners_two_requests_spends_no_further_use() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let owner = Repo::team(&proxy.url, &server);
    let (code, runner) = (owner.mint("--uses 1"), owner.new_machine("runner"));
    let rotator = Arc::new(Mutex::new(Some(owner.clone())));
    proxy.intercept(move |request, real| {
        let rotator = rotator
            .lock()
            .unwrap()
            .take_if(|_| request.path.contains("follows=true"));
        rotator.inspect(|owner| drop(owner.hand_over()));
        real()
    });
    runner
        .with_code(&code, "sync --locked")
        .exits(1)
        .says("behind the server");
}

#[also_on_postgres]
#[test]
fn servers_data_opens_no_hand_over_and_only_the_confirmed_device_gets_one() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    let (mut keys, old_check) = (
        keys_of(&owner, &["dev", "production"]),
        owner.head("dev").key_check,
    );
    owner.hand_over();
    keys.extend(keys_of(&owner, &["dev", "production"]));

    let (proof, api) = (dana.unlock_request(), dana.api());
    let route = |device: &str| dana.org_path(&format!("devices/{device}/hand-overs"));
    let own = route(proof["record"].as_str().unwrap());
    let handed = api.post(&own, json!({"outer": proof["outer"]}));
    let sealed: capy_core::Sealed = handed.json()["hand_overs"][0]["sealed"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    assert!(
        keys.iter()
            .all(|key| !crate::blind::holds(handed.body.as_bytes(), key))
    );
    // Without the wrap key the database does not even give what an old key could open.
    keys.push(sealed.as_bytes().to_vec());
    assert_absent_under(&server.stored(), &keys);

    // Somebody with the old key and a teammate's session, but not their key.enc.
    let enrol = |key_check| {
        let body =
            json!({"purpose": "device", "name": "x", "inner": sealed, "key_check": key_check});
        api.post(&dana.org_path("wrap"), body)
    };
    assert_eq!(
        api.post(&own, json!({"outer": owner.unlock_request()["outer"]}))
            .status,
        403
    );
    assert_eq!(enrol(old_check).status, 409);
    let new = enrol(owner.head("dev").key_check).json();
    let outer = json!({"outer": new["outer"]});
    assert_eq!(api.post(&own, outer.clone()).status, 403);
    assert_eq!(
        api.post(&route(new["record"].as_str().unwrap()), outer)
            .json()["hand_overs"],
        json!([])
    );
}

#[also_on_postgres]
#[test]
fn altered_hand_over_leaves_the_key_as_it_is() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let owner = Repo::team(&proxy.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    owner.hand_over();
    let key = std::fs::read(dana.home_file("key.enc")).unwrap();
    let relabel = |json: &mut serde_json::Value| {
        json["hand_overs"][0]["to"]["key_check"] = json!("0".repeat(64));
    };
    proxy.alter("/hand-overs", move |reply| reply.edited(relabel));
    dana.refuses("sync", 6).says("your key is unchanged");
    proxy.be_honest();
    assert_eq!(std::fs::read(dana.home_file("key.enc")).unwrap(), key);

    // Neither does a bad push after the rotation, or a lost reply, strand the device.
    owner.push_garbage("dev");
    owner.push_garbage("production");
    proxy.intercept(|request, real| match request.path.ends_with("/receipt") {
        true => Reply {
            status: 500,
            body: String::new(),
        },
        false => real(),
    });
    dana.refuses("get A", 5);
    proxy.be_honest();
    assert_eq!(dana.get("A"), "dev-a");
}

#[also_on_postgres]
#[test]
fn terminal_asks_about_each_record_that_a_leaver_brought_in() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let ann = owner.teammate(&server, "ann", "--role admin");
    let (friend, code) = (
        ann.teammate(&server, "friend", ""),
        ann.mint("--name nightly"),
    );
    owner.capy("kick ann@example.com --keep-deploys").ok();

    let mut terminal =
        Terminal::run(owner.capy_command("rotate-seed --keep-access --phrase-file ../new"));
    terminal.answer(
        "Do you know friend@example.com, whom ann@example.com invited?",
        "yes",
    );
    terminal.answer("Keep the code nightly", "no");
    assert!(
        terminal
            .answer("keep 2 devices and 0 deploy codes?", "yes")
            .contains("of friend@example.com")
    );
    terminal.exits(0);
    assert_eq!(friend.get("A"), "dev-a");
    owner.with_code(&code, "get A").exits(4);
    // Whoever vouched once is not asked again.
    owner.hand_over().hides("friend@");
    assert_eq!(friend.get("A"), "dev-a");
}

#[also_on_postgres]
#[test]
fn member_whose_key_had_already_ended_is_told_to_ask_for_an_invite() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let sam = owner.teammate(&server, "sam", "--env production");
    owner.capy("env rotate production").ok();
    owner.hand_over();
    sam.refuses("sync", 4).says("a new invite");
    sam.redeem(&server, "sam", &owner.invite("sam", "--env production"))
        .ok();
    assert_eq!(sam.get("A --env production"), "live-a");
}

#[test]
fn rotation_warns_of_load_latest_only_where_a_program_embeds_secrets() {
    let repo = Repo::local("A=1\n");
    let rotate = || repo.capy("env rotate dev --keep-access --yes").ok();
    rotate()
        .says("key files cannot follow")
        .hides("load_latest");
    repo.add_package("api", "api", "[dependencies]\ncapy-runtime = \"0.1\"\n", "");
    rotate().says("`load_latest()`");
}

//! What asks for an approval, and what comes of the answer.

use super::{deploy_id, guarded_team, pull};
use crate::blind::{assert_absent_under, holds};
use crate::harness::*;

#[also_on_postgres]
#[test]
fn guarding_keeps_the_named_codes_and_lists_the_values_from_before() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let kept_code = owner.mint("--name kept");
    let ended_code = owner.mint("--name planted");
    let early_runner = owner.new_machine("early-runner");
    owner
        .refuses("env guard dev", 1)
        .says("dev cannot be guarded");
    let other_phrase = capy_core::Phrase::generate();
    owner
        .capy_with("env guard production --yes", other_phrase.expose())
        .exits(4)
        .says("not the org's");

    let passkey = Passkey::new(OWNER);
    let guard = format!("env guard production --keep {}", deploy_id(&owner, "kept"));
    let guarded = owner
        .asks_with(&guard, &owner.phrase())
        .approved_by(&[&passkey])
        .ok()
        .says("this ends the code planted");
    assert_eq!(
        guarded.stdout,
        "every member can still read these in production, from its history:\n  A\n"
    );
    assert!(owner.read("Cargo.toml").contains("version = 3"));

    owner
        .refuses("get A --env production", 3)
        .says("--yes")
        .hides("live-a");
    assert_eq!(owner.approved_get(&passkey, "A"), "live-a");
    owner.approved_set(&passkey, "A", "later-a");
    assert_eq!(owner.approved_get(&passkey, "A"), "later-a");

    let runner = owner.new_machine("runner");
    assert_eq!(
        runner.with_code(&kept_code, "get A").ok().stdout,
        "later-a\n"
    );
    assert_eq!(
        early_runner.with_code(&kept_code, "get A").ok().stdout,
        "live-a\n"
    );
    runner.with_code(&ended_code, "get A").exits(4);
}

#[test]
fn each_command_that_names_the_environment_takes_exactly_one_approval() {
    let server = Server::start();
    let (owner, passkey) = guarded_team(&server);
    owner.write("../more.env", "B=imported-b\nC=imported-c\n");
    let commands = [
        ("get A --env production", "read", "later-a"),
        ("exec --env production -- env", "read", "A=later-a"),
        ("export --env production", "read", "A=later-a"),
        ("export --all", "read", "later-a"),
        ("log --env production", "read", OWNER),
        ("diff dev production --values", "read", "later-a"),
        ("status --env production", "read", "production"),
        ("sync --env production", "read", ""),
        ("check --env production", "read", ""),
        ("scan --env production", "read", ""),
        ("import ../more.env --env production --dry-run", "read", ""),
        ("import ../more.env --env production", "change", ""),
        ("unset C --env production", "change", ""),
        ("rollback 2 A --env production", "change", ""),
        ("deploy --env production", "mint", "capy"),
        ("deploy --env production --key-file ../key", "key_file", ""),
        ("env repair production", "repair", ""),
    ];
    for (command, action, printed) in commands {
        owner.refuses(command, 3).says("approval").hides("later-a");
        let asking = owner.asks(command);
        assert_eq!(asking.page.request()["action"], action, "{command}");
        let run = asking.approved_by(&[&passkey]).ok();
        assert!(run.stdout.contains(printed), "{command}: {}", run.stdout);
    }

    let runner = owner.new_machine("runner");
    let exported = runner.capy_in(&[("CAPY_KEY_FILE", "../key")], "export");
    assert_eq!(exported.ok().stdout, "A=live-a\nB=imported-b\n");
}

#[test]
fn one_approval_covers_every_project_even_where_the_guard_is_news() {
    let server = Server::start();
    let owner = crate::projects::three("guarded", &server.url, &server);
    let dana = owner.new_machine("dana");
    dana.redeem(&server, "dana", &owner.invite("dana", "")).ok();
    let owners_key = owner.guard("");
    owner.remove("api/.env.production");

    let asking = owner.asks("check --env production");
    assert_eq!(
        asking.page.request()["environments"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    asking.approved_by(&[&owners_key]).ok();

    let danas_key = dana.add_passkey("dana", &[&owners_key]);
    std::fs::remove_file(dana.home_file("guards.json")).unwrap();
    dana.approved(&danas_key, "sync --env production").ok();
    assert_eq!(dana.read("api/capy.lock"), owner.read("api/capy.lock"));
}

#[test]
fn program_gets_its_values_through_cargo_and_no_file_of_the_checkout() {
    let server = Server::start();
    let owner = Repo::on(&server, "A=dev-a\nPORT=1\n").embedding("guarded-program");
    owner.write(".env.production", "A=live-a\nPORT=2\n");
    owner.capy("env add production").ok();
    let passkey = owner.guard("");
    let key_file = "deploy --env production --key-file ../key";
    owner.approved(&passkey, key_file).ok();
    owner.write(".env.production", "A=planted\nPORT=3\n");
    owner.write(".env.local", "PORT=4\n");

    assert_eq!(
        owner.approved(&passkey, "run --env production").ok().stdout,
        "live-a 2 None\n"
    );
    let unapproved = owner.cargo_in(&[("CAPY_ENV", "production")], "run");
    unapproved.exits(1).says("approval").hides("planted");
    let as_runner = owner.cargo_in(&[("CAPY_KEY_FILE", "../key")], "run");
    assert_eq!(as_runner.ok().stdout, "live-a 2 None\n");
}

#[also_on_postgres]
#[test]
fn denial_wrong_codes_and_expiry_give_nothing() {
    let server = Server::start();
    let (owner, passkey) = guarded_team(&server);
    let get = "get A --env production";

    let denied = owner.asks(get);
    denied.page.deny();
    assert_eq!(denied.page.try_with(&passkey, &denied.code).status, 403);
    denied.ends().exits(4).says("was denied").hides("later-a");

    // The person types the code of their own terminal on the page of a program's request.
    let own = owner.asks(get);
    let programs = owner.asks(get);
    for _ in 0..5 {
        assert_eq!(
            programs.page.try_with(&passkey, &own.code).json()["error"],
            "bad_code"
        );
    }
    programs.ends().exits(4).hides("later-a");

    let mut unverifying = passkey.clone();
    unverifying.verifies_user = false;
    for unfit in [unverifying, Passkey::new(OWNER)] {
        assert_eq!(own.page.try_with(&unfit, &own.code).status, 403);
    }
    let mut lookalike = own.page.clone();
    lookalike.origin = "https://localhost.example.com".into();
    assert_eq!(lookalike.try_with(&passkey, &own.code).status, 403);

    assert_eq!(
        server.sql("UPDATE approvals SET expires = expires - 301 WHERE state = 'pending'"),
        1
    );
    assert_eq!(own.page.try_with(&passkey, &own.code).status, 403);
    own.ends().exits(3).says("nobody approved").hides("later-a");
}

#[test]
fn terminal_asks_without_yes() {
    let server = Server::start();
    let (owner, passkey) = guarded_team(&server);
    let mut terminal = Terminal::run(owner.capy_command("get A --env production"));
    terminal.paste("open this link on this machine", "");
    terminal.paste("\n", "");
    let link = terminal.answer("\n", "");
    let code = terminal.answer("\n", "");
    Page::new(&server.url, &link).answer_with(&passkey, code.trim());
    assert!(terminal.exits(0).contains("later-a"));
}

#[test]
fn watch_has_one_approval_and_stops_when_a_guard_begins_or_rotates() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let second = owner.second("second");
    let watch = |repo: &Repo| {
        let mut command = repo.capy_command("--yes exec --watch --env production --");
        Running::start(command.arg(probe()).arg("report"))
    };
    let mut unapproved = watch(&second);
    unapproved.prints(&["live-a "]);
    let passkey = owner.guard("");
    unapproved.says("has been guarded since");
    assert_eq!(unapproved.ends().code(), Some(4));

    pull(&second, &owner);
    let mut approved = watch(&second);
    let link = approved.says("/approve/");
    let code = approved.says("-");
    Page::new(&server.url, &link).answer_with(&passkey, code.trim());
    approved.prints(&["live-a "]);
    owner.approved_set(&passkey, "A", "later-a");
    approved.prints(&["stopped", "later-a "]);
    owner
        .capy_with("env rotate production --keep-access --yes", owner.phrase())
        .ok();
    assert_eq!(approved.ends().code(), Some(4));
}

#[test]
fn audit_log_says_who_read_it_and_the_server_learns_nothing_else() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let owner = Repo::team(&proxy.url, &server);
    let passkey = owner.guard("");
    owner.approved_set(&passkey, "CANARY_NAME", "canary-value");
    let asking = owner.asks("exec --env production -- env CANARY_ARGUMENT=1");
    let code = asking.code.clone();
    asking.approved_by(&[&passkey]).ok();

    let event = &owner.capy("audit --action approval --json").json()[0];
    let device = &owner.capy("device list --json").json()[0];
    let target = event["target"].as_str().unwrap();
    assert_eq!(event["email"], OWNER);
    assert_eq!(event["claimed"], "exec for env");
    assert!(
        target.starts_with("read ") && target.contains("/production"),
        "{target}"
    );
    assert!(target.contains(device["id"].as_str().unwrap()), "{target}");
    assert!(
        target.ends_with(&format!("approved by {OWNER}")),
        "{target}"
    );

    let mut secrets = crate::blind::keys_of(&owner, &["production"]);
    for keys in [owner.guarded_keys_at(2), owner.keys_at("production", 2)] {
        secrets.push(hex::decode(&*keys.current().expose_hex()).unwrap());
    }
    secrets.push("canary-value".into());
    assert_absent_under(&owner.home, &secrets);
    assert_absent_under(&owner.dir, &secrets);
    secrets.extend(["CANARY_NAME", "CANARY_ARGUMENT"].map(Vec::from));

    let seen = proxy.take();
    let redemption = seen
        .iter()
        .rfind(|(request, _)| request.path.ends_with("/redemption"));
    let key_box = redemption.unwrap().1.json()["boxes"][0]["sealed"].clone();
    let traffic = format!("{seen:?}");
    assert!(
        !secrets
            .iter()
            .any(|secret| holds(traffic.as_bytes(), secret))
    );

    // These do reach the server, which keeps only their hashes, and the box only under its wrap key.
    let key_box: capy_core::Sealed = key_box.as_str().unwrap().parse().unwrap();
    secrets.push(key_box.as_bytes().into());
    secrets.push(owner.guard_root().proof().expose().into());
    secrets.push(code.into());
    assert_absent_under(&server.stored(), &secrets);
    let log = server.log.lock().unwrap();
    assert!(!secrets.iter().any(|secret| holds(log.as_bytes(), secret)));
}

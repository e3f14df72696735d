//! Who gets a passkey, what it may approve, and the rule of a second person.

use super::{deploy_id, guarded_team, pull};
use crate::harness::*;

const GET: &str = "get A --env production --yes";

fn passkey_id(repo: &Repo, email: &str) -> String {
    let listed = repo.capy("device passkey list --json").json();
    let passkey = listed
        .as_array()
        .unwrap()
        .iter()
        .find(|passkey| passkey["email"] == email);
    passkey.unwrap()["id"].as_str().unwrap().to_owned()
}

#[also_on_postgres]
#[test]
fn first_passkey_takes_an_admin_a_kick_suspends_it_and_the_phrase_replaces_a_lost_one() {
    let server = Server::start();
    let (owner, owners_key) = guarded_team(&server);
    let dana = owner.teammate(&server, "dana", "");
    dana.refuses(GET, 4).says("device passkey add");

    let danas_key = Passkey::new(&address("dana"));
    let adding = dana.asks("device passkey add --name phone");
    let browsers_code = adding.page.answer_with(&danas_key, &adding.code).unwrap();
    assert_eq!(adding.page.try_with(&danas_key, &browsers_code).status, 403);
    assert_eq!(
        adding.page.try_with(&owners_key, &adding.code).json()["error"],
        "bad_code"
    );
    adding.page.answer_with(&owners_key, &browsers_code);
    adding.ends().ok().says("Added the passkey phone");
    assert_eq!(dana.approved_get(&danas_key, "A"), "later-a");
    let asking = dana.asks("get A --env production");
    assert_eq!(asking.page.try_with(&owners_key, &asking.code).status, 403);

    owner.capy("kick dana@example.com --no-report").ok();
    asking.ends().exits(4).hides("later-a");
    dana.redeem(&server, "dana", &owner.invite("dana", "")).ok();
    dana.refuses(GET, 4).says("renew");
    let renew = format!(
        "device passkey renew {}",
        passkey_id(&dana, &address("dana"))
    );
    let renewing = dana.asks(&renew);
    assert_eq!(
        renewing.page.try_with(&danas_key, &renewing.code).status,
        403
    );
    renewing.approved_by(&[&owners_key]).ok();
    assert_eq!(dana.approved_get(&danas_key, "A"), "later-a");

    let remove = format!("device passkey remove {}", passkey_id(&owner, OWNER));
    owner.refuses(&remove, 3);
    owner
        .capy_with(&format!("{remove} --phrase --yes"), owner.phrase())
        .ok();
    owner.refuses(GET, 4);
    let new_key = owner.add_passkey_by_phrase("owner");
    assert_eq!(owner.approved_get(&new_key, "A"), "later-a");
}

#[test]
fn passkey_does_not_grow_with_rights_that_nobody_approved() {
    let server = Server::start();
    let (owner, owners_key) = guarded_team(&server);
    let sam = owner.teammate(&server, "sam", "--env dev");
    let sams_key = sam.add_passkey("sam", &[&owners_key]);

    sam.capy_with("redeem", owner.invite("sam", "--env production"))
        .ok();
    sam.refuses(GET, 4).says("renew");
    let renewing = sam.asks(&format!(
        "device passkey renew {}",
        passkey_id(&sam, &address("sam"))
    ));
    assert_eq!(
        renewing.page.try_with(&sams_key, &renewing.code).status,
        403
    );
    renewing.approved_by(&[&owners_key]).ok();
    assert_eq!(sam.approved_get(&sams_key, "A"), "later-a");
}

#[also_on_postgres]
#[test]
fn second_person_cannot_be_one_admin_with_a_second_address() {
    let server = Server::start();
    let (owner, owners_key) = guarded_team(&server);
    let dana = owner.teammate(&server, "dana", "");
    let danas_key = dana.add_passkey("dana", &[&owners_key]);
    let sam = owner.teammate(&server, "sam", "--env dev");
    let sams_key = sam.add_passkey("sam", &[&owners_key]);
    for flags in ["--second-person", ""] {
        owner
            .capy_with(
                &format!("env guard production --yes {flags}"),
                owner.phrase(),
            )
            .ok();
    }

    assert_eq!(owner.approved_get(&owners_key, "A"), "later-a");
    let setting = owner.asks_with("set A --env production", "agreed-a");
    setting.page.answer_with(&owners_key, &setting.code);
    for unfit in [&owners_key, &sams_key] {
        assert_eq!(setting.page.try_with(unfit, &setting.code).status, 403);
    }
    setting
        .approved_by(&[&danas_key])
        .ok()
        .says("owner@example.com, dana@example.com");

    for (name, flags) in [("narrow", "--env dev"), ("wide", "")] {
        let second_address = owner.teammate(&server, name, flags);
        let adding = second_address.asks("device passkey add");
        let code = adding
            .page
            .answer_with(&Passkey::new(&address(name)), &adding.code)
            .unwrap();
        adding.page.answer_with(&owners_key, &code);
        if name == "wide" {
            assert_eq!(adding.page.try_with(&sams_key, &code).status, 403);
        }
        assert_eq!(adding.page.request()["state"], "pending");
    }

    // The only second person is the leaver, so the phrase stands in for them.
    let kick = "kick dana@example.com --rotate --yes --phrase-file ../new-phrase";
    owner
        .capy_with(kick, owner.phrase())
        .ok()
        .says("no second person");
    assert_eq!(
        owner.capy("env list --json").json()[1]["second_person"],
        true
    );
    assert_eq!(owner.approved_get(&owners_key, "A"), "agreed-a");
}

#[test]
fn code_that_was_kept_for_the_guard_still_ends_with_its_minter() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let bob = owner.teammate(&server, "bob", "--role admin");
    let code = bob.mint("--name bobs");
    let passkey = owner.guard(&format!("--keep {}", deploy_id(&owner, "bobs")));
    pull(&bob, &owner);
    assert_eq!(bob.with_code(&code, "get A").ok().stdout, "live-a\n");

    let kick = "kick bob@example.com --rotate --phrase-file ../new-phrase";
    owner.approved(&passkey, kick).ok();
    owner.approved_set(&passkey, "A", "later-a");
    pull(&bob, &owner);
    bob.with_code(&code, "get A").exits(4).hides("later-a");
}

#[test]
fn whoever_lacks_a_passkey_is_told_the_way_that_can_work() {
    let server = Server::start();
    let (owner, _) = guarded_team(&server);
    let bob = owner.teammate(&server, "bob", "--env production");
    bob.capy("sync").ok().says("device passkey add");
    owner.capy("sync").ok().hides("passkey");

    let remove = format!(
        "device passkey remove {} --phrase --yes",
        passkey_id(&owner, OWNER)
    );
    owner.capy_with(&remove, owner.phrase()).ok();
    owner
        .refuses("device passkey add --yes", 1)
        .says("pass --phrase");
}

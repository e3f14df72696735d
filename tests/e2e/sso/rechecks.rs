//! The server asks the provider again, and ends the sessions of those whom it refuses.

use serde_json::{Value, json};

use super::entra::Entra;
use crate::harness::*;
use crate::leases::has_lease;

const DANA: &str = "dana@example.com";

/// What `members` says of the provider's word on `email`.
pub(super) fn doubt_of(repo: &Repo, email: &str) -> Value {
    let members = repo.capy("members --json").json();
    let mut members = members.as_array().unwrap().iter();
    members.find(|member| member["email"] == email).unwrap()["sso"].clone()
}

/// An owner who never logged in through the provider, and a member who did.
fn team(entra: &Entra, flags: &str) -> (Server, Repo, Repo) {
    let server = Server::with(&entra.flags(&format!("--oidc-recheck 1s {flags}")));
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    entra.log_in(&dana, &server, DANA).ok();
    (server, owner, dana)
}

fn await_refreshes(entra: &Entra, more: usize) {
    let wanted = entra.tenant().refreshes + more;
    until("further refreshes", || {
        (entra.tenant().refreshes >= wanted).then_some(())
    });
}

#[also_on_postgres]
#[test]
fn refusal_ends_every_session_and_lease_and_members_says_how_to_finish() {
    let entra = Entra::start();
    let (server, owner, dana) = team(&entra, "");
    let mut replica = server.replica();
    replica.resume();
    let by_code = server.api(DANA);
    let spare_code = server.login_code(DANA);
    owner.capy("env lease dev 8h").ok();
    assert_eq!(dana.get("A"), "dev-a");
    assert!(has_lease(&dana));

    await_refreshes(&entra, 3);
    assert_eq!(entra.tenant().reused_tokens, 0);
    assert_eq!(doubt_of(&owner, DANA), Value::Null);
    assert_eq!(doubt_of(&owner, OWNER), "unchecked");
    assert_eq!(
        server.sql("SELECT email FROM refresh_grants WHERE wrapped LIKE '%canary%'"),
        0
    );

    entra.tenant().disabled.insert(DANA.into());
    until("the refusal", || {
        (doubt_of(&owner, DANA) == "refused").then_some(())
    });
    assert_eq!(by_code.get("/session").status, 401);
    dana.capy("sync").exits(4).says("session");
    assert!(!has_lease(&dana));
    dana.capy(&format!("login --email {DANA} --code {spare_code}"))
        .exits(4);
    owner
        .capy("members")
        .ok()
        .says(&format!("kick {DANA} --rotate"));
    until("the event", || {
        let events = owner.capy("audit --action end-sessions --json").json();
        (events[0]["email"] == DANA).then_some(())
    });
    let logs = [&server, &replica].map(|server| server.log.lock().unwrap().clone());
    assert!(logs.concat().contains("the identity provider refused them"));
    assert!(!logs.concat().contains("canary"));

    // A change of password is a refusal too, and then a new login is all that it takes.
    entra.tenant().disabled.clear();
    entra.log_in(&dana, &server, DANA).ok();
    assert_eq!(dana.get("A"), "dev-a");
    assert_eq!(doubt_of(&owner, DANA), Value::Null);
}

#[also_on_postgres]
#[test]
fn outage_or_a_wrong_client_secret_ends_nothing_until_the_limit() {
    let entra = Entra::start();
    let (server, owner, dana) = team(&entra, "--oidc-outage-limit 1h");
    for fault in [
        (503, Value::Null),
        (401, json!({"error": "invalid_client"})),
        (
            403,
            json!({"error": "access_denied", "error_description": "Realm not enabled"}),
        ),
        (429, json!({"error": "invalid_grant"})),
    ] {
        entra.tenant().fault = Some(fault);
        await_refreshes(&entra, 1);
        assert_eq!(dana.get("A"), "dev-a");
    }

    until("the limit", || {
        server.sql("UPDATE refresh_grants SET failing_since = 1");
        (doubt_of(&owner, DANA) == "unanswered").then_some(())
    });
    dana.capy("get A").exits(4);
    owner.capy("members").ok().hides("kick");

    // A session that starts during the outage lasts for one more limit, and not for its whole term.
    let later = server.api(DANA);
    until("the next limit", || {
        server.sql("UPDATE refresh_grants SET failing_since = 1");
        (later.get("/session").status == 401).then_some(())
    });

    entra.tenant().fault = None;
    until("an answer", || {
        doubt_of(&owner, DANA).is_null().then_some(())
    });
    dana.capy("get A").exits(4);
}

#[test]
fn unlock_does_not_wait_for_a_provider_that_hangs() {
    let entra = Entra::start();
    let (server, _owner, dana) = team(&entra, "");
    let _hanging = entra.tenant();
    until("a check to begin", || {
        (server.sql("SELECT email FROM refresh_grants WHERE not_before > 0") == 1).then_some(())
    });
    assert_eq!(dana.get("A"), "dev-a");
}

#[cfg(unix)]
#[test]
fn server_that_is_stopped_during_a_check_keeps_the_next_token() {
    let entra = Entra::start();
    let (mut server, _owner, _dana) = team(&entra, "");
    let hanging = entra.tenant();
    let is_checking = "SELECT email FROM refresh_grants WHERE not_before > 0";
    until("a check to begin", || {
        (server.sql(is_checking) == 1).then_some(())
    });
    server.signal("TERM");
    server.logged("stopping");
    drop(hanging);
    assert!(server.wait().success());
    assert_eq!(server.sql(is_checking), 0);

    server.resume();
    await_refreshes(&entra, 1);
    assert_eq!(entra.tenant().reused_tokens, 0);
}

#[test]
fn renewed_token_does_not_count_if_the_userinfo_turns_it_away() {
    let gitlab = Entra::start();
    let (_server, owner, _dana) = team(&gitlab, "");
    gitlab.tenant().checks_only_userinfo = true;
    gitlab.tenant().disabled.insert(DANA.into());
    until("the refusal", || {
        (doubt_of(&owner, DANA) == "refused").then_some(())
    });
}

#[test]
fn login_that_could_never_be_checked_again_is_refused() {
    let entra = Entra::start();
    let server = Server::with(&entra.flags("--oidc-recheck 1h"));
    entra.tenant().withholds_refresh_tokens = true;
    entra.log_in(&Repo::bare(""), &server, DANA).exits(5);
    server.logged("gave no refresh token");
    assert_eq!(server.sql("SELECT hash FROM sessions"), 0);
}

#[test]
fn without_the_option_no_refresh_token_is_asked_for() {
    let entra = Entra::start();
    let server = Server::with(&entra.flags(""));
    let owner = Repo::team(&server.url, &server);
    entra.log_in(&owner, &server, OWNER).ok();
    assert_eq!(entra.tenant().asked["scope"], "openid email");
    assert_eq!(doubt_of(&owner, OWNER), Value::Null);
}

#[test]
fn token_of_an_earlier_provider_is_not_sent_to_the_next() {
    let entra = Entra::start();
    let (mut server, _owner, dana) = team(&entra, "");
    server.kill();
    server.sql("UPDATE refresh_grants SET not_before = 0");
    let next = Entra::start();
    let flags = next.flags("--oidc-recheck 1s");
    server.flags = flags.split_whitespace().map(String::from).collect();
    server.resume();
    server.logged("of another provider or client");
    assert_eq!(next.tenant().refreshes, 0);
    assert_eq!(dana.get("A"), "dev-a");
}

//! Access that ends by itself.

use serde_json::Value;

use crate::harness::*;
use crate::leases::has_lease;

const JUNE: &str = "--until 2099-06-30";
const END_OF_JUNE: &str = "2099-07-01T00:00:00Z";

fn team() -> (Server, Repo) {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    (server, owner)
}

/// The end date of a member, or of the first invite to someone who is none.
pub(crate) fn date_of(admin: &Repo, name: &str) -> Value {
    let people = admin.capy("members --json").json();
    let mut people = people.as_array().unwrap().iter();
    let person = people.find(|person| person["email"] == address(name));
    person.unwrap()["until"].clone()
}

/// Moves every member's end date into the past, as waiting would.
pub(crate) fn reach_end_dates(server: &Server) {
    assert!(server.sql("UPDATE memberships SET ends = 1000 WHERE ends > 0") > 0);
}

#[also_on_postgres]
#[test]
fn contractor_lapses_and_status_says_to_rotate_until_that_is_done() {
    let (server, owner) = team();
    let carl = owner.teammate(&server, "carl", &format!("--env dev {JUNE}"));
    let dana = owner.teammate(&server, "dana", "");
    assert!(owner.capy("members").ok().stdout.contains(END_OF_JUNE));
    owner.capy("status").ok().hides("--rotate");
    assert_eq!(carl.get("A"), "dev-a");

    reach_end_dates(&server);
    // No other request has come, so the unlock's own query must refuse this.
    let unlock = carl
        .api()
        .post(&carl.org_path("co-decrypt"), carl.unlock_request());
    assert_eq!(unlock.status, 403);
    for command in ["get A", "sync", "members", "device add"] {
        carl.capy(command).exits(4).says("end date");
    }
    assert!(!owner.capy("members").ok().stdout.contains("carl"));
    let advice = "finish with `cargo capy kick carl@example.com --rotate`";
    owner.capy("status").ok().says(advice);
    let status = owner.capy("status --json").json();
    assert_eq!(status["lapsed"][0]["email"], "carl@example.com");
    dana.capy("status").ok().hides(advice);
    // The advice does not depend on a value that is listed here.
    owner
        .other_project("PORT=1\n")
        .capy("status")
        .ok()
        .says(advice);
    let lapses = owner.capy("audit --action lapse --json").json();
    assert_eq!(lapses.as_array().unwrap().len(), 1);

    // The date has acted as a kick, which a later date does not undo.
    owner
        .capy("members set carl@example.com --until 30d")
        .exits(1)
        .says("not a member");
    owner.capy("kick carl@example.com --rotate --yes").ok();
    assert_eq!(owner.head("dev").generation.to_string(), "2");
    owner.capy("status").ok().hides("--rotate");
    assert_eq!(dana.get("A"), "dev-a");

    carl.redeem(&server, "carl", &owner.invite("carl", "--env dev"))
        .ok();
    assert_eq!(date_of(&owner, "carl"), Value::Null);
    carl.capy("sync").ok();
}

#[also_on_postgres]
#[test]
fn lease_ends_with_the_date_on_a_machine_that_is_offline() {
    let (mut server, owner) = team();
    let carl = owner.teammate(&server, "carl", "");
    owner.capy("env lease dev 8h").ok();
    owner
        .capy("members set carl@example.com --until 9h")
        .ok()
        .hides("lease");
    owner
        .capy("members set carl@example.com --until 1h")
        .ok()
        .says("offline it can last");
    carl.capy("sync").ok();
    assert!(has_lease(&carl));
    let leased_until = |repo: &Repo| {
        let status = repo.capy("status --json").json();
        status["environments"][0]["leased_until"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let date = date_of(&owner, "carl");
    let date = date.as_str().unwrap();
    assert!(leased_until(&carl).as_str() <= date);
    assert!(leased_until(&owner).as_str() > date);

    // A slow machine may miss so short a lease, and the check above has shown that it is granted.
    owner.capy("members set carl@example.com --until 3s").ok();
    carl.capy("sync");
    server.kill();
    until("the lease has ended", || (!has_lease(&carl)).then_some(()));
    server.resume();
    until("the date has come", || {
        (!carl.capy("sync").status.success()).then_some(())
    });
    carl.capy("get A").exits(4).says("end date");
}

#[also_on_postgres]
#[test]
fn all_that_a_dated_admin_gave_out_ends_with_them() {
    let (server, owner) = team();
    let carl = owner.teammate(&server, "carl", "--role admin --until 2099-12-31");
    let alt = carl.teammate(&server, "alt", "--role admin");
    let third = alt.teammate(&server, "third", "");
    carl.teammate(&server, "known", "");
    owner
        .capy("members set known@example.com --until never")
        .ok();
    let invite = alt.invite("pending", "");
    let device_code = carl.capy("device add").ok().stdout;
    let codes = [carl.mint(""), alt.mint("")];
    assert_eq!(date_of(&owner, "third"), "2100-01-01T00:00:00Z");

    owner
        .capy(&format!("members set carl@example.com {JUNE}"))
        .ok()
        .says("third@example.com now ends then too")
        .says("brought in known@example.com, whose")
        .says("the end date revokes 1 deploy code");
    for name in ["carl", "alt", "third", "pending"] {
        assert_eq!(date_of(&owner, name), END_OF_JUNE);
    }
    assert_eq!(date_of(&owner, "known"), Value::Null);

    let minted = carl.capy("deploy --env dev").ok();
    minted.says("the code ends with your access");

    let runner = owner.new_machine("runner");
    runner.with_code(&codes[0], "get A").ok();
    reach_end_dates(&server);
    // The runner is the first to ask, and its refusal must not undo the lapse.
    for code in &codes {
        runner.with_code(code, "get A").exits(4);
    }
    assert_eq!(
        server.sql("UPDATE memberships SET ends = 0 WHERE ends > 0"),
        0
    );
    for machine in [&carl, &alt, &third] {
        machine.capy("get A").exits(4);
    }
    for (name, code) in [("pending", invite), ("carl", device_code)] {
        let machine = owner.new_machine(&format!("late-{name}"));
        machine
            .redeem(&server, name, &code)
            .exits(4)
            .says("withdrawn");
    }
    owner
        .capy("kick carl@example.com --rotate --yes --phrase-file ../new-phrase")
        .ok();
    owner.capy("status").ok().hides("--rotate");
}

#[also_on_postgres]
#[test]
fn dated_admin_can_neither_move_a_date_nor_give_what_outlasts_their_own() {
    let (server, owner) = team();
    let carl = owner.teammate(&server, "carl", "--role admin");
    let ann = owner.teammate(&server, "ann", "--role admin");
    carl.teammate(&server, "early", "--env dev");
    let early_code = carl.invite("alt", "--role admin");
    owner
        .capy(&format!("members set carl@example.com {JUNE}"))
        .ok()
        .says("brought in early@example.com");
    let alt = owner.new_machine("alt");
    alt.redeem(&server, "alt", &early_code).ok();
    assert_eq!(date_of(&owner, "alt"), END_OF_JUNE);

    let before = owner.capy("members --json").json();
    for (who, command, cause) in [
        (
            &carl,
            "members set carl@example.com --until never",
            "their own end date",
        ),
        (
            &ann,
            "members set ann@example.com --until 30d",
            "their own end date",
        ),
        (
            &alt,
            "members set carl@example.com --until never",
            "who has no end date",
        ),
        (
            &carl,
            "invite new@example.com --until 2099-07-01",
            "last beyond",
        ),
        (
            &carl,
            "members set early@example.com --role admin",
            "last beyond",
        ),
        (
            &carl,
            "invite early@example.com --env production",
            "last beyond",
        ),
        (&carl, "kick alt@example.com --keep-deploys", "last beyond"),
        (
            &owner,
            "invite carl@example.com --role admin --until 2099-12-31",
            "members set",
        ),
        (
            &owner,
            "members set carl@example.com --role owner",
            "owner cannot have",
        ),
        (
            &owner,
            "members transfer carl@example.com --yes",
            "owner cannot have",
        ),
        (
            &owner,
            "members set ann@example.com --role owner --until 30d",
            "owner cannot have",
        ),
    ] {
        who.capy(command).exits(4).says(cause);
    }
    assert_eq!(owner.capy("members --json").json(), before);

    // Neither another machine, nor another invite, nor other environments lose the date.
    let laptop = owner.new_machine("laptop");
    laptop
        .redeem(&server, "carl", &carl.capy("device add").ok().stdout)
        .ok();
    carl.redeem(&server, "carl", &owner.invite("carl", "--role admin"))
        .ok();
    let code = owner
        .capy("members set carl@example.com --env dev --yes")
        .ok()
        .stdout;
    carl.redeem(&server, "carl", &code).ok();
    assert_eq!(date_of(&owner, "carl"), END_OF_JUNE);

    ann.capy("members set carl@example.com --until never").ok();
    assert_eq!(date_of(&owner, "carl"), Value::Null);
}

#[also_on_postgres]
#[test]
fn choice_among_several_codes_does_not_shed_a_date() {
    let (server, owner) = team();
    let undated = owner.invite("carl", "");
    owner.invite("carl", &format!("--env dev {JUNE}"));
    owner
        .new_machine("carl")
        .redeem(&server, "carl", &undated)
        .ok();
    assert_eq!(date_of(&owner, "carl"), END_OF_JUNE);

    let wide = owner.invite("dana", JUNE);
    let narrow = owner
        .capy("invite dana@example.com --env dev")
        .ok()
        .says("an earlier invite ends their access");
    let dana = owner.new_machine("dana");
    dana.redeem(&server, "dana", &narrow.stdout).ok();
    dana.redeem(&server, "dana", &wide)
        .exits(4)
        .says("only until a date");

    let late = owner
        .capy("invite late@example.com --until 2s")
        .ok()
        .hides("1 day")
        .stdout;
    until("the code has expired", || {
        (!owner.capy("members").ok().stdout.contains("late@")).then_some(())
    });
    owner
        .new_machine("late")
        .redeem(&server, "late", &late)
        .exits(4)
        .says("expired");
}

#[also_on_postgres]
#[test]
fn restore_and_new_invites_keep_the_date_in_view() {
    let (mut server, owner) = team();
    owner.teammate(&server, "carl", "--until 2099-12-31");
    let backup = server.backup();
    owner
        .capy(&format!("members set carl@example.com {JUNE}"))
        .ok();
    let commands = owner
        .capy("rotate-seed --yes --phrase-file ../new-phrase")
        .ok()
        .stdout;
    assert_eq!(
        commands,
        format!("cargo capy invite --until {END_OF_JUNE} carl@example.com\n")
    );
    owner.invite("carl", &format!("--until {END_OF_JUNE}"));
    server.kill();
    let regained = server
        .run("restore", &format!("{backup} --yes"))
        .ok()
        .stdout;
    let longer = "member carl@example.com (member rw *), until 2100-01-01T00:00:00Z";
    assert!(regained.contains(longer), "{regained}");
}

//! The last release's programs beside this one's.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::end_dates::{date_of, reach_end_dates};
use crate::file_values::{keystore, store};
use crate::harness::*;
use crate::release::release;

static PREVIOUS: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut build = Command::new(repository().join("tests/previous-release.sh"));
    Run::of(&mut build, b"").ok().stdout.trim().into()
});

pub(crate) fn old_server() -> PathBuf {
    PREVIOUS.join("debug/capy-server")
}

/// Has a package depend on the last release's crates.
pub(crate) fn built_with_previous(repo: &Repo) {
    let here = repository().display().to_string();
    let there = PREVIOUS.join("source");
    repo.write(
        "Cargo.toml",
        repo.read("Cargo.toml")
            .replace(&here, there.to_str().unwrap()),
    );
}

pub(crate) fn old_capy(repo: &Repo, variables: &[(&str, &str)], arguments: &str) -> Run {
    let mut command = repo.command(PREVIOUS.join("debug/cargo-capy"));
    Run::of(
        command
            .args(arguments.split_whitespace())
            .envs(variables.iter().copied()),
        b"",
    )
}

#[test]
#[ignore = "builds the last release from git's history"]
fn teammate_on_it_follows_a_hand_over_and_takes_turns_with_this_one() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let teammates = [("dana", ""), ("sam", "--env dev")]
        .map(|(name, flags)| owner.teammate(&server, name, flags));
    let code = owner.mint("");
    owner.hand_over();
    for teammate in &teammates {
        teammate.append(".env", "DRAFT=unsynced\n");
        old_capy(teammate, &[], "sync").ok().says("Received");
        assert_eq!(teammate.get("DRAFT"), "unsynced");
    }
    owner.capy("env rotate dev --keep-access --yes").ok();
    for teammate in &teammates {
        teammate.capy("sync").ok();
        assert_eq!(
            old_capy(teammate, &[], "get DRAFT").ok().stdout,
            "unsynced\n"
        );
    }
    old_capy(
        &owner,
        &[],
        "rotate-seed --keep-access --yes --phrase-file ../by-the-old",
    )
    .ok();
    for member in teammates.iter().chain([&owner]) {
        assert_eq!(member.get("A"), "dev-a");
    }
    let runner = owner.new_machine("runner");
    assert_eq!(
        old_capy(&runner, &[(CODE, &code)], "get A").ok().stdout,
        "live-a\n"
    );
}

#[test]
#[ignore = "builds the last release from git's history"]
fn it_drops_its_lease_at_a_kick_and_says_to_upgrade_once_the_machine_has_a_new_secret() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    owner.capy("env lease dev 8h").ok();
    old_capy(&dana, &[], "sync").ok();
    owner.capy("kick dana@example.com --no-report").ok();
    old_capy(&dana, &[], "sync")
        .exits(4)
        .says("you were removed");
    old_capy(&dana, &[], "get A").exits(4);

    dana.redeem(&server, "dana", &owner.invite("dana", "")).ok();
    let before = files_under(&dana.home);
    for command in ["sync", "get A --env production"] {
        old_capy(&dana, &[], command).exits(1).says("upgrade");
    }
    assert!(before == files_under(&dana.home));
}

#[test]
#[ignore = "builds the last release from git's history"]
fn teammate_on_it_follows_a_repair_and_a_restore() {
    let mut server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    owner.push_garbage("dev");
    owner.capy("env repair dev").ok();
    old_capy(&dana, &[], "sync").ok().says("dev at revision 3");
    let backup = server.backup();
    owner.set("A", "1");
    old_capy(&dana, &[], "sync").ok();
    owner.set("A", "2");
    server.restore(&backup);
    owner.capy("sync --accept-rollback").ok();
    old_capy(&dana, &[], "sync").ok();
    assert_eq!(old_capy(&dana, &[], "get A").ok().stdout, "2\n");
}

#[test]
#[ignore = "builds the last release from git's history"]
fn program_built_with_it_restarts_after_a_hand_over() {
    let server = Server::start();
    let owner = Repo::on(&server, "A=dev-a\nPORT=1\n").embedding("previous");
    built_with_previous(&owner);
    let (owner, _, away) = release(owner, "previous");
    let code = owner.mint("");
    away.run_shipped(&[(CODE, &code), ("LATEST", "")]).ok();
    owner.hand_over();
    assert_eq!(
        away.run_shipped(&[(CODE, &code)]).ok().stdout,
        "live-a 2 None\n"
    );
    away.run_shipped(&[(CODE, &code), ("LATEST", "")]).ok();
    away.run_shipped(&[(CODE, &owner.mint("")), ("LATEST", "")])
        .ok();
}

#[test]
#[ignore = "builds the last release from git's history"]
fn its_server_serves_this_client_and_migrates_with_its_codes_and_its_history_of_invites() {
    let mut server = Server::stopped(None);
    server.program = old_server();
    server.resume();
    let owner = Repo::team(&server.url, &server);
    let ann = owner.teammate(&server, "ann", "--role admin");
    let alt = ann.teammate(&server, "alt", "");
    let stays = owner.teammate(&server, "stays", "--env dev");
    assert_eq!(owner.capy("members").ok().stdout.lines().count(), 4);
    assert_eq!(
        stays.push_altered("dev", |next| next.seq += 999_999).status,
        201
    );
    owner.capy("env repair dev").ok();
    owner.capy("log").ok();
    owner.capy("env rotate dev --keep-access --yes").ok();
    ann.capy("deploy --env production --key-file ../key").ok();
    let code = owner.mint("");
    let invite = owner.invite("pending", "");
    owner
        .capy("kick ann@example.com")
        .ok()
        .says("invited alt@example.com");
    server.sql("UPDATE memberships SET invited_by = ''");

    server.kill();
    server.program = binary("capy-server");
    server.resume();
    owner
        .new_machine("pending")
        .redeem(&server, "pending", &invite)
        .ok();
    let offboard = "kick ann@example.com --rotate --yes --phrase-file ../new";
    owner
        .capy(offboard)
        .ok()
        .says("Rotated the seed")
        .says("whom ann@example.com invited");
    assert_eq!(stays.get("A"), "dev-a");
    alt.refuses("get A", 4);
    assert_eq!(
        owner
            .new_machine("runner")
            .with_code(&code, "get A")
            .ok()
            .stdout,
        "live-a\n"
    );
}

#[test]
#[ignore = "builds the last release from git's history"]
fn numbers_and_generations_that_were_used_up_on_its_server_are_taken_back() {
    let mut server = Server::stopped(None);
    server.program = old_server();
    server.resume();
    let owner = Repo::team(&server.url, &server);
    let last = capy_core::Generation::try_from(9999).unwrap();
    assert_eq!(
        owner
            .push_altered("production", |next| next.generation = last)
            .status,
        201
    );
    owner.push_garbage("dev");
    server.kill();
    for table in ["revisions", "heads"] {
        let changed = server.sql(&format!(
            "UPDATE {table} SET seq = {} WHERE env = 'dev' AND seq = 2",
            u32::MAX
        ));
        assert_eq!(changed, 1);
    }

    server.program = binary("capy-server");
    server.resume();
    owner.capy("env repair --all").ok();
    owner.hand_over();
    owner
        .capy("env rotate production")
        .ok()
        .says("generation 2");
    assert_eq!(
        [owner.get("A"), owner.get("A --env production")],
        ["dev-a", "live-a"]
    );
}

#[test]
#[ignore = "builds the last release from git's history"]
fn teammate_on_it_has_a_whole_day_against_the_new_server() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let (dana, email) = (owner.new_machine("dana"), address("dana"));
    let with_input = |arguments: &str, input: &str| {
        let mut command = dana.command(PREVIOUS.join("debug/cargo-capy"));
        Run::of(command.args(arguments.split_whitespace()), input.as_bytes()).ok()
    };
    let redeem = format!(
        "redeem --email {email} --code {}",
        server.login_code(&email)
    );
    with_input(&redeem, &owner.invite("dana", "--role admin"));
    with_input("sync", "");
    with_input("set A", "from-the-old");
    owner.capy("env lease dev 8h").ok();
    owner.set("B", "from-the-new");
    with_input("sync", "");
    assert_eq!(
        [owner.get("A"), with_input("exec -- printenv B", "").stdout],
        ["from-the-old", "from-the-new\n"]
    );
    let code = with_input("deploy --env production", "").stdout;
    assert_eq!(
        owner
            .new_machine("runner")
            .with_code(&code, "get A")
            .ok()
            .stdout,
        "live-a\n"
    );
    owner
        .new_machine("sam")
        .redeem(
            &server,
            "sam",
            &with_input("invite sam@example.com", "").stdout,
        )
        .ok();
}

#[test]
#[ignore = "builds the last release from git's history"]
fn program_built_with_it_starts_under_the_new_cli() {
    let repo = Repo::program("previous-local");
    built_with_previous(&repo);
    assert_eq!(
        repo.cargo("run").ok().stdout,
        "dev-a 1 Some(\"dev-extra\")\n"
    );
    assert!(
        repo.read("Cargo.lock")
            .contains("name = \"capy-runtime\"\nversion = \"0.1.1\"")
    );
    assert_eq!(
        repo.capy("run --env production").ok().stdout,
        "live-a 2 None\n"
    );
    repo.write(".env.local", "PORT=3\n");
    assert_eq!(
        repo.cargo("run").ok().stdout,
        "dev-a 3 Some(\"dev-extra\")\n"
    );
}

#[test]
#[ignore = "builds the last release from git's history"]
fn it_says_to_upgrade_wherever_it_meets_a_file_and_changes_nothing() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    let runner = owner.new_machine("runner");
    let code = owner.mint("");
    store(&owner, "KEY", "key.p12", &keystore(1));
    store(&owner, "KEY --env production", "key.p12", &keystore(1));
    let head = owner.head("dev");

    // Dana meets the file on the server, and the owner in the lock and the working copy.
    dana.append(".env", "DRAFT=unsynced\n");
    for (repo, arguments) in [
        (&dana, "sync --yes"),
        (&owner, "sync --yes"),
        (&owner, "get A"),
        (&owner, "check"),
    ] {
        let before = [".env", "capy.lock"].map(|file| repo.read(file));
        old_capy(repo, &[], arguments).exits(1).says("upgrade");
        assert_eq!(before, [".env", "capy.lock"].map(|file| repo.read(file)));
    }
    assert_eq!(owner.head("dev"), head);

    // A runner whose lock has no file meets one only when it follows the server.
    let mut watch = runner.command(PREVIOUS.join("debug/cargo-capy"));
    watch
        .args(["exec", "--watch", "--", "cat"])
        .env(CODE, &code);
    let mut watch = Running::start(&mut watch);
    watch.says("upgrade cargo-capy");
    watch.close_input();
    assert!(watch.ends().success());
}

#[test]
#[ignore = "builds the last release from git's history"]
fn its_server_is_named_as_what_keeps_a_file_from_being_stored() {
    let mut server = Server::stopped(None);
    server.program = old_server();
    server.resume();
    let repo = Repo::on(&server, "A=1\n");
    repo.write("../key.p12", keystore(1));
    repo.refuses("set KEY --as-file ../key.p12", 1)
        .says("upgrade capy-server");
}

#[test]
#[ignore = "builds the last release from git's history"]
fn its_server_refuses_an_end_date_and_changes_nothing() {
    let mut server = Server::stopped(None);
    server.program = old_server();
    server.resume();
    let owner = Repo::team(&server.url, &server);
    owner.teammate(&server, "dana", "");
    let before = owner.capy("members --json").json();
    for command in [
        "invite carl@example.com --until 30d",
        "members set dana@example.com --until 30d",
        "members set dana@example.com --role admin --env dev --until 30d --yes",
    ] {
        let refused = owner.refuses(command, 1).says("upgrade capy-server");
        assert_eq!(refused.stdout, "");
    }
    assert_eq!(owner.capy("members --json").json(), before);

    server.kill();
    server.program = binary("capy-server");
    server.resume();
    owner.capy("members set dana@example.com --until 30d").ok();
}

#[test]
#[ignore = "builds the last release from git's history"]
fn it_neither_erases_nor_outlives_an_end_date() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let carl = owner.teammate(&server, "carl", "--until 2099-06-30");
    old_capy(&owner, &[], "members set carl@example.com --role admin").ok();
    old_capy(&carl, &[], "invite alt@example.com").ok();
    for name in ["carl", "alt"] {
        assert_eq!(date_of(&owner, name), "2099-07-01T00:00:00Z");
    }
    reach_end_dates(&server);
    old_capy(&carl, &[], "get A").exits(4).says("end date");
}

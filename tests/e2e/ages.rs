//! The age of values: `list --long`, `max-age`, and what `status` and `check` say of it.

use capy_core::workspace::Lockfile;
use capy_core::{Draft, Note, Value};
use serde_json::json;

use crate::guards::guarded_team;
use crate::harness::*;

const MILLIS_PER_DAY: i64 = 24 * 60 * 60 * 1000;

/// Sets a value in production as dana did that many days ago, and syncs.
fn set_days_ago(repo: &Repo, name: &str, days: i64) {
    let keys = repo.keys_at("production", 1);
    let lockfile = Lockfile::parse(repo.read("capy.lock").as_bytes()).unwrap();
    let section = &lockfile.sections[&keys.current().id().env];
    let parent = section.verify(&keys).unwrap();
    let mut variables = parent.variables().clone();
    let value = Value::literal("danas-value").unwrap();
    variables.set(keys.current(), &name.parse().unwrap(), Some(&value));
    let now = i64::try_from(std::time::UNIX_EPOCH.elapsed().unwrap().as_millis()).unwrap();
    let note = Note {
        author: address("dana"),
        time: (now - days * MILLIS_PER_DAY).cast_unsigned(),
        ..Note::default()
    };
    let draft = Draft {
        parent: Some(parent.revision()),
        note,
        variables,
    };
    let sealed = draft.seal(&keys).unwrap();

    let blob = sealed.blob();
    let path = repo.org_path(&format!("blobs/{}", blob.id()));
    assert!(
        repo.api()
            .send("PUT", &path, blob.to_string().as_bytes())
            .status
            < 300
    );
    let pushed = repo
        .api()
        .post(&repo.org_path("revisions"), json!(sealed.revision()));
    assert_eq!(pushed.status, 201);
    repo.capy("sync --yes").ok();
}

fn limit(repo: &Repo, lines: &str) {
    let manifest = repo.read("Cargo.toml").replace("version = 3\n", "");
    let settings = format!("metadata.capy]\nversion = 5\n{lines}\n");
    repo.write(
        "Cargo.toml",
        manifest.replace("metadata.capy]\n", &settings),
    );
}

/// A team whose production has a fresh `A`, and a `KEY` that is past its limit and older than a rotation.
fn team_with_old_key(server: &Server) -> Repo {
    let repo = Repo::team(&server.url, server);
    set_days_ago(&repo, "KEY", 100);
    repo.set("A --env production", "newer-a");
    repo.capy("env rotate production --yes").ok();
    limit(&repo, "max-age.KEY = '90d'\nmax-age.A = '1w'");
    repo
}

/// Each finding of a command with `--json`, as its environment, name and state.
fn findings(run: &Run) -> Vec<String> {
    let report: serde_json::Value = serde_json::from_str(&run.stdout).unwrap();
    let words = |found: &serde_json::Value| {
        ["environment", "name", "state"]
            .map(|field| found[field].as_str().unwrap())
            .join(" ")
    };
    report["ages"]
        .as_array()
        .into_iter()
        .flatten()
        .map(words)
        .collect()
}

#[test]
fn long_list_dates_each_value_and_takes_a_rotation_for_no_change() {
    let server = Server::start();
    let repo = team_with_old_key(&server);
    repo.append(".env.production", "DRAFT=unsynced\n");

    let rows = repo.capy("list --long --env production --json").json();

    let summary = |row: usize| {
        json!(["name", "author", "revision", "state", "unsynced"].map(|field| &rows[row][field]))
    };
    assert_eq!(summary(0), json!(["A", OWNER, 3, "fresh", null]));
    assert_eq!(summary(1), json!(["DRAFT", null, null, null, "push"]));
    assert_eq!(
        summary(2),
        json!(["KEY", "dana@example.com", 2, "due", null])
    );
    assert_eq!(repo.head("production").seq, 4);
    let log = repo.capy("log KEY --env production --json").json();
    assert_eq!(rows[2]["changed"], log[0]["time"]);
    let table = repo
        .capy("list --long --env production")
        .ok()
        .hides("danas-value")
        .stdout;
    assert!(
        table.contains("dana@example.com   due, max-age 90d\n"),
        "{table}"
    );
    repo.capy("list --long --env staging")
        .exits(1)
        .says("staging");

    let keyless = repo.new_machine("keyless");
    assert_eq!(
        keyless.capy("list --env production").ok().stdout,
        "A\nKEY\n"
    );
    keyless.capy("list --long --env production").exits(4);
}

#[test]
fn old_value_is_a_warning_until_it_is_renewed_and_fails_only_a_check_that_denies_it() {
    let server = Server::start();
    let repo = team_with_old_key(&server);
    let due = "KEY in production is past its max-age of 90d";

    let status = repo.capy("status --json").ok().says(due);
    assert_eq!(findings(&status), ["production KEY due"]);
    assert_eq!(status.json()["in_sync"], true);
    repo.capy("check").ok().says(due);
    repo.capy("check --deny-old").exits(1).says(due);
    repo.capy("check --deny-old --env dev").ok();

    let behind = repo.fresh_clone("behind");
    repo.set("KEY --env production", "renewed");
    repo.capy("status").ok().hides("max-age");
    repo.capy("check --deny-old").ok().hides("max-age");
    // This lockfile would still ship the old value.
    behind.capy("check --deny-old").exits(1).says(due);
}

#[test]
fn deploy_code_dates_values_within_one_use() {
    let server = Server::start();
    let repo = team_with_old_key(&server);
    let code = repo.mint("");
    let runner = repo.new_machine("runner");

    let run = runner.with_code(&code, "check --deny-old --env production --json");

    assert_eq!(findings(&run.exits(1)), ["production KEY due"]);
    assert_eq!(repo.deploys()[0]["uses"], 1);
}

#[test]
fn value_that_cannot_be_dated_never_passes_for_fresh() {
    let server = Server::start();
    let repo = Repo::team(&server.url, &server);
    set_days_ago(&repo, "KEY", -30);
    limit(
        &repo,
        "env.production.max-age.KEY = '90d'\nenv.production.max-age.A = '90d'",
    );
    let both = ["production A undated", "production KEY undated"];

    let run = repo
        .capy("check --deny-old --json")
        .exits(1)
        .says("yet to come");
    assert_eq!(findings(&run), ["production KEY undated"]);

    let keyless = repo.new_machine("keyless");
    keyless.capy("check").ok();
    assert_eq!(
        findings(&keyless.capy("check --deny-old --json").exits(1)),
        both
    );

    server.sql("DELETE FROM revisions WHERE seq = 1 AND env = 'production'");
    let run = repo
        .capy("check --deny-old --json")
        .exits(1)
        .says("dropped or altered");
    assert_eq!(findings(&run), both);
    repo.capy("list --long --env production").exits(6);
}

#[test]
fn key_file_shows_that_a_value_is_due_but_never_that_it_is_fresh() {
    let server = Server::start();
    let repo = Repo::team(&server.url, &server);
    set_days_ago(&repo, "KEY", 100);
    limit(&repo, "max-age.KEY = '90d'\nmax-age.A = '200d'");
    let runner = repo.new_machine("runner");
    repo.capy("deploy --env production --key-file ../key --yes")
        .ok();

    let run = runner.capy_in(
        &[("CAPY_KEY_FILE", "../key")],
        "check --env production --json",
    );

    assert_eq!(
        findings(&run.ok()),
        ["production A undated", "production KEY due"]
    );
}

#[test]
fn guarded_value_is_unchecked_until_its_environment_is_named_and_approved() {
    let server = Server::start();
    let (repo, passkey) = guarded_team(&server);
    limit(&repo, "max-age.A = '90d'");

    for command in ["status --json", "check --deny-old --json"] {
        assert_eq!(
            findings(&repo.capy(command).ok()),
            ["production A unchecked"]
        );
    }
    let check = repo.approved(&passkey, "check --deny-old --env production");
    check.ok().hides("age of");
    let rows = repo
        .approved(&passkey, "list --long --env production --json")
        .json();
    assert_eq!(rows[0]["state"], "fresh");
    let keyless = repo.new_machine("keyless");
    keyless.capy("check --deny-old --env production").exits(1);
}

#[test]
fn roots_limit_holds_in_each_project_unless_that_has_its_own_and_a_misspelt_one_is_named() {
    let repo = Repo::local("A=1\n");
    let project = format!("projects.api.project = '{}'", "3".repeat(32));
    limit(
        &repo,
        &format!(
            "max-age = {{ KEY = '90d', OWN = '90d', KYE = '1d' }}\n{project}\nprojects.api.max-age.OWN = '2w'"
        ),
    );
    repo.write("api/.env", "KEY=1\nOWN=2\n");
    repo.capy("sync --yes").ok();

    let rows = repo.at("api").capy("list --long --json").json();

    assert_eq!([&rows[0]["max_age"], &rows[1]["max_age"]], ["90d", "2w"]);
    for command in ["status", "check"] {
        repo.capy(command)
            .ok()
            .says("`max-age` for KYE")
            .hides("`max-age` for KEY");
    }
}

#[test]
fn limit_in_a_members_manifest_is_refused_since_it_would_never_apply() {
    let repo = Repo::local("A=1\n");
    repo.append("Cargo.toml", "[workspace]\nmembers = [\"api\"]\n");
    repo.add_package(
        "api",
        "api",
        "[package.metadata.capy]\nversion = 5\nmax-age.A = \"1h\"\n",
        "",
    );
    repo.capy("check --deny-old")
        .exits(1)
        .says("belongs beside `org`");
}

//! `diff` of git revisions, and what `sync` says that it brings into the lock.

use serde_json::json;

use crate::guards::guarded_team;
use crate::harness::*;

const PULL_REQUEST: &str = "diff git:main git:HEAD";

/// The same checkout, on a machine that has no key.
fn keyless(repo: &Repo) -> Repo {
    Repo {
        home: repo.dir.with_file_name("home-of-ci"),
        ..repo.clone()
    }
}

fn start_branch(repo: &Repo) {
    repo.commit();
    repo.git("switch --quiet --create feature");
}

#[test]
fn pull_request_shows_names_without_a_key_and_authors_with_one() {
    let mut server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    start_branch(&owner);
    dana.set("A --env production -m leaked\u{1b}[2J", "canary-a");
    owner.set("NEW --env production", "canary-new");
    owner.capy("unset B").ok();
    owner.commit();

    let names = "dev: revision 1 to 2\n    - B\nproduction: revision 1 to 3\n    ~ A\n    + NEW\n";
    let ci = keyless(&owner);
    assert_eq!(ci.capy(PULL_REQUEST).ok().stdout, names);
    assert_eq!(ci.capy("diff git:HEAD@{1}").ok().stdout, names);
    ci.refuses("diff git:main git:HEAD --exit-code", 1);
    ci.refuses("diff git:main git:HEAD --values", 4);
    assert_eq!(ci.capy("diff git:HEAD --exit-code").ok().stdout, "");
    assert!(!ci.home.exists());

    let checked = owner.capy("diff git:main git:HEAD --env production --color always");
    assert_eq!(
        checked.ok().hides("canary").steers_no_terminal().stdout,
        "production: revision 1 to 3\n    ~ A  dana@example.com  leaked\\u{1b}[2J\n    + NEW  owner@example.com\n"
    );
    let listed = owner
        .capy("diff git:main git:HEAD --json")
        .hides("canary")
        .json();
    assert_eq!(listed[1]["unchecked"], json!(null));
    assert_eq!(listed[1]["changes"][0]["author"], "dana@example.com");
    let shown = owner.capy("diff git:main git:HEAD --values").ok().stdout;
    assert!(shown.contains("        - A=live-a\n        + A=canary-a\n"));

    let back = owner
        .capy("diff git:HEAD git:main")
        .ok()
        .hides("@example.com");
    assert!(back.stdout.contains("goes back to an earlier revision"));

    server.kill();
    assert_eq!(ci.capy(PULL_REQUEST).ok().stdout, names);
    let offline = owner
        .capy(PULL_REQUEST)
        .ok()
        .says("the check with your key failed");
    assert!(offline.stdout.contains("    ~ A\n    + NEW\n    unchecked"));
    owner.refuses("diff git:main git:HEAD --values", 5);
}

#[test]
fn only_a_key_tells_a_rotation_from_a_change_that_it_hides() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let ci = keyless(&owner);
    start_branch(&owner);
    owner
        .capy("env rotate production")
        .ok()
        .says("production: a new key, with the same values");
    owner.commit();
    let rotation = ci.capy("diff git:main git:HEAD --exit-code").exits(1);
    assert!(rotation.stdout.contains("looks like a rotation alone"));
    let proven = owner.capy("diff git:main git:HEAD --exit-code").ok();
    assert!(proven.stdout.contains("rotated, and no value changed"));

    owner.set("A --env production", "live-b");
    owner.commit();
    let hidden = ci.capy(PULL_REQUEST).ok().stdout;
    assert!(hidden.contains("only a key can tell whether the 1 value changed"));
    let listed = ci.capy("diff git:main git:HEAD --json").json();
    assert_eq!(listed[0]["events"], json!(["rekeyed"]));
    assert_eq!(listed[0]["unchecked"], "no_key");
    assert_eq!(
        listed[0]["changes"],
        json!([{"name": "A", "change": "unknown"}])
    );
    assert_eq!(
        owner.capy(PULL_REQUEST).ok().stdout,
        "production: revision 1 to 3\n    ~ A  owner@example.com\n    the key was rotated, and no other value changed\n"
    );
}

#[test]
fn each_side_has_its_own_projects_and_a_moved_one_keeps_its_values() {
    let server = Server::start();
    let repo = crate::projects::three("review", &server.url, &server);
    start_branch(&repo);
    repo.at("api").set("URL --env production", "changed");
    repo.git("mv jobs tasks");
    repo.write(
        "Cargo.toml",
        repo.read("Cargo.toml").replace("jobs", "tasks"),
    );
    repo.commit();

    let ci = keyless(&repo);
    let api = "production in api: revision 1 to 2\n    ~ URL\n";
    let moved = "dev in tasks: revision 1 to 1\n    its project was in the folder jobs\n    no value changed\n";
    assert_eq!(ci.capy(PULL_REQUEST).ok().stdout, format!("{api}{moved}"));
    assert_eq!(ci.at("api").capy(PULL_REQUEST).ok().stdout, api);
    let checked = repo.capy(PULL_REQUEST).ok().stdout;
    assert!(checked.contains("~ URL  owner@example.com") && checked.ends_with(moved));

    repo.git("rm --quiet api/capy.lock");
    let dropped = ci
        .capy("diff git:HEAD")
        .ok()
        .says("the checkout has no api/capy.lock");
    assert!(
        dropped
            .stdout
            .contains("no longer in the lock\n    - URL\n")
    );
}

#[test]
fn side_that_cannot_be_read_is_an_error_and_one_from_before_capy_is_empty() {
    let repo = Repo::bare("A=1\n");
    repo.git("add Cargo.toml");
    repo.git("commit --quiet --message before");
    repo.capy("sync --phrase-file ../phrase").ok();
    repo.commit();
    let adoption = repo
        .capy("diff git:HEAD~ git:HEAD")
        .ok()
        .says("counts as empty");
    assert!(adoption.stdout.contains("the environment is new\n    + A"));

    for revision in ["mian", "--all", "^HEAD", "HEAD~..HEAD", "HEAD:src"] {
        repo.refuses(&format!("diff git:{revision} git:HEAD"), 1)
            .says("git has no commit named");
    }
    for sides in ["git:", "git:HEAD dev", "1 git:HEAD", "git:a git:b git:c"] {
        repo.refuses(&format!("diff {sides}"), 2);
    }
    repo.refuses("diff git:HEAD --env deb", 1)
        .says("no environment named deb");

    // A clone that has lost the object must not take the lock for absent.
    let sound = repo.read("capy.lock");
    let blob = repo.git("rev-parse HEAD:capy.lock");
    repo.append("capy.lock", "<<<<<<< ours\n");
    repo.commit();
    repo.write("capy.lock", sound);
    repo.refuses("diff git:HEAD", 1)
        .says("in git:HEAD, capy.lock:");
    repo.remove(&format!(".git/objects/{}/{}", &blob[..2], blob[2..].trim()));
    repo.refuses("diff git:HEAD~", 1).hides("+ A");
}

#[test]
fn key_finds_a_lock_that_was_edited_or_is_not_the_servers() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    start_branch(&owner);
    owner.append(
        "capy.lock",
        "\n[environments.production.references]\nA = [\"HOME\"]\n",
    );
    owner.commit();
    owner.git("switch --quiet main");
    owner
        .refuses("diff git:main git:feature", 6)
        .says("on the second side")
        .says("do not merge");

    owner.git("switch --quiet --create forged");
    owner.forge_lock(
        &owner.keys_at("production", 1),
        Some(&owner.head("production")),
    );
    owner.commit();
    owner.git("switch --quiet main");
    let forged = owner.capy("diff git:main git:forged").ok().stdout;
    assert!(forged.contains("    ~ A\n    unchecked: a side is not in the server's history"));
}

#[test]
fn guarded_environment_is_unchecked_until_it_is_named_and_approved() {
    let server = Server::start();
    let (owner, passkey) = guarded_team(&server);
    let dana = owner.teammate(&server, "dana", "");
    start_branch(&owner);
    owner.approved_set(&passkey, "A", "newest-a");
    owner.commit();

    let requests = server.sql("SELECT id FROM approvals");
    let unnamed = owner
        .capy("diff git:main git:HEAD --values --yes")
        .ok()
        .hides("newest-a");
    assert!(
        unnamed
            .stdout
            .contains("    ~ A\n    unchecked: it is guarded")
    );
    assert_eq!(server.sql("SELECT id FROM approvals"), requests);
    owner.refuses("diff git:main git:HEAD --env production", 3);
    let named = owner.approved(&passkey, "diff git:main git:HEAD --env production");
    assert!(named.ok().stdout.ends_with("    ~ A  owner@example.com\n"));

    let danas_key = dana.add_passkey("dana", &[&passkey]);
    dana.approved(&danas_key, "sync --env production")
        .ok()
        .says("Locking production: ~ A  owner@example.com");
}

#[test]
fn pull_request_that_guards_an_environment_says_so_and_is_checked_from_main() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    start_branch(&owner);
    let passkey = owner.guard("");
    owner.commit();
    owner.git("switch --quiet main");

    let undone = keyless(&owner).capy("diff git:feature git:main").ok();
    assert!(undone.stdout.contains("it is no longer guarded"));
    let checked = owner.approved(&passkey, "diff git:main git:feature --env production");
    assert_eq!(
        checked.ok().stdout,
        "production: revision 1 to 2\n    it is now guarded\n    the key was rotated, and no value changed\n"
    );
}

#[cfg(unix)]
#[test]
fn workflow_in_the_docs_shows_what_a_merge_ships_from_a_shallow_clone() {
    let repo = Repo::local("A=1\n");
    start_branch(&repo);
    repo.set("NEW", "1");
    repo.commit();
    repo.git("switch --quiet main");
    repo.git("merge --quiet --no-ff --no-edit feature");
    repo.git("clone --quiet --no-local --depth 2 . ../runner");

    let page = std::fs::read_to_string(repository().join("docs/history.md")).unwrap();
    let step = page
        .lines()
        .find(|line| line.contains("run: cargo-capy diff"));
    let script = step.unwrap().trim().strip_prefix("run: ").unwrap();
    let runner = keyless(&repo).at("../runner");
    let mut bash = runner.command("bash");
    bash.args(["-eo", "pipefail", "-c", script]);
    bash.env("RUNNER_TEMP", "..")
        .env("GITHUB_STEP_SUMMARY", "../summary");
    Run::of(&mut bash, b"").ok();
    let comment = runner.read("../review.md");
    assert!(
        comment.contains("    dev: revision 1 to 2\n        + NEW\n"),
        "{comment}"
    );
}

#[test]
fn limited_member_checks_only_what_they_hold() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "--env dev");
    owner.set("A", "dev-2");
    owner.set("A --env production", "live-2");
    dana.write("capy.lock", owner.read("capy.lock"));
    assert_eq!(
        dana.capy("diff git:HEAD").ok().stdout,
        "dev: revision 1 to 2\n    ~ A  owner@example.com\nproduction: revision 1 to 2\n    ~ A\n    unchecked: you hold no key for it here\n"
    );
}

#[test]
fn sync_names_every_change_that_it_brings_into_the_lock_with_its_author() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let dana = owner.teammate(&server, "dana", "");
    start_branch(&owner);
    owner.set("A --env production -m unmerged", "canary-a");
    let many = String::from_iter((0..30).map(|number| format!("N{number}=canary\n")));
    owner.write(".env.staging", many);
    owner.capy("env add staging").ok().hides("Locking");
    owner.commit();

    let change = "production: ~ A  owner@example.com  unmerged\n";
    dana.refuses("sync --dry-run", 0)
        .says(&format!("To lock {change}"));
    let synced = dana
        .capy("sync")
        .ok()
        .says(&format!("Locking {change}"))
        .hides("canary");
    assert_eq!(synced.stderr.matches("Locking staging: + N").count(), 30);
    assert!(!dana.dir.join(".env.production").exists());
    dana.capy("sync").ok().hides("Locking");

    // This working copy is up to date, and only the branch's lock is behind.
    owner.git("switch --quiet main");
    owner.capy("sync").ok().says(change).hides("Pulled");

    owner.capy("unset A --env production").ok();
    dana.capy_with("set OWN --env production", "1")
        .ok()
        .says("Locking production: - A  owner@example.com")
        .hides("+ OWN");
    owner.capy("env remove staging --yes").ok().hides("Locking");
    dana.capy("sync")
        .ok()
        .says("Locking staging: - N0  owner@example.com");
}

#[test]
fn sync_still_names_the_changes_if_their_authors_cannot_be_fetched() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let owner = Repo::team(&proxy.url, &server);
    let clone = owner.second("clone");
    owner.set("A --env production", "live-b");
    proxy.alter("revisions?after=0", |_| Reply::of(200, json!("garbage")));
    clone
        .capy("sync")
        .ok()
        .says("cannot tell who changed production")
        .says("Locking production: ~ A\n");
    assert_eq!(clone.read("capy.lock"), owner.read("capy.lock"));
}

#[test]
fn changed_lock_that_is_out_of_the_commands_scope_is_named() {
    let repo = Repo::local("A=1\n");
    start_branch(&repo);
    repo.set("A", "2");
    repo.write("tools/capy.lock", "another workspace's");
    repo.commit();
    let run = repo
        .capy(PULL_REQUEST)
        .ok()
        .says("tools/capy.lock has changed too");
    assert_eq!(run.stderr.matches("changed too").count(), 1);
}

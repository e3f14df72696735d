//! `cargo capy` with no command.

use crate::harness::*;

#[track_caller]
fn shows(repo: &Repo, words: &[&str]) {
    let shown = Terminal::run(repo.capy_command("")).exits(0);
    for words in words {
        assert!(shown.contains(words), "no {words:?} in:\n{shown}");
    }
    assert!(!shown.contains("canary"));
}

#[test]
fn terminal_is_told_where_the_project_stands_and_what_to_run_next() {
    let fresh = Repo::bare("A=canary\n");
    shows(&fresh, &["not set up", "cargo capy adopt"]);
    fresh.remove("Cargo.toml");
    shows(&fresh, &["no Cargo project", "cargo capy --help"]);

    let mut server = Server::start();
    let owner = Repo::team(&server.url, &server);
    owner.guard("");
    server.kill();
    shows(
        &owner,
        &[&server.url, "2 variables", "guarded", "cargo capy run"],
    );
    shows(&owner.new_machine("new"), &["no key", "cargo capy redeem"]);
    owner.append(".env", "DRAFT=canary\n");
    shows(&owner, &[".env has DRAFT in plaintext", "cargo capy sync"]);
    owner.remove(".env");
    shows(&owner, &[".env is missing", "cargo capy sync"]);
}

#[test]
fn script_still_gets_the_help_and_a_usage_error() {
    Repo::bare("").capy("").exits(2).says("Usage");
}

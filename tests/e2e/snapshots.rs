//! The help and the main outputs, word for word. `INSTA_UPDATE=always cargo test` rewrites them.

use std::fmt::Write;

use crate::harness::also_on_postgres;
use crate::harness::{Repo, Server, real_path};

/// A command with all that it printed.
fn shown(repo: &Repo, arguments: &str, input: &str) -> String {
    let run = repo.capy_with(arguments, input);
    let mut text = format!("$ cargo capy {arguments}\n{}{}", run.stderr, run.stdout);
    if !run.status.success() {
        writeln!(text, "[exit {}]", run.status.code().unwrap()).unwrap();
    }
    text.replace(real_path(repo.top.path()).to_str().unwrap(), "[folder]") + "\n"
}

#[track_caller]
fn assert_snapshot(name: &str, text: &str) {
    let filters = vec![
        (r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?Z?", "[time]"),
        (r"\[folder\]\\", "[folder]/"),
        (r"http://127\.[\d.]+:\d+", "[server]"),
        (r"capy_(invite|deploy)_\S{40,}", "[code]"),
        (r"\b[0-9a-f]{8,}\b", "[id]"),
    ];
    insta::with_settings!({filters => filters, omit_expression => true, prepend_module_to_snapshot => false}, {
        insta::assert_snapshot!(name, text);
    });
}

/// The height of a laptop's terminal.
const SCREEN_LINES: usize = 45;

#[test]
fn the_help_groups_the_commands_and_each_has_its_own() {
    let repo = Repo::bare("");
    let overview = shown(&repo, "--help", "");
    assert_snapshot("help", &overview);

    let listed = overview
        .lines()
        .filter_map(|line| line.strip_prefix("  ")?.split_once("  "));
    let is_command = |name: &&str| name.starts_with(|c: char| c.is_ascii_lowercase());
    let commands: Vec<&str> = listed.map(|(name, _)| name).filter(is_command).collect();
    assert_eq!(commands[..5], ["sync", "status", "run", "exec", "set"]);
    let own_part = |name: &&str| {
        let help = repo.capy(&format!("help {name}")).ok().stdout;
        assert!(help.lines().count() <= SCREEN_LINES, "{help}");
        let (before, common) = help.split_once("Common options:").unwrap();
        let after = common.split_once("Example").map_or("", |(_, rest)| rest);
        format!("$ cargo capy help {name}\n{before}Example{after}\n")
    };
    let each = commands
        .iter()
        .filter(|name| **name != "help")
        .map(own_part);
    assert_snapshot("help_of_each_command", &each.collect::<String>());
}

#[test]
fn a_days_work_reads_as_it_did() {
    let repo = Repo::bare("DATABASE_URL=postgres://app:hunter2@db/app\nTOKEN=first\n");
    let mut day = shown(&repo, "sync --phrase-file ../phrase", "");
    let other = repo.second("other");
    other.set("TOKEN", "second");
    repo.append(".env", "REGION=eu\n");
    for command in [
        "status",
        "sync --dry-run",
        "sync",
        "list",
        "get TOKEN",
        "get TOKNE",
    ] {
        day += &shown(&repo, command, "");
    }
    day += &shown(&repo, "set TOKEN", "third");
    other.edit("TOKEN", Some("mine"));
    for command in [
        "sync",
        "sync --ours TOKEN",
        "env add staging",
        "env list",
        "diff dev@1 dev",
    ] {
        day += &shown(&other, command, "");
    }
    other.append(".env", "BROKEN=\"never closed\n");
    assert_snapshot("a_days_work", &(day + &shown(&other, "sync", "")));
}

#[also_on_postgres]
#[test]
fn a_teams_work_reads_as_it_did() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    owner.teammate(&server, "ann", "");
    let commands = [
        "invite bob@example.com --env dev",
        "deploy --env production --name web",
        "kick ann@example.com",
        "status",
    ];
    assert_snapshot(
        "a_teams_work",
        &commands.map(|command| shown(&owner, command, "")).concat(),
    );
}

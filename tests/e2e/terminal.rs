//! What happens only in a terminal, tested in a pseudo-terminal.

use std::process::Command;

use rexpect::session::{PtySession, spawn_command};

use crate::harness::*;

pub(crate) struct Terminal(PtySession);

impl Terminal {
    pub(crate) fn run(command: Command) -> Self {
        Self(spawn_command(command, Some(60_000)).unwrap())
    }

    /// Waits for a question, types a line, and gives what was shown before the question.
    #[track_caller]
    pub(crate) fn answer(&mut self, question: &str, answer: &str) -> String {
        let shown = self.0.exp_string(question).unwrap();
        self.0.send_line(answer).unwrap();
        shown
    }

    #[track_caller]
    pub(crate) fn exits(mut self, code: i32) -> String {
        let shown = self.0.exp_eof().unwrap();
        let status = self.0.process.wait().unwrap();
        assert!(
            matches!(status, rexpect::process::wait::WaitStatus::Exited(_, found) if found == code),
            "{status:?}: {shown}"
        );
        shown
    }
}

#[test]
fn first_sync_sets_everything_up_and_shows_the_phrase_once() {
    let repo = Repo::bare("A=secret\n");
    let mut terminal = Terminal::run(repo.capy_command("sync"));
    let shown = terminal.answer("press Enter", "");
    terminal.exits(0);
    let words: String = shown.lines().filter(|line| line.starts_with("    ")).collect();
    let master = capy_core::Phrase::parse(&words).ok().unwrap().master_key();
    assert!(
        repo.read("capy.lock")
            .contains(master.key_check(&repo.setting("org").parse().unwrap()).as_str())
    );
    assert_eq!(repo.get("A"), "secret");
    assert!(!Terminal::run(repo.capy_command("sync")).exits(0).contains("phrase"));
}

#[test]
fn ci_job_with_a_terminal_is_shown_no_phrase() {
    let repo = Repo::bare("A=1\n");
    let mut sync = repo.capy_command("sync --yes");
    sync.env("CI", "true");
    assert!(Terminal::run(sync).exits(3).contains("--phrase-file"));
}

#[test]
fn conflicts_removals_and_risks_are_asked_about() {
    let one = Repo::local("A=1\nB=1\nC=1\n");
    let two = one.second("two");
    for (name, value) in [("A", "their-a"), ("B", "their-b"), ("BASH_ENV", "/dev/null")] {
        one.set(name, value);
    }
    two.write(".env", format!("A=our-a\nB=our-b\nCOPY={}\n", two.raw("C")));
    let mut terminal = Terminal::run(two.capy_command("sync"));
    assert!(!terminal.answer("Keep which?", "show").contains("their-a"));
    assert!(terminal.answer("Keep which?", "o").contains("theirs: their-a"));
    terminal.answer("Keep which?", "theirs");
    terminal.answer("for everyone?", "no");
    terminal.answer("Pull?", "y");
    terminal.exits(0);
    assert_eq!(
        ["A", "B", "C", "BASH_ENV"].map(|name| two.get(name)),
        ["our-a", "their-b", "1", "/dev/null"]
    );
}

#[test]
fn get_spells_out_escape_sequences_in_a_terminal() {
    let repo = Repo::local("");
    repo.set("A", "\u{1b}]0;title\u{7}");
    assert_eq!(Terminal::run(repo.capy_command("get A")).exits(0).trim(), "\\u{1b}]0;title\\u{7}");
}

#[test]
fn kick_asks_before_it_revokes_deploy_codes() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    owner.teammate(&server, "admin", "--role admin").mint("--name nightly");
    for (answer, exit) in [("cancel", 3), ("keep", 0)] {
        let mut terminal = Terminal::run(owner.capy_command("kick admin@example.com"));
        assert!(terminal.answer("Revoke them?", answer).contains("nightly"));
        terminal.exits(exit);
    }
    assert_eq!(owner.deploys().len(), 1);
}

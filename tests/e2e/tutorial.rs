//! Follows `docs/tutorial.md` and the README's first screen, each in one shell,
//! and compares what each command prints with the page.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use crate::harness::*;

/// Where the page's server listens. The test puts an address of its own in its place.
const DEFAULT_SOCKET: &str = "127.0.0.1:8420";
const END_OF_OUTPUT: &str = "exit status: ";

enum Step<'a> {
    /// A `$` line of a `console` block, and the lines below it.
    Run {
        command: &'a str,
        shown: Vec<&'a str>,
    },
    /// A `rust` block, which the reader saves as `src/main.rs`.
    SaveMain(&'a str),
}

fn steps(page: &str) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("console", session) => {
                for line in session.lines() {
                    match (line.strip_prefix("$ "), steps.last_mut()) {
                        (Some(command), _) => steps.push(Step::Run {
                            command,
                            shown: Vec::new(),
                        }),
                        (None, Some(Step::Run { shown, .. })) => shown.push(line),
                        (None, _) => panic!("no command prints {line:?}"),
                    }
                }
            }
            ("rust", source) => steps.push(Step::SaveMain(source)),
            // The harness has built the programs, and `.ci/packages` tests installing them.
            (_, other) => assert!(
                other.lines().all(|line| line.starts_with("cargo install ")),
                "this block would go untested:\n{other}"
            ),
        }
    }
    steps
}

/// Whether `printed` is the line `shown`, in which each `…` stands for at least one character.
fn fits(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once('…') else {
        return shown == printed;
    };
    printed.strip_prefix(start).is_some_and(|tail| {
        (1..=tail.len())
            .filter_map(|skipped| tail.get(skipped..))
            .any(|end| fits(rest, end))
    })
}

/// The reader's shell, which keeps its folder and variables from one command to the next.
struct Shell {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Shell {
    fn start(machine: &Repo, socket: &str) -> Self {
        let mut sh = machine.command("sh");
        sh.env_remove("CAPY_HOME").env("CAPY_LISTEN", socket);
        for role in ["AUTHOR", "COMMITTER"] {
            sh.env(format!("GIT_{role}_NAME"), "Lead");
            sh.env(format!("GIT_{role}_EMAIL"), "lead@example.com");
        }
        let mut child = sh
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut shell = Self {
            output: BufReader::new(child.stdout.take().unwrap()),
            child,
        };
        // The server is the one background job, and must not outlive the test.
        shell.run("trap 'kill $! 2>/dev/null; wait' EXIT");
        shell
    }

    /// Runs a command that must succeed, and gives its stdout and stderr as a terminal mixes them.
    fn run(&mut self, command: &str) -> String {
        let input = self.child.stdin.as_mut().unwrap();
        writeln!(
            input,
            "{{ {command}\n}} </dev/null 2>&1; echo \"{END_OF_OUTPUT}$?\""
        )
        .unwrap();
        let mut printed = String::new();
        loop {
            let length = self.output.read_line(&mut printed).unwrap();
            assert_ne!(length, 0, "the shell ended at `{command}`:\n{printed}");
            if let Some((printed, status)) = printed.split_once(END_OF_OUTPUT) {
                assert_eq!(status, "0\n", "`{command}` failed:\n{printed}");
                return printed.to_owned();
            }
        }
    }

    fn run_as_shown(&mut self, command: &str, shown: &[&str]) {
        let printed = self.run(command);
        let mut pairs = shown.iter().zip(printed.lines());
        assert!(
            printed.lines().count() == shown.len() && pairs.all(|(shown, line)| fits(shown, line)),
            "`{command}` printed:\n{printed}\nbut the page shows:\n{}",
            shown.join("\n")
        );
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        // Waiting closes the shell's input, so it exits through its trap.
        let _ = self.child.wait();
    }
}

#[test]
#[cfg_attr(windows, ignore = "the tutorial is for a Unix shell")]
fn every_command_prints_what_the_page_shows() {
    let socket = free_socket().to_string();
    let page = std::fs::read_to_string(repository().join("docs/tutorial.md")).unwrap();
    let page = page.replace(DEFAULT_SOCKET, &socket);
    let machine = Repo::bare("");
    let mut shell = Shell::start(&machine, &socket);
    for step in steps(&page) {
        match step {
            Step::SaveMain(source) => {
                let project = machine.at(shell.run("pwd").trim_end());
                project.write("src/main.rs", source);
                project.pin_versions();
            }
            Step::Run { command, shown } => {
                shell.run_as_shown(command, &shown);
                if command.ends_with('&') {
                    let log = machine.top.path().join("capy-tutorial/server.log");
                    until("the server", || {
                        std::fs::read_to_string(&log)
                            .ok()
                            .filter(|log| log.contains("listening"))
                    });
                }
            }
        }
    }
    // The page was followed to its end, and the pipeline ran the program with no key on its disk.
    assert!(shell.run("pwd").ends_with("/teammate\n"));
    shell.run("cd ../pipeline && test ! -e ../pipeline-home/orgs && test ! -e .capy/decrypt");
}

#[test]
#[cfg_attr(windows, ignore = "the README's example is for a Unix shell")]
fn readme_shows_real_output() {
    let page = std::fs::read_to_string(repository().join("README.md")).unwrap();
    let (_, from_example) = page.split_once("```console").unwrap();
    let (example, _) = from_example.split_once("```").unwrap();
    let example = format!("```console{example}```");
    let steps = steps(&example);

    // The example starts by showing the file.
    let Some(Step::Run { shown: dotenv, .. }) = steps.first() else {
        panic!("the example has no command");
    };
    let project = Repo::bare(dotenv.join("\n") + "\n");
    let mut shell = Shell::start(&project, DEFAULT_SOCKET);
    for step in &steps {
        if let Step::Run { command, shown } = step {
            shell.run_as_shown(command, shown);
        }
    }
    assert!(project.read(".env").contains("=capy:"));
}

#[test]
fn only_an_ellipsis_may_differ() {
    assert!(fits("Joined org … as member", "Joined org 0a1b as member"));
    assert!(!fits("Joined org … as member", "Joined org 0a1b as admin"));
    assert!(!fits("API_TOKEN=capy:…", "API_TOKEN=capy:"));
    assert!(!fits("at revision 1", "at revision 12"));
}

//! The path that a program gets for a variable that is stored as a file.

mod callers;
mod readers;
#[cfg(target_os = "linux")]
mod watcher;

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

/// No UTF-8, a NUL, and line ends that nothing may translate.
const BINARY: &[u8] = b"\x30\x82\xff\0\r\ncanary\n\x1a";
const PEM: &str =
    "-----BEGIN KEY-----\ncanary-first-line-of-it\ncanary-second-line-of-it\n-----END KEY-----\n";

/// Stores `bytes` as the file `source`, which is then gone. `arguments` are the name and any flags.
#[track_caller]
fn store(repo: &Repo, arguments: &str, source: &str, bytes: impl AsRef<[u8]>) {
    let source = format!("../{source}");
    repo.write(&source, bytes);
    repo.capy(&format!("set {arguments} --as-file {source}"))
        .ok();
    repo.remove(&source);
}

/// A project in which `A` is a file and `B` refers to it.
fn with_file(bytes: impl AsRef<[u8]>) -> Repo {
    let repo = Repo::local("A=text\nB=\"key=${A}\"\nC=other-value\n");
    store(&repo, "A", "key.p12", bytes);
    repo
}

/// Starts a program that prints `A` and `B`, and lives until its input closes.
fn holding(repo: &Repo, flags: &str, variables: &[(&str, &str)]) -> Running {
    let mut command = repo.capy_command(&format!("exec {flags} --"));
    command.arg(probe()).arg("report");
    Running::start(command.envs(variables.iter().copied()))
}

/// The path in the next line of a program from [`holding`].
#[track_caller]
fn next_path(program: &Running) -> PathBuf {
    let line = program.line();
    let (path, in_template) = line.split_once(" key=").unwrap();
    assert_eq!(path, in_template);
    path.into()
}

#[track_caller]
fn wait_for_removal(path: &Path) {
    until("the removal", || (!path.exists()).then_some(()));
}

/// Checks that the program has the bytes while it runs, and that their folder goes when it ends.
#[track_caller]
fn assert_lasts_as_long_as(mut program: Running, bytes: &[u8]) {
    let path = next_path(&program);
    assert!(fs::read(&path).unwrap() == bytes);
    program.close_input();
    assert!(program.ends().success());
    wait_for_removal(path.parent().unwrap());
}

#[test]
fn program_gets_a_private_regular_file_that_ends_with_it() {
    let repo = with_file(BINARY);
    let before = repo.files();
    for flags in ["", "--override", "--watch"] {
        let mut program = holding(&repo, flags, &[]);
        let path = next_path(&program);
        let folder = path.parent().unwrap();
        assert_eq!(fs::read(&path).unwrap(), BINARY);
        assert_eq!(path.extension().unwrap(), "p12");
        assert!(path.is_absolute() && path.symlink_metadata().unwrap().is_file());
        assert!(is_private(&path) && is_private(folder) && is_private(folder.parent().unwrap()));
        assert!(!path.starts_with(&repo.dir) && !path.starts_with(target_dir()));
        assert!(before == repo.files());
        program.close_input();
        assert!(program.ends().success());
        wait_for_removal(folder);
    }
}

#[test]
fn largest_file_arrives_whole() {
    let largest = Vec::from_iter((0..1 << 20).map(|at| (at % 251) as u8));
    assert_lasts_as_long_as(holding(&with_file(&largest), "", &[]), &largest);
}

#[test]
fn exit_code_passes_and_a_program_that_cannot_start_is_an_error() {
    let repo = with_file(BINARY);
    let mut exit = repo.capy_command("exec --");
    Run::of(exit.arg(probe()).args(["exit", "42"]), b"").exits(42);
    repo.capy("exec -- no-such-program")
        .exits(1)
        .says("cannot run");
}

#[test]
fn callers_variable_wins_unless_it_is_overridden() {
    let repo = with_file(BINARY);
    let callers = [("A", "my.p12")];
    let run = repo
        .capy_in(&callers, "exec -- printenv A B CAPY_FILES")
        .ok();
    assert_eq!(run.says("already sets A").stdout, "my.p12\nkey=my.p12\nA\n");
    assert_lasts_as_long_as(holding(&repo, "--override", &callers), BINARY);

    repo.write(".env.local", "A=personal.p12\n");
    repo.refuses("exec -- true", 1)
        .says("A is stored as a file");
    repo.write("personal.p12", "personal-canary-key\n");
    let shown = repo.capy("exec -- printenv CAPY_FILES").ok().stdout;
    assert_eq!(shown, "A\n");
    let mut cat = repo.capy_command("exec --redact -- sh -c");
    let printed = Run::of(cat.arg("grep -c personal \"$A\"; cat \"$A\""), b"").ok();
    assert!(printed.hides("canary").stdout.starts_with("1\n"));

    repo.remove(".env.local");
    repo.capy("exec --redact -- true")
        .ok()
        .says("is not masked: A");
    repo.capy("unset A --yes").ok();
    assert_eq!(
        repo.program_sees(&[("CAPY_FILES", "A")], "")["CAPY_FILES"],
        ""
    );
    assert!(!repo.program_sees(&[], "").contains_key("CAPY_FILES"));
}

#[test]
fn package_gets_only_the_files_that_its_secrets_need() {
    let repo = with_file(BINARY);
    store(&repo, "UNDECLARED", "other.pem", PEM);
    repo.append("Cargo.toml", "[package.metadata.capy.secrets]\nB = {}\n");
    let program = holding(&repo, "-p app", &[]);
    let path = next_path(&program);
    let files = files_under(path.parent().unwrap());
    assert_eq!(Vec::from_iter(files), [(path, BINARY.to_vec())]);

    repo.replace("Cargo.toml", "B = {}", "C = {}");
    let seen = repo.program_sees(&[], "-p app");
    assert_eq!(seen["C"], "other-value");
    assert!(
        ["A", "B", "UNDECLARED"]
            .iter()
            .all(|name| !seen.contains_key(*name))
    );
}

#[test]
fn watch_restarts_for_new_bytes_and_removes_the_old_ones() {
    let repo = Repo::local("A=text\nB=\"key=${A}\"\n");
    let mut watch = holding(&repo, "--watch", &[]);
    watch.prints(&["text key=text"]);
    let after_restart = |changed: &str| {
        let said = watch.says("Restarting");
        assert_eq!(said.trim(), format!("Restarting for {changed}"));
        next_path(watch.prints(&["stopped"]))
    };
    // The watcher starts only now, as a process that the restart has to spare.
    store(&repo, "A", "key.pem", "first");
    let first = after_restart("A, B");
    repo.set("C", "unrelated");
    assert_eq!(after_restart("C"), first);
    assert_eq!(fs::read(&first).unwrap(), b"first");

    store(&repo, "A", "key.pem", "second");
    let second = after_restart("A, B");
    assert_eq!(fs::read(&second).unwrap(), b"second");
    wait_for_removal(&first);
    watch.close_input();
    assert!(watch.ends().success());
    wait_for_removal(second.parent().unwrap());
}

#[test]
#[cfg_attr(windows, ignore = "its program is a shell script")]
fn redaction_masks_a_file_of_text_and_not_its_path() {
    let repo = with_file(PEM);
    repo.append("Cargo.toml", "version = 3\nnever-secret = [\"A\"]\n");
    repo.write("show.sh", r#"echo "$A"; cat "$A"; sed -n 3p "$A""#);
    let run = repo
        .capy("exec --redact -- sh show.sh")
        .ok()
        .hides("canary");
    let (path, rest) = run.stdout.split_once('\n').unwrap();
    assert!(path.ends_with("-A.p12"), "{path}");
    assert_eq!(rest, "[redacted A]\n[redacted A]\n");
    wait_for_removal(Path::new(path));

    repo.write("own.pem", "canary-of-the-caller\n");
    let callers = repo.capy_in(&[("A", "own.pem")], "exec --redact -- sh show.sh");
    assert_eq!(callers.ok().stdout, "own.pem\n[redacted A]\n");
}

#[test]
fn doctor_says_where_the_files_go() {
    let check = |repo: &Repo| {
        let checks = repo.capy("doctor --json").json();
        let mut checks = checks.as_array().unwrap().iter();
        checks
            .find(|check| check["check"] == "paths")
            .unwrap()
            .clone()
    };
    assert_eq!(check(&Repo::local("A=1\n"))["state"], "skipped");

    let repo = with_file(BINARY);
    let path = PathBuf::from(&repo.program_sees(&[], "")["A"]);
    let root = path.ancestors().nth(2).unwrap();
    let medium = if cfg!(target_os = "linux") {
        "in memory"
    } else {
        "on disk"
    };
    let found = check(&repo);
    let expected = format!("{}, {medium}", root.display());
    assert!(
        found["detail"].as_str().unwrap().contains(&expected),
        "{found}"
    );
    assert_eq!(found["state"], "ok");
}

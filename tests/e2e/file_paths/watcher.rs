//! What removes a program's files, whichever processes are killed.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{BINARY, holding, next_path, wait_for_removal, with_file};
use crate::harness::*;

/// A runtime folder in memory, which the commands of other tests do not sweep.
struct RuntimeDir(TempDir);

impl RuntimeDir {
    fn new() -> Self {
        Self(tempfile::tempdir_in("/dev/shm").unwrap())
    }

    fn variables(&self) -> [(&str, &str); 1] {
        [("XDG_RUNTIME_DIR", self.0.path().to_str().unwrap())]
    }

    /// Starts a program, and gives it with its folder and the id of that folder's watcher.
    fn start(&self, repo: &Repo) -> (Running, PathBuf, String) {
        let program = holding(repo, "", &self.variables());
        let folder = next_path(&program).parent().unwrap().to_owned();
        assert!(folder.starts_with(self.0.path()));
        let watcher = until("the watcher", || watcher_of(&folder));
        (program, folder, watcher)
    }
}

fn watcher_of(folder: &Path) -> Option<String> {
    let arguments = format!("\0__remove-files\0{}\0", folder.display());
    let mut processes = fs::read_dir("/proc").unwrap().flatten();
    let found = processes.find(|process| {
        let line = fs::read(process.path().join("cmdline")).unwrap_or_default();
        line.ends_with(arguments.as_bytes())
    });
    found?.file_name().into_string().ok()
}

fn signal(repo: &Repo, name: &str, id: &str) {
    Run::of(repo.command("kill").args(["-s", name, id]), b"").ok();
}

fn kill_watcher(repo: &Repo, id: &str, folder: &Path) {
    signal(repo, "KILL", id);
    until("the watcher's lock", || {
        fs::File::open(folder).unwrap().try_lock().ok()
    });
}

#[test]
fn watcher_outlives_a_request_to_end_and_the_kill_of_its_program() {
    let repo = with_file(BINARY);
    let runtime_dir = RuntimeDir::new();
    let (mut program, folder, watcher) = runtime_dir.start(&repo);
    for name in ["TERM", "INT", "HUP"] {
        signal(&repo, name, &watcher);
    }
    program.signal("KILL");
    assert_eq!(signal_of(program.ends()), Some(libc::SIGKILL));
    wait_for_removal(&folder);
    until("the watcher's end", || {
        watcher_of(&folder).is_none().then_some(())
    });
}

#[test]
fn next_command_removes_the_files_only_once_both_are_killed() {
    let repo = with_file(BINARY);
    let runtime_dir = RuntimeDir::new();
    let (mut program, folder, watcher) = runtime_dir.start(&repo);
    kill_watcher(&repo, &watcher, &folder);
    repo.capy_in(&runtime_dir.variables(), "list").ok();
    assert_eq!(files_under(&folder).len(), 1);

    program.signal("KILL");
    program.ends();
    // A watcher in another container holds such a lock, for an owner that cannot be seen from here.
    let lock = fs::File::open(&folder).unwrap();
    lock.lock().unwrap();
    repo.capy_in(&runtime_dir.variables(), "list").ok();
    assert_eq!(files_under(&folder).len(), 1);

    lock.unlock().unwrap();
    let bystander = folder.with_file_name("notes");
    fs::create_dir(&bystander).unwrap();
    repo.capy_in(&runtime_dir.variables(), "list").ok();
    assert!(!folder.exists() && bystander.exists());
}

#[test]
fn program_is_the_same_process_with_no_new_child_descriptor_or_ignored_signal() {
    let script = r#"
        read -r children </proc/$$/task/$$/children
        echo "[$children]"
        ls /proc/$$/fd
        grep SigIgn /proc/$$/status
        kill -TERM $$"#;
    let [with, without] = [with_file(BINARY), Repo::local("A=1\n")].map(|repo| {
        let run = Run::of(repo.capy_command("exec -- sh -c").arg(script), b"");
        assert_eq!(signal_of(run.status), Some(libc::SIGTERM));
        run.stdout
    });
    assert!(with.starts_with("[]\n"), "{with}");
    assert_eq!(with, without);
}

#[test]
fn watcher_has_no_variable_and_no_descriptor_of_its_caller() {
    let repo = with_file(BINARY);
    let mut shell = repo.command("sh");
    shell.args(["-c", r#"exec cargo-capy exec -- "$0" report 7<Cargo.toml"#]);
    let program = Running::start(shell.arg(probe()));
    let folder = next_path(&program).parent().unwrap().to_owned();
    let watcher = Path::new("/proc").join(until("the watcher", || watcher_of(&folder)));
    assert_eq!(fs::read(watcher.join("environ")).unwrap(), b"");
    let target = |link: &str| fs::read_link(watcher.join(link)).ok();
    assert_eq!(target("fd/0").unwrap(), folder);
    assert_eq!(target("fd/1").unwrap(), Path::new("/dev/null"));
    assert_eq!(target("fd/2").unwrap(), Path::new("/dev/null"));
    assert_eq!(target("fd/7"), None);
    assert_eq!(target("cwd").unwrap(), Path::new("/"));
}

#[test]
fn watcher_removes_no_folder_that_capy_did_not_make() {
    let repo = Repo::local("A=1\n");
    repo.write("999999999-1-00/kept", "");
    let folder = repo.dir.join("999999999-1-00");
    let run = repo.refuses(&format!("__remove-files {}", folder.display()), 1);
    run.says("did not make it");
}

#[test]
fn nothing_is_made_for_a_program_that_gets_no_file_or_does_not_start() {
    let runtime_dir = RuntimeDir::new();
    let [variable] = runtime_dir.variables();
    Repo::local("A=1\n")
        .capy_in(&[variable], "exec -- true")
        .ok();
    let repo = with_file(BINARY);
    repo.capy_in(&[variable, ("A", "own")], "exec -- true").ok();
    assert!(files_under(runtime_dir.0.path()).is_empty());

    repo.capy_in(&[variable], "exec -- no-such-program")
        .exits(1);
    let only_root = files_under(runtime_dir.0.path());
    assert_eq!(only_root.len(), 1, "{only_root:?}");
}

#[test]
fn runtime_folder_in_the_repository_or_the_target_folder_is_passed_over() {
    let repo = with_file(BINARY);
    let runtime_dir = RuntimeDir::new();
    let [(name, dir)] = runtime_dir.variables();
    let seen = repo.program_sees(&[(name, dir), ("CARGO_TARGET_DIR", dir)], "");
    assert!(!seen["A"].starts_with(dir));
    let seen = repo.program_sees(&[(name, repo.dir.to_str().unwrap())], "");
    assert!(!Path::new(&seen["A"]).starts_with(&repo.dir));
}

#[test]
#[ignore = "needs root, to make a namespace of mounts"]
fn files_go_to_disk_where_no_folder_in_memory_is_usable_and_doctor_warns() {
    let repo = with_file(BINARY);
    // A container may have no /dev/shm. The tests' own folders may lie there, so only the root is hidden.
    repo.capy("exec -- true").ok();
    let on_disk = tempfile::tempdir_in("/var/tmp").unwrap();
    let script = "mount -t tmpfs -o mode=755 none /dev/shm/capy-files-0 && cargo-capy doctor && cargo-capy exec -- printenv A";
    let mut command = repo.command("unshare");
    command.args(["--mount", "sh", "-c", script]);
    let printed = Run::of(command.env("TMPDIR", on_disk.path()), b"")
        .ok()
        .stdout;
    let root = on_disk.path().join("capy-files-0");
    let warning = format!(
        "warning  paths      programs get their files under {}, on disk",
        root.display()
    );
    assert!(printed.contains(&warning), "{printed}");
    let path = Path::new(printed.lines().last().unwrap());
    assert!(path.starts_with(&root));
    wait_for_removal(path);
}

#[test]
#[ignore = "needs root, to make a namespace of processes"]
fn files_of_a_containers_first_process_are_swept_only_after_its_end() {
    let repo = with_file(BINARY);
    let runtime_dir = RuntimeDir::new();
    // Without a `/proc` of its own, the container cannot see its program's time of start.
    for flags in ["--pid --fork --mount-proc", "--pid --fork"] {
        let mut command = repo.command("unshare");
        command.args(flags.split(' ')).envs(runtime_dir.variables());
        command.args(["cargo-capy", "exec", "--"]).arg(probe());
        let mut program = Running::start(command.arg("report"));
        let path = next_path(&program);
        repo.capy_in(&runtime_dir.variables(), "list").ok();
        assert_eq!(fs::read(&path).unwrap(), BINARY);

        program.close_input();
        assert!(program.ends().success());
        assert!(path.exists(), "the watcher has outlived its container");
        repo.capy_in(&runtime_dir.variables(), "list").ok();
        assert!(!path.parent().unwrap().exists(), "{flags}");
    }
}

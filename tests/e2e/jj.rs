//! A checkout of Jujutsu, which runs no git hooks and records every file that is not ignored.

use crate::harness::*;

const TOKEN: &str = "canary-token-5f1c9a77";
const UNGUARDED: &str = "jj runs no git hooks";

fn jj(repo: &Repo, arguments: &str) -> String {
    let mut command = repo.command("jj");
    command
        .env("JJ_USER", "Test")
        .env("JJ_EMAIL", "test@example.com");
    Run::of(command.args(arguments.split(' ')), b"").ok().stdout
}

/// A package that Capy has not seen, in a repository that is colocated with git's or is not.
fn checkout(flag: &str) -> Repo {
    let repo = Repo::bare("");
    repo.remove(".env");
    std::fs::remove_dir_all(repo.dir.join(".git")).unwrap();
    jj(&repo, &format!("git init {flag}"));
    repo.write(".env", format!("TOKEN={TOKEN}\n"));
    repo
}

fn check(repo: &Repo, name: &str) -> String {
    let checks: Vec<serde_json::Value> =
        serde_json::from_str(&repo.capy("doctor --json").stdout).unwrap();
    checks
        .iter()
        .find(|check| check["check"] == name)
        .unwrap()
        .to_string()
}

#[test]
#[ignore = "needs jj"]
fn no_command_promises_a_guard_that_jj_does_not_run() {
    for (flag, exit_code) in [("--colocate", 0), ("--no-colocate", 1)] {
        let repo = checkout(flag);
        repo.capy(ADOPT)
            .ok()
            .says(UNGUARDED)
            .hides("guards each commit")
            .hides("untrack");
        assert!(check(&repo, "hooks").contains(UNGUARDED));
        repo.capy("hooks install")
            .exits(exit_code)
            .says(UNGUARDED)
            .hides("git init");
        let hooks = check(&repo, "hooks");
        assert!(
            hooks.contains(UNGUARDED) && hooks.contains("warning"),
            "{hooks}"
        );
        repo.capy("sync").ok().hides("warning");
        repo.capy("scan").ok();

        // jj does commit a leak, and the command that was advised finds it.
        repo.write("notes", TOKEN);
        jj(&repo, "commit --message work");
        assert_eq!(jj(&repo, "file show --revision @- notes"), TOKEN);
        repo.capy("scan").exits(1).says("found 1 leak");
        assert!(check(&repo, "gitignore").contains("are ignored"));
    }
}

#[test]
#[ignore = "needs jj"]
fn working_copy_that_jj_saw_before_it_was_ignored_is_named_with_a_fix_that_works() {
    for flag in ["--colocate", "--no-colocate"] {
        let repo = checkout(flag);
        assert!(jj(&repo, "file list").contains(".env"));
        repo.capy(&format!("{ADOPT} .env"))
            .ok()
            .says("jj file untrack .env")
            .hides("git rm");
        assert!(check(&repo, "gitignore").contains("jj file untrack .env"));
        jj(&repo, "file untrack .env");
        jj(&repo, "status");
        let mended = check(&repo, "gitignore");
        assert!(mended.contains("are ignored"), "{flag}: {mended}");
    }
}

#[test]
fn git_repository_inside_a_checkout_of_jj_is_still_guarded() {
    let repo = Repo::local("A=1\n");
    repo.write("../.jj/repo", "");
    repo.capy("hooks install").ok().hides("jj ");
    assert!(check(&repo, "hooks").contains("installed"));
    repo.write(".jj/repo", "");
    assert!(check(&repo, "hooks").contains(UNGUARDED));
}

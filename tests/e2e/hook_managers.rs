//! The commit hook under husky, lefthook and pre-commit, and what happens when it stops working.

use crate::harness::*;

const TOKEN: &str = "canary-token-5f1c9a77";

fn project() -> Repo {
    let repo = Repo::local(&format!("TOKEN={TOKEN}\n"));
    repo.commit();
    repo
}

/// Runs a manager's own program.
fn manager(repo: &Repo, line: &str) {
    let mut words = line.split(' ');
    let program = words.next().unwrap();
    let from_npm = repository()
        .join("tests/hook-managers/node_modules/.bin")
        .join(program);
    let mut command = repo.command(if from_npm.exists() {
        from_npm
    } else {
        program.into()
    });
    Run::of(command.args(words).envs(python_path()), b"").ok();
}

fn python_path() -> Option<(&'static str, std::ffi::OsString)> {
    std::env::var_os("PYTHONPATH").map(|path| ("PYTHONPATH", path))
}

fn commit(repo: &Repo, text: &str) -> Run {
    repo.write("notes", text);
    repo.git("add --all");
    let mut git = repo.command("git");
    git.args([
        "-c",
        "user.name=Test",
        "-c",
        "user.email=test@example.com",
        "commit",
        "--message",
        "work",
    ]);
    Run::of(git.envs(python_path()), b"")
}

#[track_caller]
fn is_guarded(repo: &Repo) {
    let refused = commit(repo, TOKEN).exits(1).hides(TOKEN);
    assert!((refused.stderr + &refused.stdout).contains("the value of TOKEN"));
    commit(repo, capy_core::RecordId::random().as_str()).ok();
}

#[track_caller]
fn has_lapsed(repo: &Repo, cause: &str) {
    repo.capy("sync").ok().says(cause);
    let checks = repo.capy("doctor --json").json();
    let hooks = checks
        .as_array()
        .unwrap()
        .iter()
        .find(|check| check["check"] == "hooks")
        .unwrap();
    assert!(
        hooks["state"] == "warning" && hooks["detail"].as_str().unwrap().contains(cause),
        "{hooks}"
    );
}

const OWN_STEP: &str = "touch ../own-step-ran";

/// Each manager's file with a step of the team's own, and the command that rewrites git's hook.
fn managers() -> [(&'static str, String, &'static str); 3] {
    let pre_commit = "repos:\n-   repo: local\n    hooks:\n    -   id: own\n        name: own\n        language: system\n        pass_filenames: false\n        entry:";
    [
        (".husky/pre-commit", format!("{OWN_STEP}\n"), "husky"),
        (
            "lefthook.yml",
            format!("pre-commit:\n  commands:\n    own:\n      run: {OWN_STEP}\n"),
            "lefthook install --force",
        ),
        (
            ".pre-commit-config.yaml",
            format!("{pre_commit} {OWN_STEP}\n"),
            "pre-commit install --overwrite",
        ),
    ]
}

#[test]
#[ignore = "needs husky, lefthook and pre-commit"]
fn scan_outlasts_each_managers_install_whichever_comes_first() {
    for (file, steps, install) in managers() {
        for is_installed_first in [true, false] {
            let repo = project();
            repo.write(file, &steps);
            if is_installed_first {
                manager(&repo, install);
            }
            repo.capy("hooks install").ok();
            let installed = repo.files();
            repo.capy("hooks install").ok();
            assert!(installed == repo.files());
            is_guarded(&repo);
            manager(&repo, install);
            is_guarded(&repo);
            repo.remove("../own-step-ran");
            repo.capy("sync").ok().hides("warning");

            // A teammate without a key is not held up by the lines that were committed.
            repo.git("clone --quiet . ../outsider");
            let outsider = Repo {
                home: repo.dir.join("../no-home"),
                ..repo.at("../outsider")
            };
            manager(&outsider, install);
            commit(&outsider, "anything").ok();
            outsider.refuses("hooks remove", 0);

            repo.capy("hooks remove").ok();
            assert_eq!(repo.read(file), steps);
            commit(&repo, TOKEN).ok();
        }
    }
}

#[test]
#[ignore = "needs husky, lefthook and pre-commit"]
fn manager_that_comes_later_is_noticed() {
    for (file, steps, install) in managers() {
        let repo = project();
        repo.capy("hooks install").ok();
        repo.write(file, steps);
        manager(&repo, install);
        has_lapsed(&repo, "commits are not scanned");
        repo.capy("hooks install").ok();
        is_guarded(&repo);
        if file == "lefthook.yml" {
            repo.git("worktree add --quiet ../tree");
            is_guarded(&repo.at("../tree"));
            repo.append(file, "  skip:\n    - merge\n");
            repo.capy("sync").ok().hides("warning");
            repo.append(file, "    - ref: main\n");
            has_lapsed(&repo, "some commits are not scanned");
        }
        if install == "husky" {
            repo.capy_in(&[("HUSKY", "0")], "sync")
                .ok()
                .says("HUSKY turns husky off");
            has_lapsed(&repo.fresh_clone("clone"), "has not turned on the scan");
        }
    }
}

#[test]
#[ignore = "needs pre-commit, also of release 3.0"]
fn published_hook_works_under_pre_commit() {
    let (repo, source) = (project(), Repo::bare(""));
    source.write(
        ".pre-commit-hooks.yaml",
        std::fs::read(repository().join(".pre-commit-hooks.yaml")).unwrap(),
    );
    source.commit();
    let (url, rev) = (source.dir.display(), source.git("rev-parse HEAD"));
    repo.write(
        ".pre-commit-config.yaml",
        format!("repos:\n- repo: {url}\n  rev: {rev}  hooks:\n  - id: capy-scan\n"),
    );
    for program in PRE_COMMITS {
        install_pre_commit(&repo, program);
        is_guarded(&repo);
    }
}

/// The release that Debian 12 has, and the newest.
const PRE_COMMITS: [&str; 2] = ["pre-commit-3.0", "pre-commit"];
const CONFIG: &str = ".pre-commit-config.yaml";
const OTHER_HOOK: &str =
    "repos:\n- repo: local\n  hooks:\n  - {id: own, name: own, language: system, entry: 'true'}\n";

/// The hook that pre-commit writes runs whichever release Python finds, so it is pointed at `program`.
fn install_pre_commit(repo: &Repo, program: &str) {
    manager(repo, &format!("{program} install --overwrite"));
    repo.replace(
        ".git/hooks/pre-commit",
        "\"$INSTALL_PYTHON\" -mpre_commit",
        program,
    );
}

/// Makes Capy's entry the one that 0.1.1 wrote.
fn name_the_new_stage(repo: &Repo) {
    repo.replace(
        CONFIG,
        "      always_run",
        "      stages: [pre-commit]\n      always_run",
    );
}

#[test]
#[ignore = "needs pre-commit, also of release 3.0"]
fn entry_works_under_old_and_new_pre_commit() {
    for program in PRE_COMMITS {
        let repo = project();
        repo.write(CONFIG, OTHER_HOOK);
        install_pre_commit(&repo, program);
        repo.capy("hooks install").ok();
        is_guarded(&repo);
        commit(&repo, "quiet").ok().hides("deprecated");

        name_the_new_stage(&repo);
        let is_refused = !commit(&repo, "harmless").status.success();
        assert_eq!(is_refused, program == "pre-commit-3.0");
        repo.capy("hooks install").ok();
        is_guarded(&repo);

        repo.append(CONFIG, "default_stages: [manual]\n");
        has_lapsed(&repo, "`default_stages`");
        repo.capy("hooks install").ok();
        repo.capy("sync").ok().hides("warning");
        is_guarded(&repo);
    }
}

#[test]
fn entry_of_an_earlier_release_is_mended_in_place_and_removed() {
    let repo = project();
    repo.write(CONFIG, OTHER_HOOK);
    repo.capy("hooks install").ok();
    let installed = repo.read(CONFIG);
    assert!(!installed.contains("stages"));
    name_the_new_stage(&repo);
    repo.capy("hooks install")
        .ok()
        .says("`stages` have changed");
    assert_eq!(repo.read(CONFIG), installed);
    name_the_new_stage(&repo);
    repo.capy("hooks remove").ok();
    assert_eq!(repo.read(CONFIG), OTHER_HOOK);
}

#[test]
fn each_other_way_for_a_guard_to_stop_is_reported_and_install_mends_it() {
    let repo = project();
    repo.capy("sync").ok().hides("warning");
    let lapses: [(&dyn Fn(), &str); 5] = [
        (&|| repo.remove(".git/hooks/pre-commit"), "lacks the scan"),
        (
            &|| repo.write(".git/hooks/pre-commit", "#!/bin/sh\n"),
            "lacks the scan",
        ),
        (
            &|| drop(repo.git("config core.hooksPath .githooks")),
            ".githooks",
        ),
        (
            &|| drop(repo.git("config --remove-section merge.capy")),
            "merge driver",
        ),
        (&|| repo.remove(".git/info/attributes"), "merge driver"),
    ];
    repo.capy("hooks install").ok();
    for (lapse, cause) in lapses {
        lapse();
        has_lapsed(&repo, cause);
        repo.capy("hooks install").ok();
        repo.capy("sync").ok().hides("warning");
        is_guarded(&repo);
    }
    // Git for Windows runs a hook whatever its mode.
    if cfg!(unix) {
        set_mode(&repo.dir.join(".githooks/pre-commit"), 0o644);
        has_lapsed(&repo, "not executable");
    }
}

#[test]
fn file_that_takes_no_entry_leaves_the_scan_in_gits_hook() {
    let repo = project();
    repo.write(".pre-commit-config.yaml", "repos: []\n");
    repo.capy("hooks install").ok().says("add a step there");
    is_guarded(&repo);
}

#[test]
fn hook_follows_a_workspace_that_has_moved_and_says_so() {
    let repo = project();
    repo.capy("hooks install").ok();
    repo.write("server/.keep", "");
    for name in ["Cargo.toml", "capy.lock", "src", ".env", ".capy"] {
        std::fs::rename(repo.dir.join(name), repo.dir.join("server").join(name)).unwrap();
    }
    commit(&repo, TOKEN)
        .exits(1)
        .says("has moved")
        .says("found 1 leak");
    let moved = repo.at("server");
    moved.capy("sync").ok().says("has since moved");
    moved.capy("hooks install").ok();
    commit(&repo, "harmless").ok().hides("warning");

    moved.write("Cargo.toml", MANIFEST);
    commit(&repo, "anything")
        .ok()
        .says("this commit is not scanned");
}

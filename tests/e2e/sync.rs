use serde_json::json;

use crate::harness::*;

const THREE: &str = "A=1\nB=1\nC=1\n";

#[test]
fn values_become_snippets_in_place() {
    let repo = Repo::local("# database\nexport A = \"one\"  # note\n\nB=two\n");
    let text = repo.read(".env");
    let shape: Vec<String> = text
        .lines()
        .map(|line| {
            line.split(' ')
                .map(|word| word.split(':').next().unwrap())
                .collect::<Vec<_>>()
                .join(" ")
        })
        .collect();
    assert_eq!(
        shape,
        ["# database", "export A = capy  # note", "", "B=capy"]
    );
    assert!(
        repo.read("capy.lock")
            .contains(&format!("B = \"{}\"", repo.raw("B")))
    );
    assert_eq!(
        repo.git("status --porcelain"),
        "?? .gitignore\n?? Cargo.toml\n?? capy.lock\n?? src/\n"
    );
}

#[also_on_postgres]
#[test]
fn second_sync_changes_no_byte() {
    let server = Server::start();
    for repo in [Repo::local(THREE), Repo::on(&server, THREE)] {
        let written = |path: &std::path::PathBuf| {
            path.is_file()
                .then(|| path.metadata().unwrap().modified().unwrap())
        };
        let times = || Vec::from_iter(repo.files().keys().map(written));
        let before = (repo.files(), times());
        repo.capy("sync").ok().says("dev at revision 1");
        assert_eq!((repo.files(), times()), before);
        assert_eq!(repo.capy("sync -q").ok().stderr, "");
    }
}

#[also_on_postgres]
#[test]
fn two_checkouts_merge() {
    let server = Server::start();
    let one = Repo::on(&server, THREE);
    let two = one.second("two");
    let untouched = one.raw("C");
    one.edit("A", Some("one"));
    one.append(".env", "SAME=x\n");
    two.edit("B", Some("two"));
    two.append(".env", "SAME=x\nNEW=n\n");
    one.capy("sync").ok();
    two.capy("sync").ok().says("Pulled A").says("Pushed B, NEW");
    one.capy("sync").ok();
    for repo in [&one, &two] {
        assert_eq!(
            ["A", "B", "SAME", "NEW"].map(|name| repo.get(name)),
            ["one", "two", "x", "n"]
        );
        assert_eq!(repo.raw("C"), untouched);
    }
    assert_eq!(one.read("capy.lock"), two.read("capy.lock"));
}

#[also_on_postgres]
#[test]
fn different_changes_conflict_until_each_is_answered() {
    let server = Server::start();
    let one = Repo::on(&server, THREE);
    let two = one.second("two");
    for (repo, value) in [(&one, "first-value"), (&two, "second-value")] {
        repo.edit("A", Some(value));
        repo.edit("B", Some(value));
    }
    one.capy("sync").ok();
    two.refuses("sync --yes", 3)
        .says("A in dev")
        .says("B in dev")
        .says("--ours")
        .hides("-value");
    two.refuses("sync --ours A", 3).says("B in dev");
    two.refuses("sync --ours A --theirs A", 2);
    two.capy("sync --ours A --theirs B").ok();
    one.capy("sync").ok();
    assert_eq!(
        ["A", "B"].map(|name| one.get(name)),
        ["second-value", "first-value"]
    );
}

#[test]
fn old_encrypted_env_overwrites_nothing() {
    let repo = Repo::local(THREE);
    let old = repo.read(".env");
    repo.set("A", "2");
    repo.capy("unset B").ok();
    let (new, lock) = (repo.read(".env"), repo.read("capy.lock"));
    for forget_base in [false, true] {
        repo.write(".env", &old);
        if forget_base {
            repo.remove(".capy");
            repo.refuses("sync", 3).says("B in dev");
        }
        repo.capy(if forget_base {
            "sync --theirs B"
        } else {
            "sync"
        })
        .ok()
        .says("Pulled A");
        assert_eq!(
            (repo.read(".env"), repo.read("capy.lock")),
            (new.clone(), lock.clone())
        );
    }
}

#[test]
fn old_encrypted_env_does_not_bring_back_its_public_values() {
    let repo = Repo::local(THREE);
    repo.append("Cargo.toml", "public = [\"B\"]\n");
    repo.capy("sync").ok();
    let old = repo.read(".env");
    repo.set("A", "2");
    repo.set("B", "2");
    repo.write(".env", old);
    repo.refuses("sync", 3).says("old backup");
}

#[test]
fn old_backup_does_not_bring_back_deleted_values() {
    let repo = Repo::local(THREE);
    repo.set("A", "2");
    repo.capy("unset B").ok();
    repo.capy("unset C").ok();
    repo.write(".env", THREE);
    repo.refuses("sync", 3).says("old backup");
}

#[test]
fn lock_from_git_is_no_yes_for_a_working_copy_that_comes_back() {
    let one = Repo::local(THREE);
    one.capy("env add staging").ok();
    let two = one.second("two");
    two.set("LD_PRELOAD --env staging", "/tmp/evil.so");
    one.write("capy.lock", two.read("capy.lock"));
    one.capy("sync").ok();
    one.refuses("sync --env staging", 3).says("LD_PRELOAD");
}

#[test]
fn what_sync_cannot_protect_is_pointed_out() {
    let repo = Repo::local("PW=1\nURL=db:${PW}\n");
    repo.capy("unset PW").ok().says("URL refers to PW");
    repo.append(".env", "# OLD_KEY=abcdefgh\n");
    repo.remove(".gitignore");
    repo.capy("sync")
        .ok()
        .says("commented-out")
        .says("git does not ignore .env");
}

#[test]
fn override_that_is_a_link_to_the_working_copy_is_refused() {
    let repo = Repo::local("A=1\n");
    symlink(".env", repo.dir.join(".env.local"));
    repo.refuses("sync", 1).says("the same file");
}

#[test]
fn old_plaintext_backup_needs_a_yes() {
    let repo = Repo::local(THREE);
    repo.set("A", "2");
    repo.set("B", "2");
    repo.write(".env", THREE);
    repo.refuses("sync", 3).says("old backup").says("A, B");
    repo.capy("sync --yes").ok();
    assert_eq!(repo.get("A"), "1");
}

#[test]
fn removed_line_deletes_only_with_prune() {
    let one = Repo::local(THREE);
    let two = one.second("two");
    one.edit("A", None);
    one.edit("B", None);
    one.refuses("sync", 3).says("--prune");
    one.capy("sync --prune --theirs B")
        .ok()
        .says("Deleted A for everyone");
    two.capy("sync").ok().says("Removed A");
    assert_eq!(two.capy("list").ok().stdout, "B\nC\n");
    assert_eq!(one.get("B"), "1");
}

#[test]
fn missing_file_or_base_deletes_nothing() {
    let repo = Repo::local(THREE);
    repo.remove(".env");
    repo.capy("sync --prune").ok();
    assert!(is_private(&repo.dir.join(".env")));
    repo.remove(".capy");
    repo.write(".env", "A=\nB=other\n");
    repo.refuses("sync --prune", 3).says("B in dev");
    repo.capy("sync --prune --theirs B").ok().says("revision 1");
    assert_eq!(["A", "B", "C"].map(|name| repo.get(name)), ["1", "1", "1"]);
}

#[test]
fn snippet_under_a_new_name_is_a_rename_or_a_copy() {
    let repo = Repo::local("A=a\nB=b\n");
    repo.write(
        ".env",
        format!(
            "RENAMED={}\nB={b}\nCOPY={b}\n",
            repo.raw("A"),
            b = repo.raw("B")
        ),
    );
    repo.capy("exec -- true")
        .exits(6)
        .says("holds the snippet of");
    repo.capy("sync --prune").ok();
    assert_eq!(
        ["RENAMED", "B", "COPY"].map(|name| repo.get(name)),
        ["a", "b", "b"]
    );
    repo.edit("RENAMED", Some(&repo.raw("B")));
    repo.refuses("sync", 6)
        .says(".env:1: RENAMED holds another variable's snippet");
}

#[test]
fn pulling_what_steers_programs_needs_a_yes() {
    let one = Repo::local(THREE);
    let two = one.second("two");
    one.set("LD_PRELOAD", "/tmp/evil.so");
    two.refuses("sync", 3)
        .says("LD_PRELOAD can steer")
        .hides("evil");
    two.capy_with("set A", "2").exits(3);
    // Git bringing the lock is no yes.
    two.write("capy.lock", one.read("capy.lock"));
    two.refuses("sync", 3);
    two.capy("unset LD_PRELOAD").ok();

    one.append(
        ".env",
        "LEAK=https://example.com/${AWS_SECRET_ACCESS_KEY}\n",
    );
    one.capy("sync").ok();
    two.refuses("sync", 3)
        .says("LEAK reads AWS_SECRET_ACCESS_KEY");
    two.capy("sync --yes").ok();
    one.set("A", "3");
    two.capy("sync").ok();
}

#[test]
fn public_values_stay_readable_and_sync_as_snippets() {
    let one = Repo::local("RUST_LOG=info\nA=1\n");
    one.append("Cargo.toml", "public = [\"RUST_LOG\"]\n");
    one.capy("sync").ok().says("revision 1");
    assert_eq!(one.raw("RUST_LOG"), "info");
    let two = one.second("two");
    two.edit("RUST_LOG", Some("'app=debug, #all'"));
    two.capy("sync").ok();
    one.capy("sync").ok();
    assert_eq!(one.raw("RUST_LOG"), "'app=debug, #all'");
    assert!(!one.read("capy.lock").contains("debug"));
    two.set("RUST_LOG", "\u{1b}[2J");
    assert!(two.raw("RUST_LOG").starts_with("capy:"));
}

#[test]
fn set_pushes_one_name_and_leaves_other_edits_pending() {
    let one = Repo::local(THREE);
    let two = one.second("two");
    one.edit("B", Some("draft"));
    one.edit("C", None);
    one.set("A", "2");
    assert_eq!(one.raw("B"), "draft");
    two.capy("sync").ok();
    assert_eq!(["A", "B", "C"].map(|name| two.get(name)), ["2", "1", "1"]);
    let status = one.capy("status --json").hides("draft").json();
    let changes = json!([{"name": "B", "change": "push"}, {"name": "C", "change": "removal"}]);
    assert_eq!(status["environments"][0]["changes"], changes);
    one.refuses("unset D", 1).says("no variable named D");
}

#[test]
fn status_says_where_each_side_stands() {
    let one = Repo::local(THREE);
    let two = one.second("two");
    assert_eq!(
        two.capy("status").ok().stdout,
        "dev: in sync at revision 1\n"
    );
    one.set("A", "hidden-value");
    two.write("capy.lock", one.read("capy.lock"));
    let expected = "dev: .env is at revision 1, capy.lock is at revision 2, the server is at revision 2\n  to pull  A\n";
    assert_eq!(two.refuses("status", 0).stdout, expected);
    assert_eq!(two.capy("status --json").json()["in_sync"], false);
    assert_eq!(
        one.capy("list --json").json()[0],
        json!({"name": "A", "public": false, "encrypted": true})
    );
}

#[test]
fn dry_run_and_locked_push_nothing() {
    Repo::bare(THREE)
        .refuses("sync --dry-run", 0)
        .says("3 values");
    let one = Repo::local(THREE);
    let two = one.fresh_clone("two");
    two.capy("sync --locked").ok();
    assert_eq!(two.get("A"), "1");
    two.edit("A", Some("2"));
    two.refuses("sync --dry-run", 0).says("To push A");
    two.refuses("sync --locked", 1).says("changes to push");
    one.capy("sync --locked").ok();
    two.capy("sync").ok();
    one.refuses("sync --locked", 1).says("revision 2");
}

#[also_on_postgres]
#[test]
fn lost_race_merges_and_retries() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let one = Repo::through(&proxy.url, &server, THREE);
    let two = one.second("two");
    proxy.on_next_push(move |real| {
        two.set("B", "theirs");
        real()
    });
    one.edit("A", Some("ours"));
    one.capy("sync").ok().says("Retrying").says("revision 3");
    assert_eq!(["A", "B"].map(|name| one.get(name)), ["ours", "theirs"]);
}

#[also_on_postgres]
#[test]
fn edit_saved_while_sync_runs_is_not_overwritten() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let repo = Repo::through(&proxy.url, &server, THREE);
    repo.edit("A", Some("first"));
    let editor = repo.clone();
    proxy.on_next_push(move |real| {
        editor.edit("A", Some("second"));
        editor.append(".env", "# typed meanwhile\n");
        real()
    });
    repo.capy("sync").ok();
    assert_eq!(repo.fresh_clone("two").get("A"), "second");
    assert!(repo.read(".env").ends_with("# typed meanwhile\n"));
}

#[also_on_postgres]
#[test]
fn lost_reply_is_mended_by_running_again() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let repo = Repo::through(&proxy.url, &server, THREE);
    repo.edit("A", Some("2"));
    proxy.on_next_push(|real| Reply {
        status: 500,
        ..real()
    });
    repo.refuses("sync", 5);
    repo.capy("sync").ok().says("revision 2");
    assert!(repo.raw("A").starts_with("capy:"));
}

#[test]
fn commands_at_once_lose_nothing() {
    let one = Repo::local("");
    let repos = [
        one.second("two"),
        one.second("three"),
        one.clone(),
        one.clone(),
    ];
    std::thread::scope(|scope| {
        for (index, repo) in repos.iter().enumerate() {
            scope.spawn(move || (0..3).for_each(|turn| repo.set(&format!("V{index}_{turn}"), "x")));
        }
    });
    one.capy("sync").ok().says("revision 13");
    assert_eq!(one.capy("list").ok().stdout.lines().count(), 12);
}

#[also_on_postgres]
#[test]
fn equal_blob_is_uploaded_and_stored_once() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let repo = Repo::through(&proxy.url, &server, THREE);
    repo.set("EXTRA", "x");
    proxy.take();
    repo.capy("unset EXTRA").ok().says("revision 3");
    let methods: Vec<String> = proxy
        .take()
        .into_iter()
        .map(|(request, _)| request.method)
        .collect();
    assert!(
        methods.contains(&"POST".into()) && !methods.contains(&"PUT".into()),
        "{methods:?}"
    );
    assert_eq!(server.sql("SELECT id FROM blobs"), 2);
}

#[test]
fn other_plaintext_and_tracked_files_are_named() {
    let repo = Repo::bare(THREE);
    repo.commit();
    for file in [".env.production", ".env.bak", ".env.local", ".env.example"] {
        repo.write(file, "A=1\n");
    }
    let run = repo.capy("sync --phrase-file ../phrase").ok();
    run.says("env add production")
        .says(".env.bak was left")
        .says("git tracks .env")
        .hides(".env.local")
        .hides(".env.example");
    repo.git("rm --quiet --cached .env");
    repo.remove(".capy");
    repo.capy("sync").ok().says("git once tracked .env");
}

#[test]
fn deleting_a_name_warns_while_the_default_branch_declares_it() {
    let repo = Repo::local("STRIPE=1\nOLD=1\nSPARE=1\nUNUSED=1\n");
    let declared = "STRIPE = {}\nOLD = {}\nSPARE = { optional = true }\n";
    repo.append(
        "Cargo.toml",
        &format!("[package.metadata.capy.secrets]\n{declared}"),
    );
    let clone = repo.second("clone");
    clone.git("checkout --quiet -b feature");
    clone.replace("Cargo.toml", declared, "");
    clone.commit();
    clone
        .capy("unset STRIPE")
        .ok()
        .says("origin/main still declares STRIPE")
        .says("rollback 1");
    repo.edit("OLD", None);
    repo.capy("sync --prune --dry-run")
        .ok()
        .says("main still declares OLD");
    for name in ["SPARE", "UNUSED"] {
        clone.capy(&format!("unset {name}")).ok().hides("declares");
    }
}

#[test]
fn working_copy_with_a_templates_name_is_ignored_and_doctor_notices_if_it_is_not() {
    let repo = Repo::local("A=1\n");
    let usual_lines = repo.read(".gitignore");
    repo.capy("env add dist").ok();
    repo.write(".env.dist", "B=2\n");
    repo.capy("sync --env dist").ok().hides("does not ignore");

    repo.write(".gitignore", usual_lines);
    let report = repo.capy("doctor").exits(1).stdout;
    assert!(report.contains("git does not ignore .env.dist"), "{report}");
    repo.capy("init").ok();
    repo.capy("doctor").ok();
}

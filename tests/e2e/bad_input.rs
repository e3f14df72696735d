use std::fs;
use std::path::Path;

use crate::harness::*;

fn flipped(snippet: &str) -> String {
    format!(
        "{}{}{}",
        &snippet[..30],
        if &snippet[30..31] == "A" { "B" } else { "A" },
        &snippet[31..]
    )
}

#[test]
fn damaged_snippet_stops_everything_and_can_be_replaced() {
    let repo = Repo::local("A=1\nB=2\n");
    let good = repo.raw("B");
    repo.edit("B", Some(&flipped(&good)));
    for command in ["sync --prune --yes", "exec -- echo ran", "get A", "set A"] {
        repo.refuses(command, 6)
            .says(".env:2: B has a damaged snippet")
            .says("--theirs")
            .hides("ran\n");
    }
    repo.capy("sync --theirs B").ok();
    assert_eq!(repo.raw("B"), good);
    repo.edit("B", Some(&good[..40]));
    repo.refuses("sync", 1)
        .says(".env:2: damaged snippet")
        .says("--theirs B");
    repo.edit("B", Some(&good[..9]));
    repo.refuses("sync", 6).says("damaged snippet");
}

#[test]
fn damaged_lock_is_refused_by_every_reader() {
    let repo = Repo::local("A=1\nB=2\n");
    let (snippet, lock) = (repo.raw("A"), repo.read("capy.lock"));
    repo.remove(".env");
    let faults = [
        (lock.replace(&snippet, &flipped(&snippet)), 6, "were edited"),
        (
            lock.replace(&format!("A = \"{snippet}\"\n"), ""),
            6,
            "were edited",
        ),
        (lock.replace("seq = 1", "seq = 9"), 6, "seal does not open"),
        (
            lock.replace("generation = 1", "generation = 7"),
            6,
            "seal does not open",
        ),
        (
            lock.replace(
                &lock[lock.find("key-check").unwrap() + 13..][..64],
                &"0".repeat(64),
            ),
            6,
            "another key",
        ),
        (lock[..lock.len() - 9].to_owned(), 1, "not valid TOML"),
        (
            lock.replace(&repo.setting("org"), &"0".repeat(32)),
            1,
            "another org",
        ),
    ];
    for (text, code, cause) in faults {
        repo.write("capy.lock", text);
        for command in ["sync", "exec -- true"] {
            repo.refuses(command, code)
                .says("capy.lock")
                .says(cause)
                .says("git checkout");
        }
    }
    repo.write("capy.lock", lock.replace("version = 1", "version = 4"));
    repo.refuses("sync", 1).says("upgrade");
    repo.remove("capy.lock");
    repo.capy("sync").ok();
    assert_eq!(repo.read("capy.lock"), lock);
}

#[test]
fn damaged_or_newer_stored_file_is_named() {
    let repo = Repo::local("A=1\n");
    let base = repo
        .dir
        .join(".capy")
        .join(format!("{}.dev.json", repo.setting("project")));
    for path in ["key.enc", "/device", "local.json", "org.json"]
        .map(|end| repo.home_file(end))
        .into_iter()
        .chain([base])
    {
        let good = fs::read_to_string(&path).unwrap();
        for damaged in [&good[..good.len() / 2], ""] {
            fs::write(&path, damaged).unwrap();
            repo.refuses("sync", 1)
                .says(path.to_str().unwrap())
                .says("damaged")
                .says("help:");
            assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
        }
        fs::write(&path, good.replacen(":1", ":9", 1)).unwrap();
        repo.refuses("get A", 1).says("newer release");
        fs::write(&path, good).unwrap();
    }
    assert_eq!(repo.get("A"), "1");
}

#[test]
fn input_past_the_limits_is_refused() {
    let repo = Repo::local("A=1\n");
    let (synced, large) = (repo.read(".env"), "x".repeat(256 << 10));
    let lines = |count: usize, value: &str| {
        (0..count)
            .map(|index| format!("V{index}={value}\n"))
            .collect::<String>()
    };
    let files = [
        (format!("B={large}x\n"), "256 KiB"),
        (format!("B={large}\nC=${{B}}x\n"), "256 KiB"),
        (lines(20_000, "1"), "20,000"),
        (lines(65, &large), "16 MiB"),
        (lines(50, &large), "16 MiB"),
    ];
    for (text, limit) in files {
        repo.write(".env", synced.clone() + &text);
        repo.refuses("sync", 1).says(limit).says("help:");
    }
    repo.write(".env", &synced);
    let inputs = [
        ((large.clone() + "x").into_bytes(), "256 KiB"),
        (large.repeat(9).into(), "256 KiB"),
        (b"a\0b".into(), "NUL"),
        (b"\xff".into(), "UTF-8"),
    ];
    for (input, cause) in inputs {
        repo.capy_with("set B", input).exits(1).says(cause);
    }
    repo.capy("sync").ok().says("revision 1");
}

#[test]
#[cfg_attr(windows, ignore = "Windows has no pipes among its files")]
fn env_that_is_no_regular_file_is_refused() {
    let repo = Repo::local("A=1\n");
    repo.remove(".env");
    Run::of(repo.command("mkfifo").arg(".env"), b"").ok();
    repo.refuses("sync", 1).says("not a regular file");
}

/// Checks that a sync which cannot write changes nothing, here or on the server.
#[track_caller]
fn assert_cannot_write(repo: &Repo, sync: &mut std::process::Command, fix: &str) {
    let before = repo.files();
    Run::of(sync, b"").exits(1).says("cannot write").says(fix);
    assert_eq!(repo.files(), before);
    assert_eq!(
        repo.capy("status --json").json()["environments"][0]["server_revision"],
        1
    );
}

/// On Windows a folder's read-only mark means nothing, and a file's stops a rename.
#[test]
#[cfg(windows)]
fn read_only_file_changes_nothing() {
    let server = Server::start();
    let repo = Repo::on(&server, "A=1\n");
    repo.edit("A", Some("2"));
    let path = repo.dir.join("capy.lock");
    let writable = path.metadata().unwrap().permissions();
    let mut read_only = writable.clone();
    read_only.set_readonly(true);
    fs::set_permissions(&path, read_only).unwrap();
    assert_cannot_write(&repo, &mut repo.capy_command("sync"), "writable");
    fs::set_permissions(&path, writable).unwrap();
    repo.capy("sync").ok().says("revision 2");
}

#[test]
#[cfg(windows)]
fn file_that_an_editor_holds_changes_nothing() {
    use std::os::windows::fs::OpenOptionsExt;
    const FOR_READING_AND_WRITING: u32 = 3;
    let server = Server::start();
    let repo = Repo::on(&server, "A=1\n");
    repo.edit("A", Some("2"));
    let held = fs::File::options()
        .read(true)
        .share_mode(FOR_READING_AND_WRITING)
        .open(repo.dir.join(".env"));
    assert_cannot_write(
        &repo,
        &mut repo.capy_command("sync"),
        "close the program that has it open",
    );
    drop(held);
    repo.capy("sync").ok().says("revision 2");
}

#[test]
#[cfg(unix)]
fn read_only_folder_changes_nothing() {
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::process::CommandExt;
    const NOBODY: u32 = 65534;
    let server = Server::start();
    let repo = Repo::on(&server, "A=1\n");
    repo.edit("A", Some("2"));
    // Root ignores modes, so it hands everything to another user, with a binary that they can reach.
    let reachable = repo.top.path().join("cargo-capy");
    fs::copy(binary("cargo-capy"), &reachable).unwrap();
    let mut sync = repo.command(&reachable);
    if repo.dir.metadata().unwrap().uid() == 0 {
        Run::of(
            repo.command("chown")
                .args(["-R", &NOBODY.to_string()])
                .arg(repo.top.path()),
            b"",
        )
        .ok();
        sync.uid(NOBODY).gid(NOBODY);
    }
    sync.arg("sync");
    for dir in [repo.dir.clone(), repo.dir.join(".capy")] {
        set_mode(&dir, 0o555);
        assert_cannot_write(&repo, &mut sync, "writable");
        set_mode(&dir, 0o755);
    }

    let owner = || repo.dir.join(".env").metadata().unwrap().uid();
    let before = owner();
    repo.capy("sync").ok();
    assert_eq!(owner(), before);
}

/// A small file system, unmounted on drop.
struct SmallDisk<'a>(&'a Path);

impl<'a> SmallDisk<'a> {
    fn mount(dir: &'a Path) -> Self {
        Run::of(
            std::process::Command::new("mount")
                .args(["-t", "tmpfs", "-o", "size=2m", "small"])
                .arg(dir),
            b"",
        )
        .ok();
        Self(dir)
    }

    fn fill(&self) {
        assert_eq!(
            fs::write(self.0.join("filler"), vec![1; 3 << 20])
                .unwrap_err()
                .kind(),
            std::io::ErrorKind::StorageFull
        );
    }
}

impl Drop for SmallDisk<'_> {
    fn drop(&mut self) {
        let _ = std::process::Command::new("umount").arg(self.0).status();
    }
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn full_disk_changes_nothing() {
    let (server, dir) = (Server::start(), tempfile::tempdir().unwrap());
    let disk = SmallDisk::mount(dir.path());
    let origin = Repo::on(&server, "A=1\n");
    Run::of(
        origin
            .command("cp")
            .args(["-a", "."])
            .arg(dir.path().join("app")),
        b"",
    )
    .ok();
    let repo = Repo {
        dir: dir.path().join("app"),
        ..origin
    };
    repo.edit("A", Some("2"));
    disk.fill();
    assert_cannot_write(&repo, &mut repo.capy_command("sync"), "disk space");
    repo.remove("../filler");
    repo.capy("sync").ok().says("revision 2");
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn full_disk_under_local_mode_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let disk = SmallDisk::mount(dir.path());
    let repo = Repo {
        home: dir.path().join("home"),
        ..Repo::bare("A=1\n")
    };
    repo.capy("sync --phrase-file ../phrase").ok();
    repo.edit("A", Some("2"));
    disk.fill();
    repo.refuses("sync", 1).says("space");
    fs::remove_file(dir.path().join("filler")).unwrap();
    repo.capy("sync").ok().says("revision 2");
}

#[test]
#[ignore = "needs root, to mount a file"]
fn working_copy_that_is_mounted_alone_is_refused_before_the_push() {
    let repo = Repo::local("A=1\n");
    let dotenv = repo.dir.join(".env");
    Run::of(repo.command("mount").args(["--bind", ".env", ".env"]), b"").ok();
    let _mounted = SmallDisk(&dotenv);
    repo.edit("A", Some("2"));
    repo.refuses("sync", 1).says("mount its folder");
    assert_eq!(repo.capy("log --json").json()[0]["seq"], 1);
}

#[test]
fn stray_argument_is_never_echoed() {
    let repo = Repo::bare("");
    for secret in [
        "correct horse battery",
        "hunter2Secret",
        "--Sk_live_123456",
        "-----BEGIN KEY",
    ] {
        for words in [
            "recover",
            "",
            "env",
            "env add a",
            "rollback",
            "sync --color",
            "invite",
            "sync --ours",
            "audit --action",
            "deploy --uses",
        ] {
            let run = Run::of(repo.capy_command(words).arg(secret), b"");
            assert!(!run.status.success());
            run.hides(secret.trim_start_matches('-'));
        }
        let mut server = repo.command(binary("capy-server"));
        Run::of(server.args(["openapi", secret]), b"")
            .exits(2)
            .hides(secret.trim_start_matches('-'));
    }
    repo.capy("sync --yes=hunter2").exits(2).hides("hunter2");
    repo.capy("sync --prun")
        .exits(2)
        .says("'--prun'")
        .says("--prune");
    repo.capy("snyc").exits(2).says("'snyc'");
}

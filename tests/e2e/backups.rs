//! `backup`, `restore`, and data from an earlier release.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::harness::*;

#[also_on_postgres]
#[test]
fn backup_taken_under_load_restores_and_every_client_carries_on() {
    let mut server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let writers = ["one", "two", "three"].map(|name| (name, owner.teammate(&server, name, "")));
    let (code, done, pushes) = (owner.mint(""), AtomicBool::new(false), AtomicUsize::new(0));
    let after = |count: usize| {
        until("pushes", || {
            (pushes.load(Ordering::Relaxed) >= count).then_some(())
        })
    };
    let backup = std::thread::scope(|scope| {
        for (name, writer) in &writers {
            scope.spawn(|| {
                for round in (0..200).take_while(|_| !done.load(Ordering::Relaxed)) {
                    writer.set(&format!("{}_{round}", *name), "v");
                    pushes.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        after(6);
        let backup = server.backup();
        after(pushes.load(Ordering::Relaxed) + 6);
        done.store(true, Ordering::Relaxed);
        backup
    });
    assert!(is_private(backup.as_ref()));
    owner.capy("sync").ok();

    server.restore(&backup);
    owner.refuses("sync", 6).says("--accept-rollback");
    owner.capy("sync --accept-rollback").ok();
    for (name, writer) in &writers {
        writer.set(name, "carries on");
    }
    owner.capy("sync").ok();
    assert_eq!(
        owner.capy("list").ok().stdout.lines().count(),
        2 + pushes.into_inner() + 3
    );
    assert_eq!(owner.with_code(&code, "get A").ok().stdout, "live-a\n");
}

#[also_on_postgres]
#[test]
fn restore_lists_who_has_access_again_and_needs_a_yes() {
    let mut server = Server::start();
    let owner = Repo::team(&server.url, &server);
    let (dana, _erin) = (
        owner.teammate(&server, "dana", "--role admin"),
        owner.teammate(&server, "erin", ""),
    );
    dana.mint("--name nightly");
    let backup = server.backup();
    owner.capy("kick dana@example.com").ok();

    let listed = server
        .run("restore", &backup)
        .exits(3)
        .says("undone")
        .says("--yes")
        .stdout;
    for line in [
        "member dana@example.com (admin rw *)",
        "device",
        "session",
        "(nightly) for production",
    ] {
        assert!(listed.contains(line), "{listed}");
    }
    assert!(
        !listed.contains("erin") && !listed.contains(OWNER),
        "{listed}"
    );
    dana.refuses("get A", 4);
    server.restore(&backup);
    assert_eq!(dana.get("A"), "dev-a");
}

#[also_on_postgres]
#[test]
fn restore_refuses_what_is_not_this_servers_whole_backup() {
    let (server, other) = (Server::start(), Server::start());
    let (repo, backup) = (Repo::on(&server, "A=1\n"), server.backup());
    let bytes = std::fs::read(&backup).unwrap();
    server
        .run("backup", &backup)
        .exits(1)
        .says("already exists");
    server
        .run("restore", &format!("{} --yes", other.backup()))
        .exits(1)
        .says("not the one");
    for broken in [
        &bytes[..bytes.len() / 2],
        b"",
        b"text, and more than sixteen bytes of it",
    ] {
        std::fs::write(&backup, broken).unwrap();
        server.run("restore", &format!("{backup} --yes")).exits(1);
    }
    assert_eq!(repo.get("A"), "1");

    // On a new machine the key has to be there first, and none is made.
    std::fs::write(&backup, bytes).unwrap();
    let new = Server::stopped(None);
    new.run("restore", &backup).exits(1).says("is missing");
    std::fs::create_dir(new.data()).unwrap();
    std::fs::copy(server.data().join("wrap.key"), new.data().join("wrap.key")).unwrap();
    std::fs::write(new.data().join("capy.db"), [7; 8192]).unwrap();
    new.run("restore", &backup)
        .exits(1)
        .says("not a database")
        .says("aside");
    std::fs::remove_file(new.data().join("capy.db")).unwrap();
    assert!(new.run("restore", &backup).ok().stdout.contains(OWNER));
}

#[test]
fn database_with_only_the_first_migration_is_brought_up_to_date() {
    let mut server = Server::stopped(None);
    server.resume();
    let repo = Repo::team(&server.url, &server);
    server.kill();
    server.sql("CREATE TABLE counted AS SELECT stored FROM orgs");
    for undo in [
        "DROP INDEX sessions_for_unlocks",
        "DROP INDEX users_for_unlocks",
        "DROP INDEX devices_for_unlocks",
        "ALTER TABLE orgs DROP COLUMN roster_version",
        "DROP TABLE refresh_grants",
        "DROP TABLE lapses",
        "DROP INDEX memberships_by_end",
        "ALTER TABLE memberships DROP COLUMN ends",
        "ALTER TABLE memberships DROP COLUMN ends_with",
        "ALTER TABLE invites DROP COLUMN ends",
        "DROP TABLE loose_blobs",
        "DROP INDEX revisions_by_key",
        "DROP INDEX revisions_by_phrase",
        "ALTER TABLE orgs DROP COLUMN paused_until",
        "ALTER TABLE orgs DROP COLUMN paused_by",
        "DROP TABLE approvals",
        "DROP TABLE passkeys",
        "DROP TABLE phrase_holders",
        "DROP TABLE guard_readers",
        "DROP TABLE guards",
        "ALTER TABLE events DROP COLUMN claimed",
        "ALTER TABLE orgs DROP COLUMN proof",
        "ALTER TABLE revisions DROP COLUMN guarded",
        "DROP TABLE admissions",
        "DROP TABLE ended_devices",
        "DROP TABLE key_files",
        "ALTER TABLE orgs DROP COLUMN phrase_maker",
        "ALTER TABLE orgs DROP COLUMN rekeyed",
        "ALTER TABLE invites DROP COLUMN vouches",
        "ALTER TABLE invites DROP COLUMN share",
        "ALTER TABLE barred_sessions DROP COLUMN cause",
        "ALTER TABLE devices DROP COLUMN wrap_key",
        "ALTER TABLE invites DROP COLUMN wrap_key",
        "ALTER TABLE wrap_keys DROP COLUMN retired",
        "DROP TABLE lease_terms",
        "ALTER TABLE orgs DROP COLUMN changes",
        "DROP TABLE hand_overs",
        "DROP TABLE kept_devices",
        "DROP TABLE kept_deploys",
        "DROP TABLE former_masters",
        "DROP TABLE skipped_revisions",
        "ALTER TABLE orgs DROP COLUMN rotations",
        "ALTER TABLE orgs DROP COLUMN moved",
        "ALTER TABLE memberships DROP COLUMN rescoped_by",
        "DROP TABLE deploy_attempts",
        "DROP TABLE deploys",
        "DROP INDEX owners",
        "ALTER TABLE orgs DROP COLUMN stored",
        "DELETE FROM _sqlx_migrations WHERE version > 1",
    ] {
        server.sql(undo);
    }
    // A backup before the upgrade leaves the way back open, and itself restores after it.
    let backup = server.backup();
    assert_eq!(server.sql("SELECT version FROM _sqlx_migrations"), 1);
    server.restore(&backup);
    server.kill();
    server.resume();
    assert_eq!(
        server.sql("SELECT id FROM orgs JOIN counted USING (stored) WHERE stored > 0"),
        1
    );
    assert_eq!(
        repo.with_code(&repo.mint(""), "get A").ok().stdout,
        "live-a\n"
    );
}

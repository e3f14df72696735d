//! Keys that a machine keeps for a while, and so reads with no server.

#[cfg(target_os = "linux")]
mod without_keyring;

use std::sync::{Mutex, mpsc};
use std::time::Instant;

use crate::blind::{assert_absent_under, keys_of};
use crate::harness::*;

/// An owner, and a member whose last unlock took a lease of `dev` but none of `production`.
fn leased(url: &str, server: &Server, time: &str) -> (Repo, Repo) {
    let owner = Repo::team(url, server);
    let dana = owner.teammate(server, "dana", "");
    owner
        .capy(&format!("env lease dev {time}"))
        .ok()
        .says("Leased");
    assert!(!has_lease(&dana));
    assert_eq!(dana.get("A"), "dev-a");
    (owner, dana)
}

/// Reads with the session out of the way, so that no request can take a lease or end one.
pub(crate) fn has_lease(repo: &Repo) -> bool {
    let (sessions, aside) = (
        repo.home.join("sessions"),
        repo.home.with_extension("aside"),
    );
    std::fs::rename(&sessions, &aside).unwrap();
    let has_read = repo.capy("get A").status.success();
    std::fs::rename(aside, sessions).unwrap();
    has_read
}

#[also_on_postgres]
#[test]
fn lease_serves_its_environment_with_no_request_and_is_in_no_file() {
    let mut server = Server::start();
    let proxy = Proxy::before(&server);
    let (owner, dana) = leased(&proxy.url, &server, "8h");
    proxy.take();
    assert_eq!(dana.get("A"), "dev-a");
    assert_eq!(dana.program_sees(&[], "")["B"], "dev-b");
    assert!(proxy.take().is_empty());
    assert_eq!(dana.get("A --env production"), "live-a");
    assert_eq!(proxy.take().len(), 1);

    let listed = dana.capy("env list --json").json();
    assert_eq!(listed[0]["lease_seconds"], 8 * 3600);
    assert!(listed[0]["leased_until"].is_string());
    assert!(listed[1]["lease_seconds"].is_null() && listed[1]["leased_until"].is_null());
    assert!(
        dana.capy("env list")
            .ok()
            .stdout
            .contains("leased for 8 hours")
    );
    assert!(
        dana.capy("status")
            .ok()
            .stdout
            .contains("; leased until 20")
    );
    assert!(dana.capy("doctor").ok().stdout.contains("dev until 20"));
    let grants = owner
        .capy("audit --action lease --email dana@example.com --json")
        .json();
    assert!(
        grants[0]["target"]
            .as_str()
            .unwrap()
            .ends_with("for 28800 seconds"),
        "{grants}"
    );

    server.kill();
    proxy.intercept(|_, _| Reply {
        status: 500,
        body: String::new(),
    });
    assert_eq!(dana.get("A"), "dev-a");
    dana.capy("get A --env production")
        .exits(5)
        .says("cargo capy env lease production 8h");
    dana.capy("sync").exits(5);
    let keys = keys_of(&owner, &["dev", "production"]);
    assert_absent_under(&dana.home, &keys);
    assert_absent_under(&dana.dir, &keys);
}

#[also_on_postgres]
#[test]
#[ignore = "needs the kernel's keyring, and keyctl"]
fn kernel_holds_that_one_key_and_not_the_master_key() {
    let server = Server::start();
    let (owner, _) = leased(&server.url, &server, "8h");
    let held = held_by_kernel(&owner.setting("project"));
    let [_, master, dev, production] = &keys_of(&owner, &["dev", "production"])[..] else {
        panic!()
    };
    let holds = |key| crate::blind::holds(&held, key);
    assert_eq!(
        [holds(master), holds(dev), holds(production)],
        [false, true, false]
    );
}

fn held_by_kernel(project: &str) -> Vec<u8> {
    let listed = std::fs::read_to_string("/proc/keys").unwrap();
    let read = |line: &str| {
        let id = format!("0x{}", line.split(' ').next().unwrap());
        std::process::Command::new("keyctl")
            .args(["pipe", &id])
            .output()
            .unwrap()
            .stdout
    };
    listed
        .lines()
        .filter(|line| line.contains(project))
        .flat_map(read)
        .collect()
}

#[also_on_postgres]
#[test]
fn only_an_admin_sets_a_lease_and_only_a_sound_one() {
    let server = Server::start();
    let owner = Repo::team(&server.url, &server);
    owner
        .teammate(&server, "dana", "")
        .refuses("env lease dev 8h", 4);
    for bad in ["31d", "0s", "soon"] {
        owner
            .refuses(&format!("env lease dev {bad}"), 2)
            .says("`off`");
    }
    owner.refuses("env lease staging 8h", 1).says("staging");
    assert!(owner.capy("env list --json").json()[0]["lease_seconds"].is_null());
    owner.capy("env lease dev 30d").ok();
    assert_eq!(
        owner.capy("env list --json").json()[0]["lease_seconds"],
        30 * 86400
    );
    owner
        .capy("env lease dev off")
        .ok()
        .says("can keep its lease until");
    assert!(owner.capy("env list --json").json()[0]["lease_seconds"].is_null());
    // The leases that were granted before may still be running.
    owner
        .capy("kick dana@example.com")
        .ok()
        .says("offline it can last until 20");
    for command in [
        "env lease production 8h",
        "env remove production --yes",
        "env add production",
    ] {
        owner.capy(command).ok();
    }
    assert!(owner.capy("env list --json").json()[1]["lease_seconds"].is_null());
    Repo::local("A=1\n")
        .refuses("env lease dev 8h", 1)
        .says("already works offline");
}

#[also_on_postgres]
#[test]
fn lease_ends_on_time() {
    let mut server = Server::start();
    let (_, dana) = leased(&server.url, &server, "8h");

    // The lease must first be seen to serve a read. A slow machine needs a longer one for that.
    let mut seconds = 2;
    let before_lease = loop {
        let changed = server.sql(&format!("UPDATE lease_terms SET seconds = {seconds}"));
        assert_eq!(changed, 1);
        let before_lease = Instant::now();
        dana.capy("sync").ok();
        server.kill();
        if dana.capy("get A").stdout == "dev-a\n" {
            break before_lease;
        }
        assert!(seconds < 32, "no lease was taken");
        seconds *= 2;
        server.resume();
    };

    let ended = until("the lease to end", || {
        Some(dana.capy("get A")).filter(|run| !run.status.success())
    });
    ended.exits(5).says("env lease dev");
    // The kernel counts whole seconds, and so may drop a key up to one second early.
    let lasted = before_lease.elapsed().as_secs() + 1;
    assert!(lasted >= seconds, "it ended early");
}

#[also_on_postgres]
#[test]
#[ignore = "needs faketime"]
fn lease_ends_for_good_when_the_clock_is_set_back() {
    let mut server = Server::start();
    let (_, dana) = leased(&server.url, &server, "8h");
    server.kill();
    read_at(&dana, "+0").ok();
    read_at(&dana, "-1h").exits(5);
    dana.capy("get A").exits(5);
}

/// That is how a virtual machine finds its clocks after a pause.
#[test]
#[ignore = "needs faketime"]
fn lease_ends_when_only_the_wall_clock_has_passed_its_end() {
    let mut server = Server::start();
    let (_, dana) = leased(&server.url, &server, "8h");
    server.kill();
    read_at(&dana, "+0").ok();
    read_at(&dana, "+9h").exits(5);
    dana.capy("get A").exits(5);
}

/// Reads with the wall clock moved by `offset`, and the uptime as it is.
fn read_at(repo: &Repo, offset: &str) -> Run {
    let mut faked = repo.command("faketime");
    faked.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    Run::of(faked.args(["-f", offset, "cargo-capy", "get", "A"]), b"")
}

#[also_on_postgres]
#[test]
fn lock_logout_off_a_rotation_and_a_refusal_each_end_a_lease() {
    let server = Server::start();
    let (owner, dana) = leased(&server.url, &server, "8h");
    let ends = |end: &dyn Fn()| {
        dana.capy("sync").ok();
        assert!(has_lease(&dana));
        end();
        assert!(!has_lease(&dana));
    };
    ends(&|| drop(dana.capy("lock").ok()));
    assert!(has_lease(&owner), "another home's lease was dropped");
    ends(&|| {
        owner.capy("env lease dev off").ok();
        dana.capy("status").ok();
    });
    owner.capy("env lease dev 8h").ok();

    // The lease from before a rotation gives way to one of the new key.
    // Only a checkout that is still under the old key can show that the old lease is gone.
    let asleep = owner.second("asleep");
    assert!(has_lease(&asleep));
    owner.capy("env rotate dev --keep-access --yes").ok();
    assert!(!has_lease(&asleep));
    assert!(!has_lease(&owner));
    ends(&|| drop(dana.capy("lock").ok()));
    owner.hand_over();
    ends(&|| {
        owner
            .capy("rotate-seed --yes --phrase-file ../third-phrase")
            .ok();
        dana.capy("status").exits(4);
    });
    owner.capy("sync").ok();
    assert!(has_lease(&owner));
    owner.capy("logout").ok();
    owner.capy("get A").exits(4);
}

#[also_on_postgres]
#[test]
fn any_refused_command_ends_a_lease() {
    let server = Server::start();
    let (owner, dana) = leased(&server.url, &server, "8h");
    owner
        .capy("kick dana@example.com")
        .ok()
        .says("offline it can last until");
    assert!(has_lease(&dana));
    dana.capy("device list").exits(4);
    dana.capy("get A").exits(4);
}

#[also_on_postgres]
#[test]
fn two_homes_of_one_user_share_no_lease() {
    let mut server = Server::start();
    let (_, dana) = leased(&server.url, &server, "8h");
    server.kill();
    let copy = Repo {
        home: dana.home.with_file_name("copy"),
        ..dana.clone()
    };
    copy_folder(&dana.home, &copy.home);
    copy.capy("get A").exits(5);
    assert_eq!(dana.get("A"), "dev-a");
}

#[also_on_postgres]
#[test]
fn reads_start_a_check_that_they_do_not_wait_for_and_that_renews_or_ends_the_lease() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let (owner, dana) = leased(&proxy.url, &server, "40s");
    let ((arrived, arrivals), (release, released)) = (mpsc::channel(), mpsc::channel());
    let released = Mutex::new(released);
    let session = dana.api().token.unwrap();
    proxy.intercept(move |request, real| {
        if request.headers.contains(&session) {
            let _ = arrived.send(()).map(|()| released.lock().unwrap().recv());
        }
        real()
    });
    let check_is_held = || {
        until("a check", || {
            assert_eq!(dana.get("A"), "dev-a");
            arrivals.try_recv().ok()
        });
        assert_eq!(dana.get("A"), "dev-a");
    };
    let grants = || {
        let events = owner
            .capy("audit --action lease --email dana@example.com --json")
            .json();
        events.as_array().unwrap().len()
    };
    check_is_held();
    let renewal = Instant::now();
    let before = grants();
    release.send(()).unwrap();
    until("the renewal", || (grants() > before).then_some(()));

    check_is_held();
    owner.capy("kick dana@example.com").ok();
    drop(release);
    let refused = until("the end", || {
        Some(dana.capy("get A")).filter(|run| !run.status.success())
    });
    refused.exits(4);
    // The lease would also have ended by itself, 40 seconds after its renewal.
    assert!(renewal.elapsed().as_secs() < 38, "no check ended the lease");
}

#[also_on_postgres]
#[test]
fn offline_hook_scans_the_leased_environments_and_names_the_others() {
    let mut server = Server::start();
    let (owner, dana) = leased(&server.url, &server, "8h");
    owner.set("TOKEN", "canary-token-5f1c9a77");
    dana.capy("sync").ok();
    dana.capy("hooks install").ok();
    server.kill();
    dana.try_git("commit --all --message work")
        .ok()
        .says("only the leased")
        .says("production");
    dana.write("src/main.rs", "canary-token-5f1c9a77");
    dana.try_git("commit --all --message leak")
        .exits(1)
        .says("src/main.rs:1");
    // Asked for by name, a scan is whole or it fails.
    dana.capy("scan").exits(5).says("env lease production");
}

#[also_on_postgres]
#[test]
fn cargo_commands_load_and_capy_dotenv_work_offline() {
    let mut server = Server::start();
    let embedding = Repo::on(&server, "A=dev-a\nPORT=1\n").embedding("leased-embedding");
    let adopted = Repo::with_dotenvy("leased-dotenvy", "A=a-secret-of-this-project\n");
    adopted.login(&server.url, &server, OWNER);
    adopted
        .capy(&format!("{ADOPT} --server {}", server.url))
        .ok();
    for repo in [&embedding, &adopted] {
        repo.capy("env lease dev 1h").ok();
    }
    server.kill();
    assert_eq!(embedding.capy("run").ok().stdout, "dev-a 1 None\n");
    embedding.capy("test").ok();
    assert_eq!(embedding.cargo("run").ok().stdout, "dev-a 1 None\n");
    assert!(
        adopted
            .cargo("run -- A")
            .ok()
            .stdout
            .contains("a-secret-of-this-project")
    );
}

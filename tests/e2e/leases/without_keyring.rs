//! In a container without the keyring, the agent keeps leases, as it does on macOS and Windows.

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use super::*;

/// As Docker does.
fn forbid_keyring() {
    forbid(&[libc::SYS_keyctl, libc::SYS_add_key], libc::EPERM);
}

/// As Podman does, whose filter allows `keyctl`.
fn forbid_adding_keys() {
    forbid(&[libc::SYS_add_key, libc::SYS_request_key], libc::ENOSYS);
}

/// It holds for this thread, and for what that starts.
fn forbid(calls: &[libc::c_long], error: libc::c_int) {
    let calls = calls.iter().map(|call| (*call, Vec::new())).collect();
    let refusal = SeccompAction::Errno(error.cast_unsigned());
    let processor = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(calls, SeccompAction::Allow, refusal, processor);
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

/// The folder in `/proc` of this home's agent.
fn agent_of(repo: &Repo) -> Option<std::path::PathBuf> {
    let end = format!("{}\0", repo.home.display());
    let mut all = std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    all.find(|dir| {
        let line = std::fs::read_to_string(dir.join("cmdline")).unwrap_or_default();
        line.contains("\0__agent\0") && line.ends_with(&end)
    })
}

fn signal(agent: &std::path::Path, name: &str) {
    let mut kill = std::process::Command::new("kill");
    Run::of(kill.args(["-s", name]).arg(agent.file_name().unwrap()), b"").ok();
}

#[also_on_postgres]
#[test]
fn leases_serve_and_end_alike() {
    forbid_keyring();
    lease_serves_its_environment_with_no_request_and_is_in_no_file();
    lock_logout_off_a_rotation_and_a_refusal_each_end_a_lease();
    two_homes_of_one_user_share_no_lease();
    lease_ends_on_time();
}

#[also_on_postgres]
#[test]
fn agent_locks_its_memory_and_lives_only_while_it_has_a_lease_and_a_home() {
    forbid_keyring();
    let server = Server::start();
    let (_, dana) = leased(&server.url, &server, "8h");
    let status = std::fs::read_to_string(agent_of(&dana).unwrap().join("status")).unwrap();
    let locked = status
        .lines()
        .find_map(|line| line.strip_prefix("VmLck:"))
        .unwrap();
    assert_ne!(locked.trim(), "0 kB");
    let ends = || {
        until("the agent's end", || {
            agent_of(&dana).is_none().then_some(())
        })
    };
    dana.capy("lock").ok();
    ends();

    // The pipe under another number is not held open, or this would wait for the agent's end.
    Run::of(
        dana.command("sh").args(["-c", "cargo-capy get A 7>&1"]),
        b"",
    )
    .ok();
    signal(&agent_of(&dana).unwrap(), "KILL");
    ends();
    assert!(!has_lease(&dana) && dana.get("A") == "dev-a" && has_lease(&dana));
    std::fs::remove_dir_all(&dana.home).unwrap();
    ends();
}

#[also_on_postgres]
#[test]
fn lock_outside_a_sandbox_ends_the_lease_that_was_taken_in_it() {
    let server = Server::start();
    let sandboxed = || {
        forbid_keyring();
        leased(&server.url, &server, "8h").1
    };
    let dana = std::thread::scope(|scope| scope.spawn(sandboxed).join().unwrap());
    assert!(agent_of(&dana).is_some());
    dana.capy("lock").ok();
    until("the agent's end", || {
        agent_of(&dana).is_none().then_some(())
    });
}

#[also_on_postgres]
#[test]
fn lock_and_logout_fail_while_the_agent_does_not_answer() {
    forbid_keyring();
    let server = Server::start();
    let (_, dana) = leased(&server.url, &server, "8h");
    let agent = agent_of(&dana).unwrap();
    signal(&agent, "STOP");
    let unanswered = ["lock", "logout"].map(|command| dana.capy(command));
    signal(&agent, "CONT");
    for run in unanswered {
        run.exits(1).says("may still be there");
    }
    dana.capy("lock").ok();
    assert!(!has_lease(&dana));
}

#[test]
fn agent_keeps_the_lease_where_only_adding_a_key_is_forbidden() {
    forbid_adding_keys();
    let server = Server::start();
    let (_, dana) = leased(&server.url, &server, "8h");
    assert!(has_lease(&dana) && agent_of(&dana).is_some());
    dana.capy("lock").ok();
    assert!(!has_lease(&dana));
}

#[test]
fn lease_from_the_agent_takes_the_place_of_an_earlier_one_in_the_kernel() {
    let server = Server::start();
    let (owner, dana) = leased(&server.url, &server, "8h");
    let leased_until = || dana.capy("env list --json").json()[0]["leased_until"].take();
    let before = leased_until();
    owner.capy("env lease dev 1h").ok();
    forbid_adding_keys();
    dana.capy("sync").ok();
    // The times are ISO 8601, whose first 13 characters end with the hour.
    let after = leased_until();
    assert!(after.as_str().unwrap()[..13] < before.as_str().unwrap()[..13]);
    dana.capy("lock").ok();
}

#[test]
#[ignore = "needs faketime"]
fn pause_ends_a_lease_that_the_agent_keeps() {
    forbid_keyring();
    lease_ends_when_only_the_wall_clock_has_passed_its_end();
}

#[test]
#[ignore = "needs faketime"]
fn agent_wipes_a_lease_after_a_pause_though_nobody_asks_for_it() {
    forbid_keyring();
    let server = Server::start();
    let (_, dana) = leased(&server.url, &server, "8h");
    let line = std::fs::read_to_string(agent_of(&dana).unwrap().join("cmdline")).unwrap();
    let arguments = Vec::from_iter(line.split_terminator('\0').skip(1));
    dana.capy("lock").ok();
    until("the agent's end", || {
        agent_of(&dana).is_none().then_some(())
    });

    // An agent inherits no variable from the command that starts it, so the test starts this one.
    dana.write("../clock", "+0");
    let mut agent = dana
        .command("faketime")
        .args(["-f", "+0", "env", "-u", "FAKETIME", "cargo-capy"])
        .args(&arguments)
        .env("FAKETIME_TIMESTAMP_FILE", dana.dir.join("../clock"))
        .env("FAKETIME_NO_CACHE", "1")
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
        .spawn()
        .unwrap();
    until("the agent's socket", || {
        let sockets = std::fs::read_to_string("/proc/net/unix").unwrap();
        sockets.contains(arguments[1]).then_some(())
    });
    assert_eq!(dana.get("A"), "dev-a");
    assert!(has_lease(&dana) && agent.try_wait().unwrap().is_none());

    // The agent must never find the file half written.
    dana.write("../later", "+9h");
    std::fs::rename(dana.dir.join("../later"), dana.dir.join("../clock")).unwrap();
    until("the agent's end", || agent.try_wait().unwrap());
    assert!(agent.wait().unwrap().success());
    assert!(!has_lease(&dana));
}

//! What the server refuses for size, time, rate and storage, and what the clients do then.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::*;

/// Sends bytes as they are, and gives the whole reply.
fn raw(server: &Server, start: &str, rest: &str) -> String {
    let (mut stream, mut reply) = (
        TcpStream::connect(&server.url["http://".len()..]).unwrap(),
        String::new(),
    );
    write!(stream, "{start} HTTP/1.1\r\nhost: x\r\nconnection: close\r\ncontent-type: application/json\r\n{rest}").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

fn exhaust(server: &Server, start: &str, headers: impl Fn(usize) -> String) -> Option<String> {
    (0..40)
        .map(|n| raw(server, start, &format!("{}\r\n", headers(n))))
        .find(|reply| reply.starts_with("HTTP/1.1 429"))
}

#[also_on_postgres]
#[test]
fn rate_limit_names_a_wait_which_the_clients_obey() {
    let mut server = Server::start();
    let repo = Repo::team(&server.url, &server);
    let code = repo.mint("--uses 1");
    server.kill();
    server.flags = ["--rate-limit=1", "--login-rate-limit=1"]
        .map(String::from)
        .into();
    server.resume();

    let refused = exhaust(&server, "GET /session", |n| {
        format!("x-forwarded-for: 192.0.2.{n}\r\n")
    })
    .unwrap();
    assert!(
        refused.contains("retry-after: 1\r\n") && refused.contains("rate_limited"),
        "{refused}"
    );
    assert_eq!(repo.get("A"), "dev-a");
    assert_eq!(repo.with_code(&code, "get A").ok().stdout, "live-a\n");
    server.logged("co-decrypt\" status=429");
    assert!(exhaust(&server, "GET /healthz", |_| String::new()).is_none());

    // A wait that is longer than a request may take is reported.
    exhaust(&server, "POST /login", |_| String::new()).unwrap();
    repo.capy(&format!("login --email {OWNER} --code 0000"))
        .exits(5)
        .says("too many requests");
}

#[also_on_postgres]
#[test]
fn behind_a_trusted_proxy_each_caller_has_a_limit_of_their_own() {
    let server = Server::with("--login-rate-limit 1 --trusted-proxies 127.0.0.0/8");
    assert!(
        exhaust(&server, "POST /login", |n| format!(
            "x-forwarded-for: 192.0.2.{n}\r\n"
        ))
        .is_none()
    );
    assert!(
        exhaust(&server, "POST /login", |n| format!(
            "x-forwarded-for: 192.0.2.{n}, 198.51.100.7\r\n"
        ))
        .is_some()
    );
    server.logged("client=198.51.100.7");
}

#[also_on_postgres]
#[test]
fn large_or_stalled_bodies_are_refused() {
    let server = Server::with("--request-timeout 2s");
    let stalled = raw(&server, "POST /login", "content-length: 100\r\n\r\n{");
    assert!(
        stalled.starts_with("HTTP/1.1 408") && stalled.contains("timed_out"),
        "{stalled}"
    );
    let owner = server.api(OWNER);
    for (path, limit) in [("/login", 16 << 10), ("/orgs", 1 << 20)] {
        assert_eq!(
            [limit, limit + 1].map(|size| owner.send("POST", path, &vec![b' '; size]).status),
            [400, 413]
        );
    }
}

#[also_on_postgres]
#[test]
fn full_org_stores_nothing_more_but_still_reads_kicks_and_rotates() {
    let server = Server::with("--org-storage 1");
    let repo = Repo::on(&server, "A=1\n");
    repo.teammate(&server, "dana", "");
    let large = "x".repeat(250 << 10);
    repo.set("ONE", &large);
    repo.set("TWO", &large);
    repo.capy_with("set THREE", &large)
        .exits(1)
        .says("--org-storage");
    assert_eq!(
        (repo.get("A"), server.sql("SELECT id FROM blobs")),
        ("1".into(), 3)
    );
    repo.capy("kick dana@example.com").ok();
    repo.capy("env rotate dev").ok();
    assert_eq!(server.sql("UPDATE orgs SET stored = 1048576"), 1);
    repo.capy("rotate-seed --phrase-file ../next").ok();
    repo.capy_with("set A", "2").exits(1);
    Repo::on(&server, "ANOTHER_ORG=1\n");

    let scope: Vec<String> = (0..1001)
        .map(|n| format!("{}/e{n}", repo.setting("project")))
        .collect();
    let grant = json!({"email": OWNER, "grant": {"role": "admin", "read_only": false, "scope": scope}, "step_down": false});
    assert_eq!(
        repo.api()
            .post(&format!("/orgs/{}/grants", repo.setting("org")), grant)
            .status,
        413
    );
}

#[also_on_postgres]
#[test]
fn stranger_cannot_fill_an_orgs_audit_log() {
    let server = Server::start();
    let (repo, stranger) = (
        Repo::on(&server, "A=1\n"),
        server.api("stranger@example.com"),
    );
    let path = format!("/orgs/{}/heads", repo.setting("org"));
    (0..150).for_each(|_| assert_eq!(stranger.get(&path).status, 403));
    let recorded = repo
        .capy("audit --refused --limit 500 --json")
        .json()
        .as_array()
        .unwrap()
        .len();
    assert!((30..=90).contains(&recorded), "{recorded}");
}

#[also_on_postgres]
#[test]
fn records_are_capped() {
    let server = Server::start();
    let repo = Repo::team(&server.url, &server);
    repo.mint("");
    repo.invite("dana", "");
    let copy = |count: u32, statement: &str| {
        server.sql(&format!("WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count}) {statement}"))
    };
    copy(
        9999,
        "INSERT INTO deploys SELECT id || i, org_id, project, env, name, maker, created, 0, 0, 0, 0, maker, '', '', '' FROM deploys, n",
    );
    repo.capy("deploy").exits(1).says("10,000 deploy codes");
    copy(
        9999,
        "INSERT INTO invites SELECT id || i, org_id, email, rights, issuer, issuer_machine, '', 0, 9999999999, '', 1, '', 0 FROM invites, n",
    );
    let grant = json!({"role": "member", "read_only": false, "scope": null});
    let key_check = capy_core::workspace::Lockfile::parse(repo.read("capy.lock").as_bytes())
        .unwrap()
        .sections
        .values()
        .next()
        .unwrap()
        .revision()
        .key_check
        .clone();
    let invite = json!({"purpose": "invite", "email": "erin@example.com", "grant": grant, "seconds": 60, "inner": "A".repeat(80), "key_check": key_check});
    assert_eq!(
        repo.api()
            .post(&format!("/orgs/{}/wrap", repo.setting("org")), invite)
            .json()["error"],
        "over_quota"
    );
    copy(
        999,
        "INSERT INTO orgs (id, key_check, created) SELECT id || i, key_check, created FROM orgs, n",
    );
    copy(
        999,
        "INSERT INTO memberships SELECT org_id || i, user_id, rights, created, '', 0, '' FROM memberships, n",
    );
    assert_eq!(
        repo.api()
            .post(
                "/orgs",
                json!({"id": "1".repeat(32), "key_check": key_check})
            )
            .status,
        413
    );
}

#[also_on_postgres]
#[test]
fn idle_connection_is_closed_after_the_time_that_is_set() {
    let server = Server::with("--idle-timeout 1s");
    let (mut stream, mut reply) = (TcpStream::connect(&server.url[7..]).unwrap(), String::new());
    // Under the default, which is what would close it otherwise.
    stream
        .set_read_timeout(Some(std::time::Duration::from_secs(60)))
        .unwrap();
    write!(stream, "GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
}

#[also_on_postgres]
#[test]
fn balancers_502_is_retried_only_where_a_second_request_does_no_more() {
    let server = Server::start();
    let proxy = Proxy::before(&server);
    let repo = Repo::team(&proxy.url, &server);
    // Each request is carried out, and the first reply to it is lost.
    let seen = std::sync::Mutex::new(std::collections::BTreeSet::new());
    proxy.intercept(move |request, real| {
        let (reply, mut seen) = (real(), seen.lock().unwrap());
        match seen.insert((request.path.clone(), request.body.clone())) {
            true => Reply {
                status: 502,
                body: "<html>".into(),
            },
            false => reply,
        }
    });
    repo.set("A", "through");
    assert_eq!((repo.get("A"), repo.head("dev").seq), ("through".into(), 2));
    repo.capy("deploy")
        .exits(5)
        .says("may or may not have taken effect");
    assert_eq!(repo.deploys().len(), 1);
}

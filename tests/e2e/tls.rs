//! HTTPS with a private CA, directly and through a proxy.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::harness::*;

/// A name that only the test's proxy can resolve.
const NAME: &str = "capy.test";

/// Writes `NAME.pem` for a new CA, and the `cert.pem` and `key.pem` that it signed.
pub(crate) fn certify(repo: &Repo, ca: &str, host: &str) -> String {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, ca);
    let (issuer, key) = (
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(),
        KeyPair::generate().unwrap(),
    );
    let cert = CertificateParams::new([host.to_owned(), NAME.to_owned()])
        .unwrap()
        .signed_by(&key, &issuer)
        .unwrap();
    repo.write("../cert.pem", cert.pem());
    repo.write("../key.pem", key.serialize_pem());
    repo.write(&format!("../{ca}.pem"), issuer.pem());
    format!("../{ca}.pem")
}

pub(crate) fn secure(repo: &Repo) -> (Server, String, String) {
    let mut server = Server::stopped(None);
    let host = server.url["http://".len()..]
        .split(':')
        .next()
        .unwrap()
        .to_owned();
    let ca = certify(repo, "first", &host);
    let top = repo.top.path().display();
    server.flags = vec![
        format!("--tls-cert={top}/cert.pem"),
        format!("--tls-key={top}/key.pem"),
    ];
    server.resume();
    (server, host, ca)
}

#[test]
fn private_ca_is_trusted_only_when_named_and_a_renewal_needs_no_restart() {
    let repo = Repo::bare("A=1\n");
    let (server, host, ca) = secure(&repo);
    assert!(server.url.starts_with("https://"));
    let login = format!(
        "login --server {} --email {OWNER} --code {}",
        server.url,
        server.login_code(OWNER)
    );
    repo.capy(&login).exits(5).says("CAPY_CA_FILE");
    repo.capy_in(&[("CAPY_CA_FILE", "Cargo.toml")], &login)
        .exits(2)
        .says("certificate");
    let trust = [("CAPY_CA_FILE", ca.as_str())];
    for command in [
        &login,
        &format!("init --server {} --phrase-file ../phrase", server.url),
        "sync",
    ] {
        repo.capy_in(&trust, command).ok();
    }
    let code = repo.capy_in(&trust, "deploy").ok().stdout;
    assert_eq!(
        repo.capy_in(&[trust[0], (CODE, &code)], "get A")
            .ok()
            .stdout,
        "1\n"
    );
    // The other systems verify certificates by themselves.
    if cfg!(target_os = "linux") {
        repo.capy_in(&[("SSL_CERT_FILE", &ca)], "get A").ok();
    }
    repo.write("../marked.pem", format!("\u{feff}{}", repo.read(&ca)));
    repo.capy_in(&[("CAPY_CA_FILE", "../marked.pem")], "get A")
        .ok();

    if cfg!(windows) {
        // No signal has the server read its certificate again there.
        return;
    }
    repo.write("../key.pem", "canary, and no key");
    server.signal("HUP");
    assert!(!server.logged("kept the old certificate").contains("canary"));
    repo.capy_in(&trust, "get A").ok();
    let renewed = certify(&repo, "second", &host);
    server.signal("HUP");
    server.logged("read the certificate again");
    repo.capy_in(&trust, "get A").exits(5);
    repo.capy_in(&[("CAPY_CA_FILE", &renewed)], "get A").ok();
}

#[test]
fn client_goes_through_the_proxy_that_its_environment_names() {
    let repo = Repo::bare("");
    let (server, _, ca) = secure(&repo);
    let (listener, upstream) = (
        TcpListener::bind(free_socket()).unwrap(),
        server.url["https://".len()..].to_owned(),
    );
    let proxy = format!("http://{}", listener.local_addr().unwrap());
    let tunnel = std::thread::spawn(move || {
        let (mut client, mut server) = (
            listener.accept().unwrap().0,
            TcpStream::connect(upstream).unwrap(),
        );
        let asked: Vec<String> = BufReader::new(&client)
            .lines()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty())
            .collect();
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        let (mut from_client, mut to_server) =
            (client.try_clone().unwrap(), server.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut server, &mut client));
        let _ = std::io::copy(&mut from_client, &mut to_server);
        asked
    });
    let login = format!(
        "login --server https://{NAME} --email {OWNER} --code {}",
        server.login_code(OWNER)
    );
    repo.capy_in(&[("CAPY_CA_FILE", &ca), ("HTTPS_PROXY", &proxy)], &login)
        .ok();
    assert_eq!(
        tunnel.join().unwrap()[0],
        format!("CONNECT {NAME}:443 HTTP/1.1")
    );
}

#[test]
fn no_proxy_is_read_as_curl_reads_it() {
    let repo = Repo::bare("");
    // 0.0.0.0 leads to this listener, which hangs up, and is not taken for loopback.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let direct = format!("0.0.0.0:{}", listener.local_addr().unwrap().port());
    std::thread::spawn(move || listener.incoming().for_each(drop));
    let proxy = Proxy::mock(|_, _| Reply {
        status: 403,
        body: String::new(),
    });
    let login = format!("login --server https://{direct} --email {OWNER} --code 0");
    for (list, tunnels) in [
        ("10.0.0.0/8", 1),
        ("other.test, 0.0.0.0/8", 0),
        (&direct, 0),
    ] {
        repo.capy_in(&[("HTTPS_PROXY", &proxy.url), ("no_proxy", list)], &login)
            .exits(5);
        assert_eq!(proxy.take().len(), tunnels, "{list}");
    }
}

#[test]
#[ignore = "needs openssl"]
fn default_certificate_of_openssl_is_explained_and_the_command_in_the_help_works() {
    let (repo, mut server) = (Repo::bare(""), Server::stopped(None));
    let host = server.url["http://".len()..]
        .split(':')
        .next()
        .unwrap()
        .to_owned();
    server.flags = ["cert", "key"]
        .map(|name| format!("--tls-{name}={}/{name}.pem", repo.dir.display()))
        .into();
    let mut log_in_with = |openssl: &str| {
        let command = openssl.replace("DNS:HOST", &format!("IP:{host}"));
        Run::of(repo.command("sh").args(["-c", &command]), b"").ok();
        server.kill();
        server.resume();
        let code = server.login_code(OWNER);
        let login = format!(
            "login --server {} --email {OWNER} --code {code}",
            server.url
        );
        repo.capy_in(&[("CAPY_CA_FILE", "cert.pem")], &login)
    };
    let default = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=HOST -addext subjectAltName=DNS:HOST";
    let refused = log_in_with(default)
        .exits(5)
        .says("marked as a CA")
        .hides("set CAPY_CA_FILE");
    log_in_with(
        refused
            .stderr
            .split('`')
            .find(|part| part.contains("CA:FALSE"))
            .unwrap(),
    )
    .ok();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_is_reached_over_tls_only_with_its_own_ca() {
    let (repo, dir) = (Repo::bare(""), tempfile::tempdir().unwrap());
    let [other, own] = ["other", "own"].map(|ca| repo.dir.join(certify(&repo, ca, "127.0.0.2")));
    for name in ["cert.pem", "key.pem"] {
        std::fs::copy(repo.top.path().join(name), dir.path().join(name)).unwrap();
    }
    let postgres = Postgres::start_in(dir);
    let trusting = |ca: &std::path::Path| {
        let url = new_database(&postgres.url);
        Server::stopped(Some(format!(
            "{url}?sslmode=verify-full&sslrootcert={}",
            ca.display()
        )))
    };
    trusting(&other)
        .run("serve", "--listen 127.0.0.1:0")
        .exits(1)
        .says("sslrootcert")
        .hides("backup");
    let mut server = trusting(&own);
    server.resume();
    assert_eq!(Repo::on(&server, "A=1\n").get("A"), "1");
    let connections =
        "SELECT 1 FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE datname LIKE 'capy%'";
    assert!(
        postgres.sql(connections) > 0 && postgres.sql(&format!("{connections} AND NOT ssl")) == 0
    );
}

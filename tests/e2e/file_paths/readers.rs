//! Real programs that read a key from the path, some of which refuse a file that others can read.

use std::net::TcpStream;

use super::{BINARY, holding, next_path, store, with_file};
use crate::harness::*;
use crate::tls::certify;

/// Runs a shell script with the project's values.
fn script(repo: &Repo, text: &str) -> Run {
    Run::of(repo.capy_command("exec -- sh -ec").arg(text), b"")
}

/// Stores a file that lies beside the checkout, and removes it there.
fn take_in(repo: &Repo, name: &str, file: &str) {
    let bytes = std::fs::read(repo.dir.with_file_name(file)).unwrap();
    store(repo, name, file, bytes);
}

#[test]
fn rustls_serves_with_the_key() {
    let repo = with_file(BINARY);
    let mut server = Server::stopped(None);
    let (host, _port) = server.url["http://".len()..].split_once(':').unwrap();
    let ca = certify(&repo, "ca", host);
    take_in(&repo, "A", "key.pem");
    let program = holding(&repo, "", &[]);
    server.flags = vec![
        format!(
            "--tls-cert={}",
            repo.dir.with_file_name("cert.pem").display()
        ),
        format!("--tls-key={}", next_path(&program).display()),
    ];
    server.resume();
    assert!(server.url.starts_with("https://"));
    let code = server.login_code(OWNER);
    let login = format!(
        "login --server {} --email {OWNER} --code {code}",
        server.url
    );
    repo.capy_in(&[("CAPY_CA_FILE", &ca)], &login).ok();
}

#[test]
#[ignore = "needs Python"]
fn grandchild_with_no_inherited_descriptors_reads_the_file() {
    let repo = with_file(BINARY);
    let child = "import os, subprocess, sys
os.closerange(3, 65536)
read = 'import os; print(open(os.environ[\"A\"], \"rb\").read().hex())'
words = [sys.executable, '-c', read]
subprocess.run(words, close_fds=True, stdin=subprocess.DEVNULL, start_new_session=True, check=True)";
    repo.write("child.py", child);
    let printed = script(&repo, "python3 child.py; python3 child.py")
        .ok()
        .stdout;
    assert_eq!(printed, format!("{}\n", hex::encode(BINARY)).repeat(2));
}

#[test]
#[ignore = "needs openssl"]
fn openssl_opens_a_keystore() {
    let repo = Repo::local("STORE_PASSWORD=made-up-password\n");
    certify(&repo, "ca", "localhost");
    let export = "openssl pkcs12 -export -in ../cert.pem -inkey ../key.pem -out ../key.p12 -passout env:STORE_PASSWORD";
    script(&repo, export).ok();
    take_in(&repo, "KEYSTORE", "key.p12");
    let expected = script(&repo, "openssl pkey -in ../key.pem -pubout")
        .ok()
        .stdout;
    assert!(expected.contains("PUBLIC KEY"));
    let open = r#"openssl pkcs12 -in "$KEYSTORE" -passin env:STORE_PASSWORD -nocerts -nodes | openssl pkey -pubout"#;
    assert_eq!(script(&repo, open).ok().stdout, expected);
}

#[test]
#[ignore = "needs PostgreSQL and psql"]
fn libpq_logs_in_with_sslkey() {
    let repo = Repo::local("A=1\n");
    let dir = tempfile::tempdir().unwrap();
    certify(&repo, "server-ca", "127.0.0.2");
    for file in ["cert.pem", "key.pem"] {
        std::fs::rename(repo.dir.with_file_name(file), dir.path().join(file)).unwrap();
    }
    certify(&repo, "client-ca", "client");
    let client_ca = dir.path().join("client-ca.pem");
    std::fs::copy(repo.dir.with_file_name("client-ca.pem"), &client_ca).unwrap();
    let rules = dir.path().join("data/pg_hba.conf");
    let postgres = Postgres::start_in(dir);
    postgres.set(&format!("ssl_ca_file = '{}'", client_ca.display()));
    std::fs::write(
        rules,
        "hostssl all all 127.0.0.0/8 trust clientcert=verify-ca\n",
    )
    .unwrap();
    postgres.crash();

    take_in(&repo, "KEY", "key.pem");
    let plain = format!(
        "{}/postgres?sslmode=verify-ca&sslrootcert=../server-ca.pem",
        postgres.url
    );
    let with_key = format!("{plain}&sslcert=../cert.pem&sslkey=${{KEY}}");
    repo.append(
        ".env",
        &format!("PLAIN_URL=\"{plain}\"\nDATABASE_URL=\"{with_key}\"\n"),
    );
    let query =
        "-XAtc 'SELECT client_dn IS NOT NULL FROM pg_stat_ssl WHERE pid = pg_backend_pid()'";
    let refused = script(&repo, &format!(r#"psql "$PLAIN_URL" {query}"#));
    refused.exits(2).says("client certificate");
    let accepted = script(&repo, &format!(r#"psql "$DATABASE_URL" {query}"#));
    assert_eq!(accepted.ok().stdout, "t\n");
}

#[test]
#[ignore = "needs root, ssh and sshd"]
fn ssh_logs_in_with_the_key() {
    let repo = Repo::local("A=1\n");
    let keys = "for key in host id other; do ssh-keygen -q -t ed25519 -N '' -f ../$key; done";
    script(&repo, keys).ok();
    take_in(&repo, "SSH_KEY", "id");
    take_in(&repo, "OTHER_KEY", "other");
    repo.write(
        "../known_hosts",
        format!("test-host {}", repo.read("../host.pub")),
    );
    let socket = free_socket();
    let top = repo.dir.parent().unwrap().display();
    let settings = [
        format!("ListenAddress {socket}"),
        format!("HostKey {top}/host"),
        format!("AuthorizedKeysFile {top}/id.pub"),
        "AuthenticationMethods publickey\nForceCommand echo welcome".to_owned(),
        "DisableForwarding yes\nStrictModes no\nUsePAM yes\nPidFile none\n".to_owned(),
    ];
    repo.write("../sshd_config", settings.join("\n"));
    // Debian's service makes this folder, without which sshd does not start.
    std::fs::create_dir_all("/run/sshd").unwrap();
    let mut sshd = repo.command("/usr/sbin/sshd");
    let _sshd = Daemon(spawn(sshd.args([
        "-D",
        "-f",
        &format!("{top}/sshd_config"),
    ])));
    until("sshd", || TcpStream::connect(socket).ok());

    let options = "-F none -o BatchMode=yes -o IdentitiesOnly=yes -o HostKeyAlias=test-host -o UserKnownHostsFile=../known_hosts";
    let log_in = |key: &str| {
        let address = format!("-p {} {}", socket.port(), socket.ip());
        script(
            &repo,
            &format!(r#"ssh {options} -i "${key}" {address} true"#),
        )
    };
    log_in("OTHER_KEY").exits(255).says("Permission denied");
    assert_eq!(log_in("SSH_KEY").ok().stdout, "welcome\n");
}

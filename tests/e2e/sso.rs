//! Single sign-on against npm's `oidc-provider`.

mod entra;
mod rechecks;
#[cfg(target_os = "linux")]
mod redirects;

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};

use crate::harness::*;

struct Provider {
    daemon: Daemon,
    server: Server,
}

impl Provider {
    fn start() -> Self {
        Self::with("")
    }

    fn with(flags: &str) -> Self {
        let (socket, mut node) = (free_socket().to_string(), Command::new("node"));
        node.arg(repository().join("tests/oidc/provider.mjs"))
            .arg(&socket)
            .env_clear()
            .env("PATH", std::env::var("PATH").unwrap());
        let mut child = node
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map_while(Result::ok);
        lines
            .find(|line| line == "ready")
            .expect("`npm ci` has been run in tests/oidc");
        std::thread::spawn(move || lines.count());
        let secret = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&secret, "canary-client-secret\n").unwrap();
        let server = Server::with(&format!(
            "--oidc-issuer http://{socket} --oidc-client-id capy --oidc-client-secret-file {} --org-creators @example.com {flags}",
            secret.path().display()
        ));
        Self {
            daemon: Daemon(child),
            server,
        }
    }

    fn open(&self, shown: &str, login: &str) {
        let url = shown
            .split(' ')
            .find(|word| word.starts_with("http"))
            .unwrap_or_else(|| panic!("{shown}"));
        writeln!(self.daemon.0.stdin.as_ref().unwrap(), "{url} {login}").unwrap();
    }

    /// Checks that `member` keeps their session through two refreshes, and loses it once disabled.
    fn outlasts_rechecks_until_disabled(&self, owner: &Repo, member: &Repo, login: &str) {
        let confirmed_twice = "SELECT email FROM refresh_grants WHERE confirmed >= logged_in + 3";
        until("two refreshes", || {
            (self.server.sql(confirmed_twice) == 1).then_some(())
        });
        assert_eq!(member.get("A"), "dev-a");

        writeln!(self.daemon.0.stdin.as_ref().unwrap(), "disable {login}").unwrap();
        until("the refusal", || {
            (rechecks::doubt_of(owner, login) == "refused").then_some(())
        });
        member.capy("get A").exits(4);
    }

    /// Runs a command, and answers at the provider as `login`.
    fn answer(&self, repo: &Repo, arguments: &str, login: &str) -> Run {
        let mut child = repo
            .capy_command(arguments)
            .stdin(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut said, mut stderr) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        said.read_line(&mut stderr).unwrap();
        self.open(&stderr, login);
        said.read_to_string(&mut stderr).unwrap();
        Run {
            status: child.wait().unwrap(),
            stdout: String::new(),
            stderr,
        }
    }
}

#[also_on_postgres]
#[test]
#[ignore = "needs node, and `npm ci` in tests/oidc"]
fn owner_and_invitee_log_in_through_the_provider() {
    let (provider, owner) = (Provider::start(), Repo::bare("A=1\n"));
    let url = &provider.server.url;
    let mut terminal = Terminal::run(owner.capy_command(&format!("login --server {url}")));
    provider.open(&terminal.answer("and confirm", ""), "Owner@example.com");
    assert!(terminal.exits(0).contains(OWNER));
    owner
        .capy(&format!("init --server {url} --phrase-file ../phrase"))
        .ok();
    owner.capy("sync").ok();

    let (guest, login) = (owner.new_machine("guest"), "guest@elsewhere.example");
    provider
        .answer(&guest, "login --sso", login)
        .exits(4)
        .says("not invited");
    let code = owner.capy(&format!("invite {login}")).ok().stdout;
    provider
        .answer(&guest, &format!("redeem --sso {code}"), login)
        .ok();
    assert_eq!(guest.get("A"), "1");

    // Sessions outlive the provider's outage, and a new login says where the fault is.
    drop(provider.daemon);
    assert_eq!(guest.get("A"), "1");
    guest.capy("login --sso").exits(5).says("at the provider");
    assert!(!provider.server.log.lock().unwrap().contains("canary"));
}

#[also_on_postgres]
#[test]
#[ignore = "needs node, and `npm ci` in tests/oidc"]
fn only_a_sound_token_for_a_verified_address_logs_in() {
    let (provider, repo) = (Provider::start(), Repo::bare(""));
    let login = format!("login --sso --server {}", provider.server.url);
    for (who, logged) in [
        ("issuer", "Invalid issuer"),
        ("audience", "Invalid audiences"),
        ("expired", "Expired"),
        ("forged", "Signature"),
        ("userinfo", "the userinfo's signature"),
    ] {
        provider.answer(&repo, &login, &address(who)).exits(5);
        provider.server.logged(logged);
    }
    provider
        .answer(&repo, &login, &address("unverified"))
        .exits(4)
        .says("not verified");
    provider
        .answer(&repo, &login, &address("\u{212a}im"))
        .exits(4)
        .says("cannot be used");
    provider
        .answer(&repo, &login, "refuses")
        .exits(4)
        .says("refused at the provider");
    provider
        .answer(
            &repo,
            &format!("{login} --email {OWNER}"),
            &address("other"),
        )
        .exits(4)
        .says("knows you as");
    assert_eq!(provider.server.sql("SELECT hash FROM sessions"), 0);
    // The same handling with nothing wrong is accepted.
    provider.answer(&repo, &login, &address("resigned")).ok();
}

#[test]
#[ignore = "needs node, and `npm ci` in tests/oidc"]
fn device_flow_gives_a_refresh_token_that_the_provider_can_refuse() {
    let provider = Provider::with("--oidc-recheck 1s");
    let owner = Repo::team(&provider.server.url, &provider.server);
    let dana = owner.teammate(&provider.server, "dana", "");
    provider
        .answer(&dana, "login --sso", "dana@example.com")
        .ok();
    provider.outlasts_rechecks_until_disabled(&owner, &dana, "dana@example.com");
}

#[also_on_postgres]
#[test]
fn server_without_a_provider_says_so() {
    let server = Server::start();
    Repo::bare("")
        .capy(&format!("login --sso --server {}", server.url))
        .exits(1)
        .says("no single sign-on");
    server
        .run(
            "serve",
            "--listen 127.0.0.1:0 --oidc-issuer http://idp.example.com --oidc-client-id capy",
        )
        .exits(1)
        .says("https");
}

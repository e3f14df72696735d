use std::io::{BufRead, BufReader, Lines, Write};
use std::net::TcpListener;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::json;

use crate::harness::*;

/// Prints its port, and then each mail on one line. Its arguments are a kind of TLS, a certificate and a key.
const SINK: &str = r#"
import asyncio, ssl, sys
from aiosmtpd.smtp import SMTP

class Printer:
    async def handle_DATA(self, server, session, envelope):
        print(envelope.rcpt_tos, "from", session.host_name, *envelope.content.decode().split(), flush=True)
        return "250 OK"

async def main():
    tls = {}
    if sys.argv[1:]:
        tls[sys.argv[1]] = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls[sys.argv[1]].load_cert_chain(*sys.argv[2:])
    sink = lambda: SMTP(Printer(), hostname="sink", tls_context=tls.get("starttls"), require_starttls="starttls" in tls)
    server = await asyncio.get_running_loop().create_server(sink, "127.0.0.1", 0, ssl=tls.get("smtps"))
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.sleep(120)

asyncio.run(main())
"#;

struct Mailbox(Child, Lines<BufReader<ChildStdout>>);

impl Mailbox {
    /// The sink, and its address.
    fn open(arguments: &[&str]) -> (Self, String) {
        let mut python = Command::new("python3");
        python
            .args(["-c", SINK])
            .args(arguments)
            .stderr(Stdio::null());
        let mut child = python.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let port = lines.next().expect("aiosmtpd is installed").unwrap();
        (Self(child, lines), format!("127.0.0.1:{port}"))
    }

    /// The code in the next mail, which must be for `email`.
    fn code_for(&mut self, email: &str) -> String {
        let mail = self.1.next().unwrap().unwrap();
        assert!(
            mail.starts_with(&format!("['{email}'] from example.com ")),
            "{mail}"
        );
        assert!(mail.split_once("Message-ID: <").unwrap().1[32..].starts_with("@example.com>"));
        mail.split_once("code is ").unwrap().1[..19].to_owned()
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn restart(server: &mut Server, flags: &[&str]) {
    server.kill();
    server.flags = flags.iter().map(|flag| (*flag).to_owned()).collect();
    server.resume();
}

fn mail_through(server: &mut Server, url: &str) {
    let from = "Capy <capy@example.com>";
    restart(
        server,
        &[
            "--smtp-url",
            url,
            "--mail-from",
            from,
            "--org-creators",
            OWNER,
        ],
    );
}

fn ask_for_mail(server: &Server) {
    let anonymous = Api {
        url: server.url.clone(),
        token: None,
    };
    assert_eq!(
        anonymous
            .post("/login-codes", json!({"email": OWNER}))
            .status,
        202
    );
}

#[also_on_postgres]
#[test]
#[ignore = "needs Python's aiosmtpd"]
fn mail_goes_over_either_kind_of_tls_and_only_to_a_trusted_server() {
    let repo = Repo::bare("");
    let path = |name: &str| repo.dir.join(name).display().to_string();
    let [other, own] =
        ["other", "own"].map(|ca| path(&crate::tls::certify(&repo, ca, "127.0.0.1")));
    for (kind, scheme, query) in [
        ("smtps", "smtps", ""),
        ("starttls", "smtp", "?tls=required"),
    ] {
        let (mut mailbox, socket) =
            Mailbox::open(&[kind, &path("../cert.pem"), &path("../key.pem")]);
        let (mut server, url) = (Server::start(), format!("{scheme}://{socket}{query}"));
        for ca in [&other, &own] {
            server.variables = vec![("SSL_CERT_FILE", ca.clone())];
            mail_through(&mut server, &url);
            ask_for_mail(&server);
            assert!(server.logged("could not be mailed").contains("certificate"));
        }
        let code = mailbox.code_for(OWNER);
        repo.capy(&format!(
            "login --server {} --email {OWNER} --code {code}",
            server.url
        ))
        .ok();

        // CAPY_CA_FILE adds to the system's CAs, and takes none away.
        for (system, file) in [(&other, &own), (&own, &other)] {
            server.variables = vec![
                ("SSL_CERT_FILE", system.clone()),
                ("CAPY_CA_FILE", file.clone()),
            ];
            mail_through(&mut server, &url);
            ask_for_mail(&server);
            mailbox.code_for(OWNER);
        }
    }
}

/// A mail server for one connection. It offers `mechanisms`, and gives `refusal` to the command `refused`.
fn refusing(mechanisms: &'static str, refused: &'static str, refusal: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let commands = BufReader::new(stream.try_clone().unwrap()).lines();
        stream.write_all(b"220 ready\r\n").unwrap();
        for command in commands.map_while(Result::ok) {
            let reply = if command.starts_with(refused) {
                refusal.to_owned()
            } else if command.starts_with("EHLO") {
                format!("250-mail.test\r\n250 AUTH {mechanisms}")
            } else {
                "250 OK".to_owned()
            };
            let _ = write!(stream, "{reply}\r\n");
        }
    });
    socket.to_string()
}

#[test]
fn refusal_by_exchange_online_is_explained_without_its_words() {
    let login = "user:canary@";
    for (user, mechanisms, refused, refusal, explanation) in [
        (
            login,
            "LOGIN XOAUTH2",
            "AUTH",
            "550 5.7.30 Basic authentication is not supported for Client Submission. canary",
            "550 5.7.30: Exchange Online no longer takes a password",
        ),
        (
            login,
            "LOGIN XOAUTH2",
            "AUTH",
            "535 5.7.139 Authentication unsuccessful, basic authentication is disabled. [canary]",
            "535 5.7.139: Exchange Online has passwords for mail turned off",
        ),
        (
            login,
            "XOAUTH2",
            "AUTH",
            "504 canary",
            "neither PLAIN nor LOGIN",
        ),
        (
            "",
            "LOGIN XOAUTH2",
            "MAIL",
            "530 5.7.57 Client not authenticated to send mail. [canary]",
            "takes no mail without a login",
        ),
        (
            "",
            "LOGIN",
            "RCPT",
            "550 5.7.64 TenantAttribution; Relay Access Denied [canary]",
            "no connector in Exchange Online matches",
        ),
        (
            login,
            "PLAIN",
            "AUTH",
            "535 5.7.canary",
            "answered 535; check the user and the password",
        ),
    ] {
        let mut server = Server::start();
        let socket = refusing(mechanisms, refused, refusal);
        mail_through(&mut server, &format!("smtp://{user}{socket}"));
        ask_for_mail(&server);
        let line = server.logged("could not be mailed");
        assert!(line.contains(explanation), "{line}");
        assert!(!line.contains("canary"), "{line}");
    }
}

#[also_on_postgres]
#[test]
#[ignore = "waits for the timeout of 20 seconds"]
fn mail_server_that_says_nothing_is_given_up() {
    let (mut server, silent) = (Server::start(), TcpListener::bind(free_socket()).unwrap());
    mail_through(
        &mut server,
        &format!("smtp://{}", silent.local_addr().unwrap()),
    );
    ask_for_mail(&server);
    server.logged("did not answer in time");
}

#[also_on_postgres]
#[test]
#[ignore = "needs Python's aiosmtpd"]
fn code_comes_by_mail_only_to_those_who_have_business_here() {
    let mut server = Server::start();
    let (mut mailbox, socket) = Mailbox::open(&[]);
    mail_through(&mut server, &format!("smtp://{socket}"));
    let owner = Repo::bare("A=1\n");
    let login = |email: &str| format!("login --server {} --email {email}", server.url);
    let unknown = owner.capy(&login("nobody@example.com")).exits(3).stderr;
    assert_eq!(
        owner.capy(&login(OWNER)).exits(3).stderr,
        unknown.replace("nobody", "owner")
    );
    let code = mailbox.code_for(OWNER);
    owner.capy(&format!("{} --code {code}", login(OWNER))).ok();
    owner
        .capy(&format!(
            "init --server {} --phrase-file ../phrase",
            server.url
        ))
        .ok();
    owner.capy("sync").ok();

    let (invite, dana) = (owner.invite("dana", ""), owner.new_machine("dana"));
    dana.capy_with("redeem --email dana@example.com", &invite)
        .exits(3)
        .says("has mailed");
    dana.capy_with(
        &format!(
            "redeem --email dana@example.com --code {}",
            mailbox.code_for(&address("dana"))
        ),
        &invite,
    )
    .ok();
    assert_eq!(dana.get("A"), "1");
    assert!(!server.log.lock().unwrap().contains(&code));

    let anonymous = Api {
        url: server.url.clone(),
        token: None,
    };
    for email in [OWNER, "unknown@example.com"] {
        let statuses = [0; 6].map(|_| {
            anonymous
                .post("/login-codes", json!({"email": email}))
                .status
        });
        assert_eq!(statuses, [202, 202, 202, 202, 202, 429]);
    }
    assert_eq!(
        anonymous
            .post(
                "/login-codes",
                json!({"email": "a@example.com\r\nBcc: b@example.com"})
            )
            .status,
        400
    );
}

#[also_on_postgres]
#[test]
fn five_wrong_tries_end_a_code() {
    let (server, repo) = (Server::start(), Repo::bare(""));
    let login = |email: &str, code: &str| {
        repo.capy(&format!(
            "login --server {} --email {email} --code {code}",
            server.url
        ))
    };
    for (tries, exit) in [(4, 0), (5, 4)] {
        let code = server.login_code(OWNER);
        let unknown = login("unknown@example.com", "WRONG").exits(4).stderr;
        (0..tries).for_each(|_| assert_eq!(login(OWNER, "WRONG").exits(4).stderr, unknown));
        login(OWNER, &code).exits(exit);
    }
}

#[also_on_postgres]
#[test]
fn operator_chooses_who_may_create_an_org() {
    let mut server = Server::start();
    restart(
        &mut server,
        &["--org-creators", "@example.com,solo@example.org"],
    );
    for (email, exit) in [
        (OWNER, 0),
        ("solo@example.org", 0),
        ("other@example.org", 4),
        ("x@not-example.com", 4),
    ] {
        let repo = Repo::bare("");
        repo.login(&server.url, &server, email);
        repo.capy(&format!(
            "init --server {} --phrase-file ../phrase",
            server.url
        ))
        .exits(exit);
    }
}

#[also_on_postgres]
#[test]
fn mail_without_tls_is_refused_off_loopback() {
    let server = Server::start();
    let mut serve = server.command("serve");
    serve
        .args(["--listen", "127.0.0.1:0", "--mail-from", OWNER])
        .env("CAPY_SMTP_URL", "smtp://user:hunter2@mail.invalid");
    Run::of(&mut serve, b"")
        .exits(1)
        .says("loopback only")
        .hides("hunter2");
}

//! Logins in a browser that returns to loopback. Only on Linux can a test stand in for the desktop.

use std::net::{TcpListener, TcpStream};
use std::process::Command;

use url::Url;

use super::Provider;
use super::entra::{Entra, Fields, fields};
use crate::harness::browser::{Browser, ENTER, TAB};
use crate::harness::*;

const REDIRECT: &str = "--oidc-redirect-uri http://localhost/callback";

/// `login --sso` on a desktop whose browser does nothing, so that the test can follow the link.
fn on_desktop(repo: &Repo, server: &Server, flags: &str) -> Command {
    let folder = repo.dir.with_file_name("desktop");
    std::fs::create_dir_all(&folder).unwrap();
    let opener = folder.join("xdg-open");
    if !opener.exists() {
        std::os::unix::fs::symlink("/bin/true", &opener).unwrap();
    }
    let mut command = repo.capy_command(&format!("login --sso --server {} {flags}", server.url));
    command.env("DISPLAY", ":0").env("PATH", folder);
    command
}

fn link_of(login: &Running) -> Url {
    let line = login.says("Log in with your browser");
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

/// Starts a login, and shows the provider its link.
fn begin(entra: &Entra, repo: &Repo, server: &Server) -> (Running, Fields) {
    let login = Running::start(&mut on_desktop(repo, server, ""));
    let asked = fields(link_of(&login).query().unwrap());
    let mut tenant = entra.tenant();
    tenant.person = OWNER.into();
    tenant.asked = asked.clone();
    (login, asked)
}

/// Sends the browser back with `answer`.
fn come_back(asked: &Fields, answer: &str) -> Reply {
    let listener = Api {
        url: asked["redirect_uri"].clone(),
        token: None,
    };
    listener.get(&format!("?{answer}&state={}", asked["state"]))
}

#[also_on_postgres]
#[test]
fn browser_logs_in_with_pkce_and_stray_requests_do_not_disturb_it() {
    let entra = Entra::start();
    let server = Server::with(&entra.flags(&format!("{REDIRECT} --oidc-recheck 1h")));
    let (mut login, asked) = begin(&entra, &Repo::bare(""), &server);
    assert_eq!(asked["response_type"], "code");
    assert_eq!(asked["scope"], "openid email offline_access");
    // With this prompt, Entra ID turns away everyone who may not consent for themselves.
    assert_eq!(asked.get("prompt"), None);

    let port = Url::parse(&asked["redirect_uri"]).unwrap().port().unwrap();
    let _idle = TcpStream::connect(("127.0.0.1", port)).unwrap();
    let mut stray = asked.clone();
    stray.insert("state".into(), "guessed".into());
    assert_eq!(come_back(&stray, "code=planted").status, 404);
    assert_eq!(come_back(&stray, "error=access_denied").status, 404);

    assert!(
        come_back(&asked, "code=canary-code")
            .body
            .contains("You are logged in")
    );
    login.says(OWNER);
    assert!(login.ends().success());
    assert_eq!(server.sql("SELECT email FROM refresh_grants"), 1);
    assert!(!server.log.lock().unwrap().contains("canary"));
}

#[test]
fn code_or_token_of_another_login_is_refused_and_so_is_a_no() {
    let entra = Entra::start();
    let server = Server::with(&entra.flags(REDIRECT));
    let repo = Repo::bare("");
    for (field, status, why) in [
        ("code_challenge", 4, "AADSTS501481"),
        ("nonce", 5, "failed"),
    ] {
        let (mut login, asked) = begin(&entra, &repo, &server);
        entra.tenant().asked.insert(field.into(), "another".into());
        assert!(
            come_back(&asked, "code=canary-code")
                .body
                .contains("failed")
        );
        assert!(!login.says(why).contains("canary"));
        assert_eq!(login.ends().code(), Some(status));
    }
    server.logged("issued for another login");

    let (mut login, asked) = begin(&entra, &repo, &server);
    let page = come_back(
        &asked,
        "error=access_denied&error_description=%3Cb%3Eblocked%1B%5B2J",
    );
    assert!(!page.body.contains("blocked"));
    assert!(!login.says("access_denied: <b>blocked").contains('\u{1b}'));
    assert_eq!(login.ends().code(), Some(4));
    assert_eq!(server.sql("SELECT hash FROM sessions"), 0);
    assert!(!server.log.lock().unwrap().contains("canary"));
}

#[test]
fn device_flow_serves_where_there_is_no_browser_or_no_redirect() {
    let entra = Entra::start();
    entra.tenant().person = OWNER.into();
    let repo = Repo::bare("");
    let with_redirect = Server::with(&entra.flags(REDIRECT));
    let without = Server::with(&entra.flags(""));
    let mut without_opener = on_desktop(&repo, &with_redirect, "");
    without_opener.env("PATH", &repo.dir);
    let mut without_desktop = on_desktop(&repo, &with_redirect, "");
    without_desktop.env_remove("DISPLAY");
    for mut command in [
        on_desktop(&repo, &without, ""),
        on_desktop(&repo, &with_redirect, "--no-browser"),
        without_opener,
        without_desktop,
    ] {
        let mut login = Running::start(&mut command);
        login.says("confirm the code ABCD");
        assert!(login.ends().success());
    }
}

#[test]
fn redirect_must_be_on_loopback_and_its_port_free() {
    let entra = Entra::start();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let uri = format!("http://{}/callback", taken.local_addr().unwrap());
    let server = Server::with(&entra.flags(&format!("--oidc-redirect-uri {uri}")));
    let mut login = Running::start(&mut on_desktop(&Repo::bare(""), &server, ""));
    login.says(&format!("cannot wait for the browser at {uri}"));
    assert_eq!(login.ends().code(), Some(1));

    let flags = entra.flags("--oidc-redirect-uri https://capy.example.com/callback");
    server
        .run("serve", &flags)
        .exits(2)
        .says("http://127.0.0.1");
}

#[test]
#[ignore = "needs node, `npm ci` in tests/oidc, Chromium and chromedriver"]
fn person_logs_in_with_chromium_and_is_logged_out_once_the_provider_disables_them() {
    let provider =
        Provider::with("--oidc-redirect-uri http://127.0.0.1/callback --oidc-recheck 1s");
    let server = &provider.server;
    let owner = Repo::team(&server.url, server);
    let dana = owner.teammate(server, "dana", "");
    let mut login = Running::start(&mut on_desktop(&dana, server, ""));
    let link = link_of(&login);

    let browser = Browser::with_rules(&format!(
        "EXCLUDE 127.0.0.1, EXCLUDE {}",
        link.host_str().unwrap()
    ));
    let window = browser.phone(true);
    let shows = |words: &str| until(words, || window.text("body").contains(words).then_some(()));
    window.open(link.as_str());
    window.run("document.querySelector('[name=login]').focus()");
    window.press(&format!("dana@example.com{TAB}password{ENTER}"));
    shows("Authorize");
    window.run("document.querySelector('[type=submit]').focus()");
    window.press(ENTER);
    shows("You are logged in to Capy");
    assert!(login.ends().success());

    provider.outlasts_rechecks_until_disabled(&owner, &dana, "dana@example.com");
}

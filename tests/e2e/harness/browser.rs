//! Chromium at a phone's size, driven through WebDriver with nothing but a keyboard.

use std::fs;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Api, Daemon, Server, spawn, until};

const WIDTH: u64 = 360;
const HEIGHT: u64 = 740;

/// WebDriver's names for keys.
pub(crate) const TAB: &str = "\u{e004}";
pub(crate) const ENTER: &str = "\u{e007}";

/// More than the page has controls, with the stop that a browser makes outside the page.
const MOST_TABS: usize = 8;

pub(crate) struct Browser {
    /// The routes of its WebDriver session.
    session: Api,
    _driver: Daemon,
    _home: TempDir,
}

/// Chromium's sandbox does not start for root.
fn is_root() -> bool {
    let id = Command::new("id").arg("-u").output();
    id.is_ok_and(|id| id.stdout == b"0\n")
}

fn arguments(rules: &str) -> Vec<String> {
    // Nothing else resolves, so the browser can reach only what the test has started.
    let rules = format!("{rules}, MAP * ~NOTFOUND");

    let mut arguments = vec![format!("--host-resolver-rules={rules}")];
    let switches = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-first-run",
        "--no-proxy-server",
        // With a pipe in place of a port, the browser ends when its driver does.
        "--remote-debugging-pipe",
    ];
    arguments.extend(switches.map(str::to_owned));
    if is_root() {
        arguments.push("--no-sandbox".to_owned());
    }
    arguments
}

impl Browser {
    /// A browser that reaches only `server`, whose links name it `localhost`.
    pub(crate) fn start(server: &Server) -> Self {
        let url = url::Url::parse(&server.url).unwrap();
        let host = url.host_str().unwrap();
        let port = url.port().unwrap();
        Self::with_rules(&format!("MAP localhost:{port} {host}:{port}"))
    }

    /// `rules` are those of Chromium's `--host-resolver-rules`.
    pub(crate) fn with_rules(rules: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let mut command = Command::new("chromedriver");
        command.arg("--port=0").stdout(Stdio::piped());
        command.env("HOME", home.path()).env("TMPDIR", home.path());
        let mut driver = Daemon(spawn(&mut command));

        let mut output = BufReader::new(driver.0.stdout.take().unwrap());
        let mut lines = output.by_ref().lines().map(Result::unwrap);
        let started = lines.find(|line| line.contains("started successfully"));
        let started = started.expect("chromedriver did not start");
        let port = started.trim_end_matches('.').rsplit(' ').next().unwrap();
        std::thread::spawn(move || io::copy(&mut output, &mut io::sink()));

        let mut session = Api {
            url: format!("http://127.0.0.1:{port}/session"),
            token: None,
        };
        let wanted = json!({
            "goog:chromeOptions": {"args": arguments(rules)},
            "goog:loggingPrefs": {"browser": "ALL", "performance": "ALL"},
        });
        let reply = session.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        assert_eq!(reply.status, 200, "{}", reply.body);
        session.url += "/";
        session.url += reply.json()["value"]["sessionId"].as_str().unwrap();
        Self {
            session,
            _driver: driver,
            _home: home,
        }
    }

    #[track_caller]
    fn post(&self, route: &str, body: Value) -> Value {
        let reply = self.session.post(route, body);
        assert_eq!(reply.status, 200, "{route}: {}", reply.body);
        reply.json()["value"].take()
    }

    /// A new window, with an authenticator that no other window has.
    pub(crate) fn phone(&self, verifies_user: bool) -> Phone<'_> {
        let window = self.post("/window/new", json!({"type": "window"}))["handle"].take();
        self.post("/window", json!({"handle": window}));
        let authenticator = json!({
            "protocol": "ctap2",
            "transport": "internal",
            "hasResidentKey": true,
            "hasUserVerification": verifies_user,
            "isUserVerified": verifies_user,
        });
        let phone = Phone {
            browser: self,
            window,
            authenticator: self.post("/webauthn/authenticator", authenticator),
        };
        let screen =
            json!({"width": WIDTH, "height": HEIGHT, "deviceScaleFactor": 1, "mobile": true});
        phone.devtools("Emulation.setDeviceMetricsOverride", screen);
        phone
    }

    /// The entries of a log since it was last read.
    fn log(&self, kind: &str) -> Vec<Value> {
        serde_json::from_value(self.post("/se/log", json!({"type": kind}))).unwrap()
    }

    /// The URL of each request that a page has begun since the last call.
    pub(crate) fn requests(&self) -> Vec<String> {
        let mut urls = Vec::new();
        for entry in self.log("performance") {
            let entry: Value = serde_json::from_str(entry["message"].as_str().unwrap()).unwrap();
            let event = &entry["message"];
            if event["method"] == "Network.requestWillBeSent" {
                let url = event["params"]["request"]["url"].as_str().unwrap();
                urls.push(url.to_owned());
            }
        }
        urls
    }

    /// The violations of a content policy and the errors of scripts since the last call.
    pub(crate) fn complaints(&self) -> Vec<String> {
        let mut complaints = Vec::new();
        for entry in self.log("browser") {
            // The console also has a line for each refusal by the server, such as of a wrong code.
            if entry["level"] == "SEVERE" && entry["source"] != "network" {
                complaints.push(entry["message"].to_string());
            }
        }
        complaints
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // This waits for the browser to end, so that it writes nothing to a home that is gone.
        let agent = ureq::Agent::config_builder().proxy(None).build();
        let _ = agent.new_agent().delete(&self.session.url).call();
    }
}

/// One person's window and authenticator.
pub(crate) struct Phone<'a> {
    browser: &'a Browser,
    window: Value,
    authenticator: Value,
}

impl Phone<'_> {
    #[track_caller]
    fn post(&self, route: &str, body: Value) -> Value {
        self.browser.post("/window", json!({"handle": self.window}));
        self.browser.post(route, body)
    }

    #[track_caller]
    fn devtools(&self, command: &str, parameters: Value) -> Value {
        let body = json!({"cmd": command, "params": parameters});
        self.post("/goog/cdp/execute", body)
    }

    /// Runs the body of a function in the page, and awaits what it returns.
    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> Value {
        self.post("/execute/sync", json!({"script": script, "args": []}))
    }

    pub(crate) fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    /// The visible text of the first element that `selector` finds.
    #[track_caller]
    pub(crate) fn text(&self, selector: &str) -> String {
        let text = self.run(&format!(
            "return document.querySelector('{selector}').innerText"
        ));
        text.as_str().unwrap().to_owned()
    }

    /// Waits until the page shows `words`.
    #[track_caller]
    pub(crate) fn shows(&self, words: &str) {
        let mut last = String::new();
        until(words, || {
            let text = self.text("main");
            if text != last {
                // The output of a failed test then ends with what the page showed instead.
                println!("Waiting for {words:?} in {text:?}");
                last = text;
            }
            last.contains(words).then_some(())
        });
    }

    pub(crate) fn press(&self, keys: &str) {
        let mut actions = Vec::new();
        for key in keys.chars() {
            actions.push(json!({"type": "keyDown", "value": key}));
            actions.push(json!({"type": "keyUp", "value": key}));
        }
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": actions});
        self.post("/actions", json!({"actions": [keyboard]}));
    }

    pub(crate) fn focused(&self) -> Value {
        self.run("return document.activeElement.id")
    }

    /// Presses Tab until the control with this id has the focus.
    #[track_caller]
    pub(crate) fn tab_to(&self, id: &str) {
        for _ in 0..MOST_TABS {
            if self.focused() == id {
                return;
            }
            self.press(TAB);
        }
        panic!("the keyboard does not reach #{id}");
    }

    /// Has the authenticator sign without saying that it checked its user, whatever it is asked for.
    pub(crate) fn skip_verification(&self, skips: bool) {
        let bits = json!({"authenticatorId": self.authenticator, "isBadUV": skips});
        self.devtools("WebAuthn.setResponseOverrideBits", bits);
    }

    /// From now on the authenticator waits for a touch that never comes.
    pub(crate) fn withhold_touch(&self) {
        let presence = json!({"authenticatorId": self.authenticator, "enabled": false});
        self.devtools("WebAuthn.setAutomaticPresenceSimulation", presence);
    }

    /// Checks that the page is no wider than the phone. If `CAPY_TEST_SCREENSHOTS` names a folder,
    /// this also saves the whole page there, in light and in dark.
    #[track_caller]
    pub(crate) fn look(&self, state: &str) {
        let width = self.run("return document.documentElement.scrollWidth");
        assert_eq!(width, WIDTH, "{state}");

        let Some(folder) = std::env::var_os("CAPY_TEST_SCREENSHOTS").map(PathBuf::from) else {
            return;
        };
        fs::create_dir_all(&folder).unwrap();
        let height = self.run("return document.documentElement.scrollHeight");
        let clip = json!({"x": 0, "y": 0, "width": WIDTH, "height": height, "scale": 1});
        for scheme in ["dark", "light"] {
            let feature = json!({"name": "prefers-color-scheme", "value": scheme});
            self.devtools("Emulation.setEmulatedMedia", json!({"features": [feature]}));
            let whole_page = json!({"clip": clip, "captureBeyondViewport": true});
            let shot = self.devtools("Page.captureScreenshot", whole_page);
            let png = STANDARD.decode(shot["data"].as_str().unwrap()).unwrap();
            fs::write(folder.join(format!("{state}.{scheme}.png")), png).unwrap();
        }
    }
}

//! Commands that wait for an approval, and the page on which a person gives it.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{ChildStderr, Command, Stdio};

use serde_json::{Value, json};

use super::{Api, Daemon, OWNER, Passkey, Reply, Repo, Run, address, spawn};

/// The words that a command prints before its link and its code.
pub(crate) const ASKS: &str = "open this link on ";

/// The routes that the page of one request calls.
#[derive(Clone)]
pub(crate) struct Page {
    pub(crate) api: Api,
    /// The origin in the link, which an authenticator signs.
    pub(crate) origin: String,
    pub(crate) path: String,
}

impl Page {
    /// The link names `localhost`, so the requests go to `server_url` in its place.
    pub(crate) fn new(server_url: &str, link: &str) -> Self {
        let link = url::Url::parse(link.trim()).unwrap();
        let api = Api {
            url: server_url.to_owned(),
            token: None,
        };
        Self {
            api,
            origin: link.origin().ascii_serialization(),
            path: link.path().to_owned(),
        }
    }

    fn post(&self, route: &str, body: Value) -> Reply {
        self.api.post(&format!("{}/{route}", self.path), body)
    }

    /// What the page shows.
    pub(crate) fn request(&self) -> Value {
        self.api.get(&format!("{}/request", self.path)).json()
    }

    /// Types `code`, and has `passkey` make itself or approve, whichever the server asks for. It
    /// gives the first refusal, or else the last reply.
    pub(crate) fn try_with(&self, passkey: &Passkey, code: &str) -> Reply {
        let challenge = self.post("challenge", json!({"code": code, "email": passkey.email}));
        if challenge.status != 200 {
            return challenge;
        }
        let options = &challenge.json()["webauthn"]["publicKey"];
        let webauthn = if options.get("user").is_some() {
            passkey.create(options, &self.origin)
        } else {
            passkey.get(options, &self.origin)
        };
        self.post("answer", json!({"webauthn": webauthn}))
    }

    /// Like [`Page::try_with`], which must succeed. For a new passkey that still needs an approval,
    /// it gives the code that its approver types.
    #[track_caller]
    pub(crate) fn answer_with(&self, passkey: &Passkey, code: &str) -> Option<String> {
        let reply = self.try_with(passkey, code);
        assert_eq!(reply.status, 200, "{}", reply.body);
        reply.json()["code"].as_str().map(str::to_owned)
    }

    #[track_caller]
    pub(crate) fn deny(&self) {
        assert_eq!(self.post("denial", json!({})).status, 204);
    }
}

/// A command that has printed a link and a code.
pub(crate) struct Asking {
    pub(crate) page: Page,
    pub(crate) link: String,
    pub(crate) code: String,
    child: Daemon,
    stderr: BufReader<ChildStderr>,
    said: String,
}

impl Asking {
    /// Runs `command` until it asks. If it ends first, this gives what it did.
    pub(crate) fn start(server_url: &str, command: &mut Command, input: &str) -> Result<Self, Run> {
        command.stdin(Stdio::piped());
        command.stdout(Stdio::piped());
        command.stderr(Stdio::piped());
        let mut child = Daemon(spawn(command));
        // A command may end without reading its input.
        let _ = child.0.stdin.take().unwrap().write_all(input.as_bytes());

        let mut stderr = BufReader::new(child.0.stderr.take().unwrap());
        let mut said = String::new();
        while !said.contains(ASKS) {
            if stderr.read_line(&mut said).unwrap() == 0 {
                return Err(outcome(child, said));
            }
        }
        let mut next_line = || {
            let start = said.len();
            stderr.read_line(&mut said).unwrap();
            said[start..].trim().to_owned()
        };
        let link = next_line();
        let code = next_line();
        Ok(Self {
            page: Page::new(server_url, &link),
            link,
            code,
            child,
            stderr,
            said,
        })
    }

    /// Approves with each passkey in turn, and waits for the command.
    #[track_caller]
    pub(crate) fn approved_by(self, passkeys: &[&Passkey]) -> Run {
        for passkey in passkeys {
            self.page.answer_with(passkey, &self.code);
        }
        self.ends()
    }

    /// Waits for the command, and checks that it does not ask a second time.
    #[track_caller]
    pub(crate) fn ends(mut self) -> Run {
        while self.stderr.read_line(&mut self.said).unwrap() > 0 {
            let requests = self.said.matches(ASKS).count();
            assert_eq!(requests, 1, "it asked again:\n{}", self.said);
        }
        outcome(self.child, self.said)
    }
}

fn outcome(mut child: Daemon, stderr: String) -> Run {
    let mut stdout = String::new();
    let mut pipe = child.0.stdout.take().unwrap();
    pipe.read_to_string(&mut stdout).unwrap();
    Run {
        status: child.0.wait().unwrap(),
        stdout,
        stderr,
    }
}

impl Repo {
    /// The phrase that `init` or the last `hand_over` wrote.
    pub(crate) fn phrase(&self) -> String {
        self.read("../phrase")
    }

    /// Runs a command with `--yes` and `input`, until it asks for an approval.
    #[track_caller]
    pub(crate) fn asks_with(&self, arguments: &str, input: &str) -> Asking {
        let mut command = self.capy_command(&format!("--yes {arguments}"));
        match Asking::start(&self.setting("server"), &mut command, input) {
            Ok(asking) => asking,
            Err(run) => panic!("`{arguments}` asked nobody:\n{}{}", run.stdout, run.stderr),
        }
    }

    #[track_caller]
    pub(crate) fn asks(&self, arguments: &str) -> Asking {
        self.asks_with(arguments, "")
    }

    /// Runs a command that takes exactly one approval, which `passkey` gives.
    #[track_caller]
    pub(crate) fn approved(&self, passkey: &Passkey, arguments: &str) -> Run {
        self.asks(arguments).approved_by(&[passkey])
    }

    #[track_caller]
    pub(crate) fn approved_get(&self, passkey: &Passkey, name: &str) -> String {
        let run = self.approved(passkey, &format!("get {name} --env production"));
        run.ok().stdout.trim_end().to_owned()
    }

    #[track_caller]
    pub(crate) fn approved_set(&self, passkey: &Passkey, name: &str, value: &str) {
        let asking = self.asks_with(&format!("set {name} --env production"), value);
        asking.approved_by(&[passkey]).ok();
    }

    /// Guards production as the owner, deletes its working copy, and gives their first passkey.
    #[track_caller]
    pub(crate) fn guard(&self, flags: &str) -> Passkey {
        let passkey = Passkey::new(OWNER);
        let asking = self.asks_with(&format!("env guard production {flags}"), &self.phrase());
        asking.approved_by(&[&passkey]).ok();
        if self.dir.join(".env.production").exists() {
            self.remove(".env.production");
        }
        passkey
    }

    /// Adds a passkey for `name`, whose machine this is, with the approval of each of `approvers`.
    #[track_caller]
    pub(crate) fn add_passkey(&self, name: &str, approvers: &[&Passkey]) -> Passkey {
        let passkey = Passkey::new(&address(name));
        let mut asking = self.asks("device passkey add");
        asking.code = asking.page.answer_with(&passkey, &asking.code).unwrap();
        asking.approved_by(approvers).ok();
        passkey
    }

    /// Adds a passkey for `name`, whose machine this is, with the phrase.
    #[track_caller]
    pub(crate) fn add_passkey_by_phrase(&self, name: &str) -> Passkey {
        let passkey = Passkey::new(&address(name));
        let asking = self.asks_with("device passkey add --phrase", &self.phrase());
        asking.approved_by(&[&passkey]).ok();
        passkey
    }
}

//! `recover`: from the phrase back to a working key, a new server, or the bare values.

use std::io::IsTerminal;

use capy_core::dotenv::quote;
use capy_core::text::read_file;
use capy_core::wire::{NewOrg, Reason};
use capy_core::workspace::{LOCK_FILE, Lock, MAX_LOCK_BYTES};
use capy_core::{Keyring, Phrase, VerifiedRevision};
use clap::Args;
use zeroize::Zeroizing;

use crate::context::Context;
use crate::engine::sync::{self, Intent, Request, Scope};
use crate::error::{Error, ErrorKind, Result};
use crate::keys::{UnlockedOrg, check_server};
use crate::server_url::ServerUrl;
use crate::ui::options::{Credentials, examples};
use crate::ui::{login, phrase, questions, shell};
use crate::workspace::{Checkout, LockFile, WorkspaceLock, locate, no_such_env};

pub(crate) const EXAMPLES: &str = examples!["cargo capy recover --print --env production"];

#[derive(Args)]
pub(crate) struct Opts {
    /// Seed this server, or `local`, from capy.lock, and point the project there
    #[arg(long, value_name = "URL")]
    server: Option<String>,
    /// Print one environment's values from capy.lock, with no server, and change nothing
    #[arg(long, conflicts_with = "server")]
    print: bool,
    #[command(flatten)]
    credentials: Credentials,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    if opts.print {
        return print(cx);
    }
    let checkout = Checkout::open(cx)?;
    let _lock = WorkspaceLock::acquire(&checkout.cx, checkout.workspace_dir());
    let (home, org, lock) = (cx.home()?, &checkout.settings.org, checkout.settled_lock()?.lock);
    let address: ServerUrl = match &opts.server {
        Some(server) => server.parse()?,
        None => check_server(home, org, &checkout.address).map(|()| checkout.address.clone())?,
    };
    let manifest =
        (address != checkout.address).then(|| checkout.stage_server(&address)).transpose()?;
    let keyring = Keyring::full(org.clone(), phrase::read()?.master_key());

    let offline = "if it is gone for good, `--server URL` or `--server local` seeds a new one from capy.lock, and `--print` shows the values";
    let client =
        login::connect(home, &address, &opts.credentials).map_err(|failure| {
            match failure.kind {
                ErrorKind::Unreachable => Error { help: offline.into(), ..failure },
                _ => failure,
            }
        })?;
    let access = UnlockedOrg { client, org: org.clone(), keyring };
    if !access.client.account()?.orgs.iter().any(|membership| membership.org == *org) {
        create_org(&access, &lock)?;
    }
    let key = access.enrol(home, None).map_err(|failure| {
        if failure.reason == Some(Reason::StaleKey) { wrong_phrase("the org's") } else { failure }
    })?;
    access.save(home, &key)?;
    manifest.map(|manifest| manifest.commit()).transpose()?;
    shell::status("Recovered", format_args!("org {org} on the server {address}"));

    // Only where the server has nothing of a project. Any other loss is for the user to accept.
    let mut lost = Vec::new();
    for project in Checkout::open(cx)?.all() {
        let has_values = !project.settled_lock()?.lock.sections.is_empty();
        if has_values && access.client.heads(org, &project.settings.project)?.is_empty() {
            lost.push(project);
        }
    }
    let mut request = Request::new(Scope::Headers, Intent::Pull, cx.yes, questions::ask);
    request.options.accept_rollback = true;
    sync::run_in_each(&lost, &mut Some(access).into(), &request)?;
    shell::note("run `cargo capy sync` to get .env up to date");
    Ok(())
}

fn wrong_phrase(whose: &str) -> Error {
    Error::denied(
        format!("this is a valid phrase, but not {whose}"),
        "a server takes the newest phrase, and a capy.lock the one from when it was last synced; after seeding with a retired phrase, run `rotate-seed`",
    )
}

/// Makes the org anew, once the phrase is known to open all that is to go into it.
fn create_org(access: &UnlockedOrg, lock: &Lock) -> Result<()> {
    if lock.sections.is_empty() {
        return Err(Error::failed(
            "this server does not know you in this org, and there is no capy.lock to seed it from",
            "restore capy.lock from git",
        ));
    }
    lock.sections.values().try_for_each(|section| open(&access.keyring, section).map(drop))?;
    access
        .client
        .create_org(&NewOrg { id: access.org.clone(), key_check: access.keyring.key_check() })
        .map_err(|failure| {
            match failure.reason {
        Some(Reason::OrgExists) => Error::denied(
            "this server has the org, but the address that you are logged in with is not a member",
            "pass a member's address with --email; the phrase alone makes nobody a member",
        ),
        _ => failure,
    }
        })
}

fn open(keyring: &Keyring, section: &capy_core::workspace::Section) -> Result<VerifiedRevision> {
    let revision = section.revision();
    let keys = keyring
        .env_keys(&revision.project_id, revision.generation)
        .filter(|keys| keys.made(revision));
    LockFile::verify(
        section,
        &keys.ok_or_else(|| wrong_phrase("the one that capy.lock was made with"))?,
    )
}

/// Prints one environment as a `.env` file. It needs nothing but the phrase and the lock.
fn print(cx: &Context) -> Result<()> {
    let dir = Checkout::open(cx).map(|checkout| checkout.dir().to_owned());
    let dir = dir.or_else(|_| locate(cx).map(|location| location.root.dir().to_owned()));
    let path = dir.unwrap_or_default().join(LOCK_FILE);
    let read = || read_file(&path, MAX_LOCK_BYTES)?.map(|bytes| Lock::parse(&bytes)).transpose();
    let lock = read().map_err(|error| error.in_file(LOCK_FILE))?;
    let lock = lock.ok_or_else(|| {
        Error::failed("there is no capy.lock here", "run this in the folder that holds it")
    })?;
    let (org, env, sections) = (lock.org.clone(), cx.env_or_dev(), lock.into_live_sections());
    let section = sections
        .get(&env)
        .ok_or_else(|| no_such_env(&env, sections.keys(), "capy.lock names those that it has"))?;
    let verified = open(&Keyring::full(org, Phrase::master_key(&phrase::read()?)), section)?;
    for (name, value) in verified.variables().values() {
        let text = quote(value).unwrap_or_else(|| {
            shell::warn(format_args!(
                "{name} has no safe spelling in a .env file, and is printed as a JSON string"
            ));
            Zeroizing::new(serde_json::Value::from(value.expose()).to_string())
        });
        let line = Zeroizing::new([name.as_str(), "=", &text].concat());
        if std::io::stdout().is_terminal() {
            shell::line(&*line)?
        } else {
            shell::secret_line(&line)?
        }
    }
    Ok(())
}

//! `recover`: from the phrase back to a working key, a new server, or the bare values.

use std::io::IsTerminal;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use capy_core::dotenv::quote;
use capy_core::text::read_file;
use capy_core::workspace::{LOCKFILE, Lockfile, MAX_LOCKFILE_BYTES};
use capy_core::{FileValue, Name};
use clap::Args;
use zeroize::Zeroizing;

use crate::api::Client;
use crate::context::Context;
use crate::deploy_code::AsMember;
use crate::engine::recovery;
use crate::engine::recovery::Phrases;
use crate::engine::rotation;
use crate::engine::sync::{self, Intent, Request, Scope};
use crate::error::{Error, ErrorKind, Result};
use crate::formats;
use crate::home::Home;
use crate::keys::{UnlockedOrg, check_server};
use crate::server_url::ServerUrl;
use crate::ui::options::{Credentials, checked, examples};
use crate::ui::rotation::TerminalDialog;
use crate::ui::{login, phrase, questions, shell};
use crate::workspace::{Project, WritePermit, locate, no_such_env};

pub(crate) const EXAMPLES: &str = examples!["cargo capy recover --print --env production"];

#[derive(Args)]
pub(crate) struct Opts {
    /// Seed this server, or `local`, from capy.lock, and point the project there
    #[arg(long, value_name = "URL")]
    server: Option<String>,
    /// Print one environment's values from capy.lock, with no server, and change nothing
    #[arg(long, conflicts_with = "server")]
    print: bool,
    /// In a conflict over NAME, keep capy.lock's side
    #[arg(long, value_name = "NAME", value_parser = checked::<Name>, conflicts_with = "print")]
    ours: Vec<Name>,
    /// In a conflict over NAME, take the server's side
    #[arg(long, value_name = "NAME", value_parser = checked::<Name>, conflicts_with = "print")]
    theirs: Vec<Name>,
    #[command(flatten)]
    credentials: Credentials,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    if opts.print {
        print(cx)
    } else {
        recover(cx, opts)
    }
}

fn recover(cx: &Context, opts: &Opts) -> Result<()> {
    let project = Project::open(cx)?;
    let permit = project.permit_writes(AsMember::to_manage_org())?;
    let home = cx.home()?;
    let org = &project.settings.org;
    let lockfile = project.settled_lockfile()?.lockfile;
    let address: ServerUrl = match &opts.server {
        Some(server) => server.parse()?,
        None => {
            check_server(home, org, &project.address)?;
            project.address.clone()
        }
    };
    let manifest = if opts.server.is_some() && address != project.named_address {
        Some(project.stage_server(&permit, &address)?)
    } else {
        None
    };
    let mut phrases = Phrases::new(cx, &lockfile, phrase::read()?);

    let client = connect(home, &address, &opts.credentials)?;
    let memberships = client.account()?.orgs;
    if !memberships.iter().any(|membership| membership.org == *org) {
        phrases.create_org(&client, &lockfile)?;
    }
    let mut access = phrases.enrol(cx, client)?;
    if let Some(manifest) = manifest {
        manifest.commit()?;
    }

    recovery::show_phrase(cx, &access, &phrases.holder(&access.keyring))?;
    if !phrases.is_newest(&access.keyring) {
        let dialog = TerminalDialog::new(&project, None);
        rotation::repeat_lost_rotation(&permit, &project, &mut access, phrases.newest(), &dialog)?;
    } else if phrases.may_be_out_of_order(&access.client, &lockfile)? && !cx.yes {
        return Err(Error::needs_decision(
            "capy.lock is not under the first of these phrases, but one that the server has never had, so no value was restored",
            "if that one is the newest, give it first; if it is the older, pass --yes",
        ));
    }
    access.keyring = phrases.keyring();
    shell::status(
        "Recovered",
        format_args!("org {org} on the server {address}"),
    );
    let fix =
        "run this again with the newer phrase and then this one, or run `cargo capy rotate-seed`";
    phrases.warn_if_retired(cx, &access.keyring.key_check(), fix);
    home.revive_phrase(org, access.keyring.key_check())?;

    restore_values(&permit, cx, access, &phrases, opts)?;
    shell::note("run `cargo capy sync` to get .env up to date");
    Ok(())
}

/// Logs in. If the server does not answer, the error says how to recover without it.
fn connect(home: &Home, address: &ServerUrl, credentials: &Credentials) -> Result<Client> {
    login::connect(home, address, credentials).map_err(|mut failure| {
        if failure.kind == ErrorKind::Unreachable {
            failure.help = "if it is gone for good, `--server URL` or `--server local` seeds a new one from capy.lock, and `--print` shows the values".into();
        }
        failure
    })
}

/// Pushes the values of the workspace's lockfiles back to the server.
///
/// With one phrase, it does so only where the server has nothing of a project, because any other
/// loss is for the user to accept. Further phrases are not saved, so what they open goes back now.
fn restore_values(
    permit: &WritePermit,
    cx: &Context,
    access: UnlockedOrg,
    phrases: &Phrases,
    opts: &Opts,
) -> Result<()> {
    let mut lost = Vec::new();
    // The workspace is read again, since `Cargo.toml` may name another server by now.
    for project in Project::open(cx)?.all() {
        if project.settled_lockfile()?.lockfile.sections.is_empty() {
            continue;
        }
        let id = &project.settings.project;
        if phrases.are_several() || access.client.heads(&access.org, id)?.is_empty() {
            recovery::restore_guards(&project, &access, &phrases.holder(&access.keyring))?;
            lost.push(project);
        }
    }
    let mut request = Request::new(Scope::Headers, Intent::Pull, cx.yes, questions::ask);
    request.options.accept_rollback = true;
    request.options.ours = opts.ours.clone();
    request.options.theirs = opts.theirs.clone();
    sync::run_in_each(permit, &lost, &mut Some(access).into(), &request)
}

/// Prints one environment as a `.env` file. It needs nothing but the phrase and the lockfile.
fn print(cx: &Context) -> Result<()> {
    let lockfile = nearest_lockfile(cx)?;
    let env = cx.env_or_dev();
    let sections = lockfile.clone().into_live_sections();
    let section = sections
        .get(&env)
        .ok_or_else(|| no_such_env(&env, sections.keys(), "capy.lock names those that it has"))?;
    let phrases = Phrases::new(cx, &lockfile, phrase::read()?);
    let verified = phrases.open(section)?;
    phrases.warn_if_retired(
        cx,
        &verified.revision().key_check,
        "this capy.lock is from before it",
    );
    let is_recorded = |home: &Home| {
        home.seen_guards(&lockfile.org)
            .is_ok_and(|seen| seen.contains_key(&verified.revision().env_id))
    };
    if !verified.revision().guarded && cx.home.as_ref().is_some_and(is_recorded) {
        shell::warn(format_args!(
            "this machine has seen {env} guarded, and this capy.lock has it under the key that every member has; it is from before or after the guard, or was forged"
        ));
    }
    if let Some(warning) = formats::warning_of_sourcing(verified.variables().values()) {
        shell::warn(warning);
    }
    for (name, value) in verified.variables().values() {
        if let Some(file) = value.as_file() {
            print_file(name, file)?;
            continue;
        }
        let text = quote(value).unwrap_or_else(|| {
            shell::warn(format_args!(
                "{name} has no safe spelling in a .env file, and is printed as a JSON string"
            ));
            Zeroizing::new(serde_json::Value::from(value.text()).to_string())
        });
        let line = Zeroizing::new([name.as_str(), "=", &text].concat());
        // A value must not steer a terminal, but a file or a pipe needs it exactly as it is.
        if std::io::stdout().is_terminal() {
            shell::line(&*line)?
        } else {
            shell::secret_line(&line)?
        }
    }
    Ok(())
}

/// Prints a comment, since a program that loaded the base64 as the value would take it for a path.
fn print_file(name: &Name, file: &FileValue) -> Result<()> {
    shell::warn(format_args!(
        "{name} is a file, and is printed as a comment that ends in its base64"
    ));
    let base64 = Zeroizing::new(BASE64_STANDARD.encode(file.expose_bytes()));
    let parts = ["#", name.as_str(), &file.summary(), &base64];
    shell::secret_line(&Zeroizing::new(parts.join(" ")))
}

/// Reads the project's lockfile, or else the workspace's, or else the one in the current folder.
fn nearest_lockfile(cx: &Context) -> Result<Lockfile> {
    let dir = if let Ok(project) = Project::open(cx) {
        project.dir().to_owned()
    } else if let Ok(location) = locate(cx) {
        location.root.dir().to_owned()
    } else {
        PathBuf::new()
    };
    let read = read_file(&dir.join(LOCKFILE), MAX_LOCKFILE_BYTES);
    let Some(bytes) = read.map_err(|error| error.in_file(LOCKFILE))? else {
        return Err(Error::failed(
            "there is no capy.lock here",
            "run this in the folder that holds it",
        ));
    };
    Ok(Lockfile::parse(&bytes).map_err(|error| error.in_file(LOCKFILE))?)
}

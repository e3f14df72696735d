//! `login`, `logout` and `whoami`.

use capy_core::wire::{Credential, Device, Role};
use capy_core::{Email, OrgId, UserId};
use serde::Serialize;

use crate::access::check_server;
use crate::address::Address;
use crate::checkout::{Checkout, locate};
use crate::cli::{Format, Global, LoginOpts, ServerChoice};
use crate::client::{Client, Connection};
use crate::failure::{Exit, Result};
use crate::home::Home;
use crate::{prompt, shell};

const MAX_CODE_BYTES: usize = 1 << 10;

/// The project around here, if there is one. These commands also work outside any.
fn project(global: &Global) -> Result<Option<Checkout>> {
    let in_cargo_project = || {
        std::env::current_dir()
            .is_ok_and(|dir| dir.ancestors().any(|dir| dir.join("Cargo.toml").exists()))
    };
    if global.manifest_path.is_none() && !in_cargo_project() {
        return Ok(None);
    }
    Checkout::at(locate(global)?)
}

/// The flag, or else the project's server, or else the only one that this machine is logged in to.
fn choose_server(global: &Global, home: &Home, choice: &ServerChoice) -> Result<Address> {
    if let Some(server) = &choice.server {
        return server.parse();
    }
    if let Some(checkout) = project(global)? {
        check_server(home, &checkout.settings.org, &checkout.address)?;
        return Ok(checkout.address);
    }
    let mut servers = home.servers()?;
    if servers.len() > 1 {
        servers.retain(|server| *server != Address::Local);
    }
    match &servers[..] {
        [] => Err(Exit::Denied.because(
            "you are not logged in to any server",
            "run `cargo capy login --server URL --email EMAIL`",
        )),
        [server] => Ok(server.clone()),
        _ => Err(Exit::Usage
            .because("you are logged in to several servers", "choose one with --server")
            .listing(servers.iter().map(Address::to_string).collect())),
    }
}

pub(super) fn login(global: &Global, opts: LoginOpts) -> Result<()> {
    let home = Home::locate()?;
    let checkout = project(global).ok().flatten();
    if opts.server.server.is_none()
        && checkout.as_ref().is_none_or(|checkout| checkout.address == Address::Local)
    {
        return Err(Exit::Usage.because(
            "no server is named here, and local mode needs no login",
            "pass --server URL",
        ));
    }
    let address = choose_server(global, &home, &opts.server)?;
    if address != Address::Local {
        let email = opts.email.map_or_else(|| ask_email(&home, &address), Ok)?;
        let code = match opts.code {
            Some(code) => code,
            None => std::mem::take(&mut *prompt::secret("Login code (hidden):", MAX_CODE_BYTES)?),
        };
        if code.trim().is_empty() {
            let help = format!(
                "the server's operator gets one with `capy-server login-code --data DIR {email}`; pass it with --code"
            );
            return Err(Exit::NeedsDecision.because("logging in takes a one-time code", help));
        }
        Connection::open(&home, &address)?.log_in(&email, Credential::new(code))?;
        shell::status("Logged in", format_args!("to {address} as {email}"));
    }

    // Only a server that the user typed gets here with the project tied to another.
    if let Some(org) = checkout
        .filter(|checkout| checkout.address == address)
        .map(|checkout| checkout.settings.org)
        && check_server(&home, &org, &address).is_err()
    {
        home.tie(&org, &address)?;
        shell::status("Moved", format_args!("org {org} to {address}"));
    }
    Ok(())
}

fn ask_email(home: &Home, address: &Address) -> Result<Email> {
    if let Ok(Some(session)) = home.session(address) {
        return Ok(session.email);
    }
    if !prompt::is_possible() {
        return Err(Exit::Usage.because("logging in takes an address", "pass --email EMAIL"));
    }
    Ok(prompt::line("Email:")?.parse()?)
}

pub(super) fn logout(global: &Global, choice: &ServerChoice) -> Result<()> {
    let home = Home::locate()?;
    if choice.server.is_none() && home.servers()?.is_empty() {
        shell::note("you are not logged in to any server");
        return Ok(());
    }
    let address = choose_server(global, &home, choice)?;
    if address == Address::Local {
        shell::note("local mode has no login to end");
        return Ok(());
    }
    if home.session(&address)?.is_none() {
        shell::note(format_args!("you are not logged in to {address}"));
        return Ok(());
    }
    let ended = Client::connect(&home, &address)?.log_out();
    home.forget_session(&address)?;
    if ended.is_err() {
        shell::warn(
            "the session is gone from this machine, but stays valid on the server until it expires",
        );
    }
    ended?;
    shell::status("Logged out", format_args!("of {address}"));
    Ok(())
}

#[derive(Serialize)]
struct Identity<'a> {
    email: &'a Email,
    user: &'a UserId,
    server: Option<&'a str>,
    session_expires: String,
    orgs: Vec<OrgReport>,
}

#[derive(Serialize)]
struct OrgReport {
    org: OrgId,
    role: Role,
    /// This machine's name there, if it holds a live key.
    device: Option<String>,
}

pub(super) fn whoami(global: &Global, choice: &ServerChoice, format: &Format) -> Result<()> {
    let home = Home::locate()?;
    let address = choose_server(global, &home, choice)?;
    let client = Client::connect(&home, &address)?;
    let account = client.account()?;
    let mut orgs = Vec::new();
    for membership in account.orgs {
        let device = match home.key_file(&membership.org, &account.user)? {
            Some(key) => {
                client.devices(&membership.org)?.into_iter().find(|device| device.id == key.device)
            }
            None => None,
        };
        orgs.push(OrgReport {
            org: membership.org,
            role: membership.role,
            device: device.map(|Device { name, .. }| name),
        });
    }
    if format.json {
        let session_expires = shell::time(account.session_expires);
        return shell::json(&Identity {
            email: &account.email,
            user: &account.user,
            server: address.url(),
            session_expires,
            orgs,
        });
    }
    match address.url() {
        Some(url) => shell::line(format_args!("{} on {url}", account.email))?,
        None => shell::line(format_args!("{} in local mode", account.email))?,
    }
    shell::table(orgs.into_iter().map(|OrgReport { org, role, device }| {
        let key = device.map_or("no key on this machine".into(), |name| format!("device {name}"));
        [format!("  org {org}"), role.as_str().into(), key]
    }))
}

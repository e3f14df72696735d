//! `login`, `logout` and `whoami`.

use capy_core::wire::{Device, Grant};
use capy_core::{Email, OrgId, UserId};
use serde::Serialize;

use crate::access::check_server;
use crate::address::Address;
use crate::checkout::nearby;
use crate::cli::{Format, Global, LoginOpts, ServerChoice};
use crate::client::Client;
use crate::failure::{Exit, Result};
use crate::home::{Home, Slot};
use crate::{login, shell};

/// The flag, or else the project's server, or else the only one that this machine is logged in to.
fn choose_server(global: &Global, home: &Home, choice: &ServerChoice) -> Result<Address> {
    if let Some(server) = &choice.server {
        return server.parse();
    }
    if let Some(checkout) = nearby(global)? {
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
    let checkout = nearby(global).ok().flatten();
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
        login::log_in(&home, &address, &opts.credentials)?;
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

pub(super) fn logout(global: &Global, choice: &ServerChoice, everywhere: bool) -> Result<()> {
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
    if home.session(&address)?.is_none() && !everywhere {
        shell::note(format_args!("you are not logged in to {address}"));
        return Ok(());
    }
    let ended = Client::connect(&home, &address)?.log_out(everywhere);
    if everywhere && ended.is_err() {
        return ended;
    }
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
    #[serde(flatten)]
    grant: Grant,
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
        let device = match home.key_file(&membership.org, &account.user, Slot::Current)? {
            Some(key) => {
                client.devices(&membership.org)?.into_iter().find(|device| device.id == key.device)
            }
            None => None,
        };
        orgs.push(OrgReport {
            org: membership.org,
            grant: membership.grant,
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
    shell::table(orgs.into_iter().map(|OrgReport { org, grant, device }| {
        let key = device.map_or("no key on this machine".into(), |name| format!("device {name}"));
        [format!("  org {org}"), super::members::describe(&grant, |id| id.env.to_string()), key]
    }))
}

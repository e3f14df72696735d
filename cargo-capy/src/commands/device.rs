//! `device add`, `device list` and `device revoke`.

use std::time::Duration;

use capy_core::{Email, RecordId};
use clap::Subcommand;
use serde::Serialize;

use crate::context::Context;
use crate::engine::{deploy_codes, invites};
use crate::error::{Error, Result};
use crate::home::Slot;
use crate::keys::{self, UnlockedOrg};
use crate::text;
use crate::ui::options::{Format, examples};
use crate::ui::{codes, shell};
use crate::workspace::Checkout;

pub(crate) const EXAMPLES: &str = examples!["cargo capy device revoke 1a2b3c4d"];

#[derive(Subcommand)]
pub(crate) enum DeviceCommand {
    /// Print a code for `cargo capy redeem` on another machine of yours
    Add,
    /// List your machines, or as an admin everyone's
    List(Format),
    /// Cut one machine off, with its sessions and pending invites
    Revoke {
        /// Its id, or the start of it
        id: String,
    },
}

const CODE_LASTS: Duration = Duration::from_secs(60 * 60);

pub(crate) fn run(cx: &Context, command: DeviceCommand) -> Result<()> {
    let checkout = Checkout::open(cx)?;
    match command {
        DeviceCommand::Add => add(&checkout),
        DeviceCommand::List(format) => list(&checkout, &format),
        DeviceCommand::Revoke { id } => revoke(&checkout, &id),
    }
}

fn add(checkout: &Checkout) -> Result<()> {
    invites::require_server(checkout)?;
    let access = UnlockedOrg::unlock(checkout)?;
    let code =
        invites::issue(&access, &access.client.session().email, &access.grant()?, CODE_LASTS)?;
    codes::print(&code)?;
    codes::explain(CODE_LASTS);
    Ok(())
}

fn list(checkout: &Checkout, format: &Format) -> Result<()> {
    #[derive(Serialize)]
    struct Listed {
        id: RecordId,
        email: Email,
        name: String,
        added: String,
        current: bool,
        /// Whether a rotation has left keys that it has yet to take. Only an admin is told.
        behind: bool,
    }
    let (client, org) = (keys::connect(checkout)?, &checkout.settings.org);
    let own = checkout
        .cx
        .home()?
        .wrapped_keyring(org, &client.session().user, Slot::Current)
        .ok()
        .flatten()
        .map(|key| key.device);
    let devices = client.devices(org)?;
    let is_admin = devices.iter().any(|device| device.email != client.session().email);
    let holders = is_admin.then(|| client.key_holders(org).ok()).flatten();
    let listed = devices.into_iter().map(|device| Listed {
        behind: holders.as_ref().is_some_and(|holders| holders.behind.contains(&device.id)),
        current: own.as_ref() == Some(&device.id),
        id: device.id,
        email: device.email,
        name: device.name,
        added: text::time(device.created),
    });
    if format.json {
        return shell::json(&listed.collect::<Vec<_>>());
    }
    shell::table(listed.map(|each| {
        [
            each.id.to_string(),
            each.email.to_string(),
            each.name,
            each.added,
            match (each.current, each.behind) {
                (true, _) => "this machine",
                (_, true) => "has yet to take new keys",
                _ => "",
            }
            .into(),
        ]
    }))
}

fn revoke(checkout: &Checkout, start: &str) -> Result<()> {
    let (client, org) = (keys::connect(checkout)?, &checkout.settings.org);
    let devices = client.devices(org)?;
    let Some(device) = text::by_id_prefix(&devices, start, |device| &device.id) else {
        return Err(Error::failed(
            "that is not the id of exactly one device that you manage",
            "`cargo capy device list` shows them",
        ));
    };
    deploy_codes::warn_of_codes(
        checkout,
        &client,
        &device.email,
        |_| true,
        "this does not revoke",
    )?;
    client.revoke_device(org, &device.id)?;
    shell::status(
        "Revoked",
        format_args!("{} of {}, with its sessions and pending invites", device.name, device.email),
    );
    shell::note(format_args!(
        "`cargo capy audit --email {}` shows whether it was used after it was lost",
        device.email
    ));
    Ok(())
}

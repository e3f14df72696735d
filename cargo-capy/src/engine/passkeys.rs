//! Adds, renews and removes passkeys. Each of those takes an approval, or the phrase.

use capy_core::Email;
use capy_core::OrgId;
use capy_core::wire::{Action, Passkey, Role};

use crate::api::Client;
use crate::context::Context;
use crate::engine::deploy_codes::short_id;
use crate::error::{Error, Result};
use crate::keys::{UnlockedOrg, Wanted, obtain_approval};
use crate::server_url::ServerUrl;
use crate::text;

pub(crate) const DEFAULT_NAME: &str = "unnamed";

pub(crate) fn describe(passkey: &Passkey) -> String {
    format!(
        "the passkey {} ({}) of {}, added {}",
        passkey.name,
        short_id(&passkey.id),
        passkey.email,
        text::time(passkey.created)
    )
}

/// Refuses a server on which nobody could approve anything, before a guard comes to depend on that.
pub(crate) fn require_page(client: &Client, org: &OrgId) -> Result<()> {
    let public_url = client.guards(org)?.public_url;
    let page = public_url.and_then(|url| url.parse::<ServerUrl>().ok());
    let is_loopback = |url: &ServerUrl| {
        matches!(
            url,
            ServerUrl::Remote {
                is_loopback: true,
                ..
            }
        )
    };
    // A server that listens on loopback behind a proxy takes itself for `localhost`.
    if page.is_some_and(|page| !is_loopback(&page) || is_loopback(client.address())) {
        return Ok(());
    }
    Err(Error::failed(
        format!(
            "{} does not know the URL at which people reach it, so it has no page for approvals",
            client.address()
        ),
        "nothing was changed; have its operator start it with --public-url",
    ))
}

pub(crate) fn active_of_caller(access: &UnlockedOrg) -> Result<Vec<Passkey>> {
    let own_address = &access.client.session().email;
    let mut passkeys = access.client.passkeys(&access.org)?;
    passkeys.retain(|passkey| passkey.email == *own_address && !passkey.is_suspended);
    Ok(passkeys)
}

/// Whether the org is known to have no passkey that could approve. Only an owner sees them all.
pub(crate) fn nobody_can_approve(access: &UnlockedOrg) -> Result<bool> {
    if access.grant()?.role != Role::Owner {
        return Ok(false);
    }
    let passkeys = access.client.passkeys(&access.org)?;
    Ok(passkeys.iter().all(|passkey| passkey.is_suspended))
}

/// Whether a guard takes a second person, and nobody who stays has a passkey that could be one.
pub(crate) fn lacks_second_person(access: &UnlockedOrg, leaver: Option<&Email>) -> Result<bool> {
    let guards = access.client.guards_if_supported(&access.org)?;
    if !guards.iter().any(|guard| guard.second_person) {
        return Ok(false);
    }
    let caller = &access.client.session().email;
    let can_second = |passkey: &Passkey| {
        let is_of_another = passkey.email != *caller && Some(&passkey.email) != leaver;
        let reaches_all = guards
            .iter()
            .all(|guard| passkey.grant.reaches(&guard.env_id));
        is_of_another && reaches_all && !passkey.grant.read_only && !passkey.is_suspended
    };
    Ok(!access.client.passkeys(&access.org)?.iter().any(can_second))
}

/// Has a browser make a passkey for the caller, and waits until it is approved.
pub(crate) fn add(cx: &Context, access: &UnlockedOrg, name: &str) -> Result<()> {
    let wanted = Wanted {
        action: Action::AddPasskey,
        env_ids: Default::default(),
        passkey: None,
        passkey_name: name.to_owned(),
        label: match name {
            DEFAULT_NAME => format!("of {}", access.client.session().email),
            _ => name.to_owned(),
        },
    };
    obtain_approval(cx, &access.client, &access.org, &wanted)?;
    cx.status("Added", format_args!("the passkey {}", wanted.label));
    Ok(())
}

/// `action` renews or removes the passkey.
pub(crate) fn change(
    cx: &Context,
    access: &UnlockedOrg,
    action: Action,
    passkey: &Passkey,
) -> Result<()> {
    let wanted = Wanted {
        action,
        env_ids: Default::default(),
        passkey: Some(passkey.id.clone()),
        passkey_name: String::new(),
        label: format!("{} of {}", passkey.name, passkey.email),
    };
    obtain_approval(cx, &access.client, &access.org, &wanted).map(drop)
}

//! `members`, `kick` and `leave`.

use std::time::Duration;

use capy_core::wire::{Grant, Regrant, Role};
use capy_core::{Email, EnvId, did_you_mean};
use serde::Serialize;

use super::{deploy, invite};
use crate::checkout::Checkout;
use crate::cli::{Format, Global, MembersCommand, SetMemberOpts};
use crate::client::Client;
use crate::failure::{Exit, Result};
use crate::{exposed, prompt, shell};

const NEW_SCOPE_CODE_LASTS: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) fn describe(grant: &Grant, label: impl Fn(&EnvId) -> String) -> String {
    let access = if grant.read_only { "read-only " } else { "" };
    let scope =
        grant.scope.as_ref().map(|scope| format!(" of {}", shell::list(scope.iter().map(label))));
    format!("{access}{}{}", grant.role.as_str(), scope.unwrap_or_default())
}

pub(super) fn run(global: &Global, command: Option<MembersCommand>, format: &Format) -> Result<()> {
    let checkout = Checkout::open(global)?;
    match command {
        None => list(&checkout, format),
        Some(MembersCommand::Set(opts)) => set(global, &checkout, &opts),
        Some(MembersCommand::Transfer { email }) => transfer(global, &checkout, email),
    }
}

fn list(checkout: &Checkout, format: &Format) -> Result<()> {
    #[derive(Serialize)]
    struct Listed {
        email: Email,
        #[serde(flatten)]
        grant: Grant,
        pending: bool,
        devices: i64,
        joined: Option<String>,
        invited_by: Option<Email>,
        expires: Option<String>,
    }
    let roster = checkout.connect()?.roster(&checkout.settings.org)?;
    let members = roster.members.into_iter().map(|member| Listed {
        email: member.email,
        grant: member.grant,
        pending: false,
        devices: member.devices,
        joined: Some(shell::time(member.joined)),
        invited_by: None,
        expires: None,
    });
    let invites = roster.invites.into_iter().map(|invite| Listed {
        email: invite.email,
        grant: invite.grant,
        pending: true,
        devices: 0,
        joined: None,
        invited_by: Some(invite.by),
        expires: Some(shell::time(invite.expires)),
    });
    let listed: Vec<Listed> = members.chain(invites).collect();
    if format.json {
        return shell::json(&listed);
    }
    shell::table(listed.into_iter().map(|each| {
        let state = match each.invited_by.zip(each.expires) {
            Some((by, expires)) => format!("pending: invited by {by}, until {expires}"),
            None => shell::counted(each.devices.try_into().unwrap_or(0), "device"),
        };
        [each.email.to_string(), describe(&each.grant, |id| checkout.label(id)), state]
    }))
}

fn set(global: &Global, checkout: &Checkout, opts: &SetMemberOpts) -> Result<()> {
    let access = checkout.unlock()?;
    let members = access.client.roster(&access.org)?.members;
    let Some(old) =
        members.iter().find(|member| member.email == opts.email).map(|member| &member.grant)
    else {
        let guess =
            did_you_mean(opts.email.as_str(), members.iter().map(|member| member.email.as_str()));
        return Err(Exit::Failed.because(
            format!("{} is not a member", opts.email),
            format!("{guess}`cargo capy members` lists them"),
        ));
    };
    let role = Role::ALL
        .into_iter()
        .find(|role| opts.role.as_deref() == Some(role.as_str()))
        .unwrap_or(old.role);
    let mut grant = Grant {
        role,
        read_only: opts.read_only || (old.read_only && !opts.read_write),
        scope: old.scope.clone(),
    };
    if global.envs.is_empty() {
        opts.projects.refuse_without_env()?;
    }
    if opts.all_envs {
        grant.scope = None;
    } else if !global.envs.is_empty() {
        let projects = invite::chosen_projects(checkout, &opts.projects.folders)?;
        let elsewhere = old
            .scope
            .iter()
            .flatten()
            .filter(|id| projects.iter().all(|each| each.settings.project != id.project))
            .cloned();
        grant.scope = Some(
            invite::scope_across(&projects, &access, &global.envs)?
                .into_iter()
                .chain(elsewhere)
                .collect(),
        );
    }
    let changes_keys = grant.scope != old.scope;
    if role == Role::Owner && (grant != Grant::OWNER || changes_keys) {
        return Err(not_fit_to_own(&opts.email));
    }
    if changes_keys && opts.email == access.client.session().email {
        return Err(
            Exit::Failed.because("you cannot change your own environments", "ask another admin")
        );
    }

    warn_of_codes(checkout, &access.client, &opts.email, |id| !grant.reaches(id), "this revokes")?;
    access.client.regrant(
        &access.org,
        &Regrant { email: opts.email.clone(), grant: grant.clone(), step_down: false },
    )?;
    shell::status(
        "Changed",
        format_args!("{} to {}", opts.email, describe(&grant, |id| checkout.label(id))),
    );
    // What a person reads follows from their keys, so another scope takes another keyring.
    if changes_keys {
        invite::print_code(&access, &opts.email, &grant, NEW_SCOPE_CODE_LASTS)?;
        invite::explain_code(NEW_SCOPE_CODE_LASTS);
    }
    if changes_keys {
        shell::warn(
            "their devices are ended until they redeem that code; `cargo capy status` lists any values that they lost",
        );
    }
    Ok(())
}

fn not_fit_to_own(email: &Email) -> crate::failure::Failure {
    Exit::Failed.because(
        "an owner writes to every environment, and must already hold all the keys",
        format!("first run `cargo capy members set {email} --all-envs --read-write`, and have them redeem its code"),
    )
}

fn confirm(global: &Global, what: &str) -> Result<()> {
    if global.yes || prompt::confirm(&format!("Really {what}?"))? {
        return Ok(());
    }
    Err(Exit::NeedsDecision.because(format!("it takes a yes to {what}"), "pass --yes"))
}

fn transfer(global: &Global, checkout: &Checkout, email: Email) -> Result<()> {
    let (client, org) = (checkout.connect()?, &checkout.settings.org);
    let heir = client.roster(org)?.members.into_iter().find(|member| member.email == email);
    if heir.is_some_and(|heir| heir.grant.scope.is_some() || heir.devices == 0) {
        return Err(not_fit_to_own(&email));
    }
    confirm(global, &format!("make {email} an owner, and yourself an admin"))?;
    client.regrant(org, &Regrant { email: email.clone(), grant: Grant::OWNER, step_down: true })?;
    shell::status("Transferred", format_args!("the org to {email}; you are now an admin"));
    shell::note(
        "the recovery phrase is unchanged; `cargo capy rotate-seed` gives them one of their own",
    );
    Ok(())
}

pub(super) fn leave(global: &Global) -> Result<()> {
    let checkout = Checkout::open(global)?;
    let client = checkout.connect()?;
    warn_of_codes(&checkout, &client, &client.session().email, |_| true, "leaving revokes")?;
    confirm(global, "leave this org, and lose access to its secrets")?;
    client.kick(&checkout.settings.org, &client.session().email, false)?;
    shell::status("Left", format_args!("org {}", checkout.settings.org));
    Ok(())
}

pub(super) fn kick(global: &Global, email: &Email, report: bool, keep_deploys: bool) -> Result<()> {
    let checkout = Checkout::open(global)?;
    let client = checkout.connect()?;
    if *email == client.session().email {
        return leave(global);
    }
    let verb = if keep_deploys { "they may have kept a copy of" } else { "this revokes" };
    let mut keep_deploys = keep_deploys;
    let has_codes =
        warn_of_codes(&checkout, &client, email, |_| true, verb).unwrap_or_else(|failure| {
            shell::warn(format_args!("cannot list their deploy codes: {}", failure.cause));
            false
        });
    if has_codes && !keep_deploys && !global.yes && prompt::is_possible() {
        match prompt::choose(
            "What uses them stops working. Revoke them?",
            &["revoke", "keep", "cancel"],
        )? {
            "cancel" => return Err(Exit::NeedsDecision.because("nothing was changed", "")),
            choice => keep_deploys = choice == "keep",
        }
    }
    // Before any unlocking, so that a key that fails cannot hold up the kick itself.
    let kicked = client.kick(&checkout.settings.org, email, keep_deploys);
    if has_codes && !keep_deploys && !kicked.as_ref().is_ok_and(|kicked| kicked.was_member) {
        shell::warn(
            "no member was kicked, so those codes still work; `cargo capy deploy revoke ID` ends each",
        );
    }
    let kicked = kicked?;
    let invites = shell::counted(kicked.invites.try_into().unwrap_or(0), "pending invite");
    if !kicked.was_member {
        shell::status("Withdrew", format_args!("{invites} for {email}"));
        return Ok(());
    }
    shell::status(
        "Kicked",
        format_args!("{email}, and ended their sessions, devices and {invites}"),
    );
    if !report {
        return Ok(());
    }
    match checkout
        .unlock()
        .and_then(|access| exposed::find(&checkout, &access, |whose, _| whose == email))
    {
        Ok(found) => exposed::print(&checkout, &found),
        Err(failure) => {
            shell::warn(format_args!(
                "cannot list what they could read: {}; `cargo capy status` lists it",
                failure.cause
            ));
            Ok(())
        }
    }
}

/// Names the deploy codes that `maker` minted for these environments, and gives whether there are any.
pub(super) fn warn_of_codes(
    checkout: &Checkout,
    client: &Client,
    maker: &Email,
    matters: impl Fn(&EnvId) -> bool,
    verb: &str,
) -> Result<bool> {
    let codes = deploy::matching(checkout, client, |each| {
        each.maker == *maker && matters(&each.project_id)
    })?;
    if !codes.is_empty() {
        shell::warn(format_args!(
            "{verb} {} that {maker} minted:",
            shell::counted(codes.len(), "deploy code")
        ));
        shell::details(&deploy::describe(checkout, &codes));
    }
    Ok(!codes.is_empty())
}

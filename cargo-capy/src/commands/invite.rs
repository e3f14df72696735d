//! `invite`, which prints a code, and `redeem`, which takes one.

use std::collections::BTreeSet;
use std::time::Duration;

use capy_core::wire::{Grant, NewRecord, Purpose, Reason, Role, Wrap, Wrapped};
use capy_core::{Email, EnvId, EnvName, InviteCode, InviteToken};
use zeroize::Zeroizing;

use crate::access::{Access, check_server, from_server, saved_keyring};
use crate::address::Address;
use crate::checkout::{Checkout, Exclusive, nearby};
use crate::cli::{Credentials, Global, InviteOpts};
use crate::failure::{Exit, Result};
use crate::home::Home;
use crate::sync::no_such_env;
use crate::{login, prompt, shell};

const MAX_CODE_BYTES: usize = 1 << 20;

pub(super) fn require_server(checkout: &Checkout) -> Result<()> {
    if checkout.address != Address::Local {
        return Ok(());
    }
    Err(Exit::Failed.because(
        "this project is in local mode, which no other machine can reach",
        "start a `capy-server`, and take the org there with `cargo capy move --server URL`",
    ))
}

pub(super) fn own_grant(access: &Access) -> Result<Grant> {
    let own =
        access.client.account()?.orgs.into_iter().find(|membership| membership.org == access.org);
    own.map(|own| own.grant).ok_or_else(|| {
        Exit::Denied.because("you are not a member of this org", "ask an admin for an invite")
    })
}

/// The ids of environments that the user named, each of which must exist.
pub(super) fn scope_of(
    checkout: &Checkout,
    access: &Access,
    envs: &[EnvName],
) -> Result<BTreeSet<EnvId>> {
    let mut heads = access.client.heads(&access.org, &checkout.settings.project)?;
    heads.retain(|_, head| !head.removed);
    let id = |env: &EnvName| {
        let id = checkout.project_id(env);
        match heads.contains_key(env) {
            true => Ok(id),
            false if access.keyring.reaches(&id) => {
                Err(no_such_env(env, heads.keys(), "`cargo capy env list` shows them"))
            }
            false => Err(Exit::Denied.because(
                format!("you hold no key for {env}"),
                "nobody may give more than they hold",
            )),
        }
    };
    envs.iter().map(id).collect()
}

/// The projects that `--env` is about: those that `--project` names, or else all that are covered from here.
pub(super) fn chosen_projects(checkout: &Checkout, folders: &[String]) -> Result<Vec<Checkout>> {
    let find = |folder: &String| {
        let dir = capy_core::workspace::normalize(&checkout.workspace_dir().join(folder));
        checkout.all().into_iter().find(|each| each.dir() == dir).ok_or_else(|| {
            let folders =
                shell::list(checkout.all().iter().map(|each| each.folder_label().to_owned()));
            Exit::Usage.because(
                format!("there is no project in {folder}"),
                format!("they are in {folders}"),
            )
        })
    };
    if folders.is_empty() { Ok(checkout.covered()) } else { folders.iter().map(find).collect() }
}

/// The ids of these environments in each of `projects` that has them. Each must be in one at least.
pub(super) fn scope_across(
    projects: &[Checkout],
    access: &Access,
    envs: &[EnvName],
) -> Result<BTreeSet<EnvId>> {
    let (heads, mut scope) = (access.client.all_heads(&access.org)?, BTreeSet::new());
    for env in envs {
        let ids = projects.iter().map(|each| each.project_id(env));
        let live: Vec<_> = ids
            .filter(|id| heads.iter().any(|head| head.project_id == *id && !head.removed))
            .collect();
        if live.is_empty() {
            scope.extend(scope_of(&projects[0], access, std::slice::from_ref(env))?);
        }
        scope.extend(live);
    }
    Ok(scope)
}

pub(super) fn invite(global: &Global, opts: &InviteOpts) -> Result<()> {
    let checkout = Checkout::open(global)?;
    require_server(&checkout)?;
    let access = checkout.unlock()?;
    if opts.email == access.client.session().email {
        return Err(Exit::Usage.because(
            "that is your own address",
            "`cargo capy device add` makes a code for another machine",
        ));
    }
    let scope = match &global.envs[..] {
        [] => opts.projects.refuse_without_env().and(own_grant(&access))?.scope,
        envs => {
            Some(scope_across(&chosen_projects(&checkout, &opts.projects.folders)?, &access, envs)?)
        }
    };
    let grant = Grant {
        role: if opts.role == "admin" { Role::Admin } else { Role::Member },
        read_only: opts.read_only,
        scope,
    };
    let roster = access.client.roster(&access.org)?;
    print_code(&access, &opts.email, &grant, opts.expires)?;
    if roster
        .invites
        .iter()
        .any(|earlier| earlier.email == opts.email && !grant.covers(&earlier.grant))
    {
        shell::warn(
            "an earlier, wider invite to them still works; `cargo capy kick` withdraws all of theirs",
        );
    }
    if roster
        .members
        .iter()
        .any(|member| member.email == opts.email && !grant.reaches_all_of(&member.grant))
    {
        shell::warn(
            "they are a member, and keep their other environments; `cargo capy members set` takes those away",
        );
    }
    shell::status(
        "Invited",
        format_args!(
            "{} as {}",
            opts.email,
            super::members::describe(&grant, |id| checkout.label(id))
        ),
    );
    explain_code(opts.expires);
    Ok(())
}

pub(super) fn explain_code(lasts: Duration) {
    let lasts = humantime::format_duration(lasts);
    shell::note(format_args!(
        "send the code privately; it works once, within {lasts}, with `cargo capy redeem`"
    ));
}

/// Wraps exactly the keys that `grant` reaches, and prints the code for them.
pub(super) fn print_code(
    access: &Access,
    email: &Email,
    grant: &Grant,
    lasts: Duration,
) -> Result<()> {
    let scoped = grant.scope.as_ref().map(|scope| {
        let mut keys = Vec::new();
        for head in access
            .client
            .all_heads(&access.org)?
            .iter()
            .filter(|head| scope.contains(&head.project_id))
        {
            let held = access.keys(&head.project_id, head.generation)?;
            held.open_head(head).map_err(from_server)?;
            keys.push(held);
        }
        Ok::<_, crate::failure::Failure>(access.keyring.scoped(&keys))
    });
    let scoped = scoped.transpose()?;
    if scoped.is_none() && !access.keyring.is_full() {
        return Err(Exit::Denied.because(
            "this machine holds the keys of only some environments",
            "name those with --env",
        ));
    }
    let token = InviteToken::generate();
    let inner =
        token.invite_key(&access.org, email).wrap(scoped.as_ref().unwrap_or(&access.keyring));
    let seconds = lasts.as_secs().try_into().unwrap_or(u32::MAX);
    let record = NewRecord::Invite { email: email.clone(), grant: grant.clone(), seconds };
    let Wrapped { record, outer, .. } = access
        .client
        .wrap(&access.org, &Wrap { inner, key_check: access.keyring.key_check(), record })?;
    let code = InviteCode {
        token,
        org: access.org.clone(),
        record,
        server: access.client.address().to_string(),
        outer,
    };
    shell::raw(Zeroizing::new([&code.expose(), "\n"].concat()).as_bytes())
}

pub(super) fn redeem(global: &Global, words: &[String], credentials: &Credentials) -> Result<()> {
    let typed = match words {
        [] => prompt::secret_lines("Invite code (hidden):", MAX_CODE_BYTES, |typed| {
            InviteCode::parse(typed).is_ok()
        })?,
        // The shell splits a code that was wrapped.
        words => Zeroizing::new(words.concat()),
    };
    let InviteCode { token, org, record, server, outer } = InviteCode::parse(&typed)?;
    let (home, address) = (Home::locate()?, server.parse::<Address>()?);
    let checkout = nearby(global)?;
    if let Some(checkout) = checkout
        .as_ref()
        .filter(|checkout| checkout.address != address || address == Address::Local)
    {
        return Err(Exit::Failed.because(
            format!(
                "this invite is for the server {address}, but this project uses {}",
                checkout.address
            ),
            "run this in the project that you were invited to, with its newest Cargo.toml",
        ));
    }
    check_server(&home, &org, &address)?;

    let mut client = login::connect(&home, &address, credentials)?;
    let _exclusive = Exclusive::acquire(home.path());
    let wrapped = Wrapped { purpose: Purpose::Invite, record: record.clone(), outer };
    let inner = match client.co_decrypt(&org, &wrapped) {
        // The session is from before a kick.
        Err(ended) if ended.reason == Some(Reason::NoSession) => {
            login::log_in(&home, &address, credentials)?;
            client = crate::client::Client::connect(&home, &address)?;
            client.co_decrypt(&org, &wrapped)?
        }
        other => other?,
    };
    let mut keyring = token.invite_key(&org, &client.session().email).unwrap(&org, &inner)?;
    match saved_keyring(&home, &client, &org) {
        Ok(earlier) => keyring = keyring.joined(earlier),
        // Saving the new keys alone would lose the earlier ones, which may be back in a moment.
        Err(failure)
            if failure.exit == Exit::Unreachable || failure.reason == Some(Reason::Internal) =>
        {
            return Err(failure);
        }
        Err(_) => {}
    }

    // The server lets this machine start over until it hears that the key is saved.
    let access = Access { client, org, keyring };
    access.save(&home, &access.enrol(&home, Some(record.clone()))?)?;
    access.client.spend_invite(&access.org, &record)?;
    let grant = super::members::describe(&own_grant(&access)?, |id| {
        checkout.as_ref().map_or(id.env.to_string(), |checkout| checkout.label(id))
    });
    shell::status("Joined", format_args!("org {} as {grant}", access.org));
    match checkout {
        Some(checkout) if checkout.settings.org != access.org => {
            shell::warn("this project belongs to another org than that")
        }
        _ => shell::note("run `cargo capy sync` in the project to get its values"),
    }
    Ok(())
}

//! `env list`, `env add`, `env rotate` and `env remove`.

use capy_core::wire::Teammate;
use capy_core::{EnvName, Generation};
use clap::Subcommand;
use serde::Serialize;

use crate::context::Context;
use crate::engine::sync::{self, Files, Intent, Request, Scope};
use crate::engine::{deploy_codes, grants, plaintext_check, rotation};
use crate::error::{Error, Result};
use crate::keys::{UnlockedOrg, deploy_code};
use crate::text;
use crate::ui::options::{Format, checked, examples};
use crate::ui::prompt::{self, Need};
use crate::ui::{codes, questions, shell};
use crate::workspace::{Checkout, WorkspaceLock, ignores};

pub(crate) const EXAMPLES: &str =
    examples!["cargo capy env add production", "cargo capy env rotate production"];

#[derive(Subcommand)]
pub(crate) enum EnvCommand {
    /// List the environments
    List(Format),
    /// Add an environment, with the values in .env.NAME if there is such a file
    Add {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
    },
    /// Give an environment its next key, and end its deploy codes and key files
    Rotate {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
    },
    /// Remove an environment for everyone
    Remove {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
    },
}

pub(crate) fn run(cx: &Context, command: EnvCommand) -> Result<()> {
    let checkout = Checkout::open(cx)?;
    if !matches!(command, EnvCommand::List(_)) {
        deploy_code::refuse_push(cx, Some(&checkout.settings.org))?;
    }
    let (name, intent) = match command {
        EnvCommand::List(format) => return list(&checkout, &format),
        EnvCommand::Rotate { name } => return rotate(&checkout, &name),
        EnvCommand::Add { name } => (name, Intent::Add),
        EnvCommand::Remove { name } => {
            confirm_removal(&name, cx.yes)?;
            (name, Intent::Remove)
        }
    };
    let _lock = WorkspaceLock::acquire(&checkout.cx, checkout.workspace_dir());
    let is_add = matches!(intent, Intent::Add);
    sync::run(
        &checkout,
        &mut None.into(),
        &Request::new(Scope::One(name), intent, cx.yes, questions::ask),
    )?;
    if is_add {
        ignores::ignore_working_copies(&checkout)?;
        plaintext_check::warn_of_plaintext(&checkout, true)?;
    }
    Ok(())
}

fn confirm_removal(name: &EnvName, yes: bool) -> Result<()> {
    if name.is_dev() {
        return Err(Error::failed(
            "dev cannot be removed, since .env stands for it",
            "delete its variables with `cargo capy unset`",
        ));
    }
    if prompt::confirm(&format!("Remove {name} and all its values, for everyone?"), yes, Need::Yes)?
    {
        return Ok(());
    }
    Err(Error::needs_decision(format!("removing {name} for everyone needs a yes"), "pass --yes"))
}

fn list(checkout: &Checkout, format: &Format) -> Result<()> {
    #[derive(Serialize)]
    struct Listed<'a> {
        name: &'a EnvName,
        revision: u32,
        generation: Generation,
        variables: usize,
    }
    let files = Files::read(checkout, &Scope::Headers)?;
    let envs = files.verify(checkout, &UnlockedOrg::unlock(checkout)?, false)?;
    let listed = envs.iter().filter_map(|env| {
        let head = env.live_head()?;
        let (revision, variables) = (head.revision(), head.variables().values().len());
        Some(Listed {
            name: &env.name,
            revision: revision.seq,
            generation: revision.generation,
            variables,
        })
    });
    if format.json {
        return shell::json(&listed.collect::<Vec<_>>());
    }
    shell::table(listed.map(|env| {
        [
            env.name.to_string(),
            format!("revision {}", env.revision),
            text::counted(env.variables, "variable"),
        ]
    }))
}

fn rotate(checkout: &Checkout, env: &EnvName) -> Result<()> {
    let _lock = WorkspaceLock::acquire(&checkout.cx, checkout.workspace_dir());
    let (access, id) = (UnlockedOrg::unlock(checkout)?, checkout.env_id(env));
    if !access.keyring.is_full() {
        return Err(Error::denied(
            "an environment's next key takes an admin who is not limited to some environments",
            "ask one",
        ));
    }
    grants::scope_of(checkout, &access, std::slice::from_ref(env))?;
    let tokens = deploy_codes::describe(
        checkout,
        &deploy_codes::matching(checkout, &access.client, |each| each.project_id == id)?,
    );
    let mut limited: Vec<Teammate> = rotation::everyone(access.client.roster(&access.org)?);
    limited.retain(|each| each.grant.scope.as_ref().is_some_and(|scope| scope.contains(&id)));
    let question = format!(
        "This ends every key file of {env}, and {}. Go on?",
        text::counted(tokens.len(), "deploy code")
    );
    if !prompt::confirm(&question, checkout.cx.yes, Need::YesInTerminal)? {
        return Err(Error::needs_decision("nothing was changed", ""));
    }

    let generation = rotation::rotate_env(checkout, &access, env)?;
    shell::status(
        "Rotated",
        format_args!("{env} to key generation {generation}, and re-encrypted its values"),
    );
    tokens.iter().for_each(|token| shell::status("Revoked", token));
    if !limited.is_empty() {
        shell::note(format_args!("these hold only the old key of {env}; invite them again:"));
    }
    let live: Vec<_> = access
        .client
        .all_heads(&access.org)?
        .into_iter()
        .filter(|head| !head.removed)
        .map(|head| head.project_id)
        .collect();
    limited.iter().try_for_each(|teammate| codes::print_invites(checkout, teammate, &live))?;
    shell::warn(
        "the values themselves are unchanged; change them at their providers, since the old key still opens old copies of capy.lock and old builds",
    );
    rotation::catch_up(
        &checkout.cx,
        std::slice::from_ref(checkout),
        access,
        Scope::as_kept(checkout, env),
        questions::ask,
    );
    Ok(())
}

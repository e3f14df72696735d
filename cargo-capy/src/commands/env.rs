//! `env list`, `env add` and `env remove`.

use capy_core::{EnvName, Generation};
use serde::Serialize;

use crate::checkout::{Checkout, Exclusive};
use crate::cli::{EnvCommand, Format, Global};
use crate::failure::{Exit, Result};
use crate::sync::{self, Files, Intent, Request, Scope};
use crate::{prompt, shell};

pub(super) fn run(global: &Global, command: EnvCommand) -> Result<()> {
    let checkout = Checkout::open(global)?;
    if !matches!(command, EnvCommand::List(_)) {
        crate::given_code::refuse_push(Some(&checkout.settings.org))?;
    }
    let (name, intent) = match command {
        EnvCommand::List(format) => return list(&checkout, &format),
        EnvCommand::Rotate { name } => return super::rotate_env::run(&checkout, &name, global.yes),
        EnvCommand::Add { name } => (name, Intent::Add),
        EnvCommand::Remove { name } => {
            confirm_removal(&name, global.yes)?;
            (name, Intent::Remove)
        }
    };
    let _exclusive = Exclusive::acquire(checkout.workspace_dir());
    let is_add = matches!(intent, Intent::Add);
    sync::run(&checkout, &mut None.into(), &Request::new(Scope::One(name), intent, global.yes))?;
    if is_add {
        super::init::ignore_working_copies(&checkout)?;
        sync::warn_of_plaintext(&checkout, true)?;
    }
    Ok(())
}

fn confirm_removal(name: &EnvName, yes: bool) -> Result<()> {
    if name.is_dev() {
        return Err(Exit::Failed.because(
            "dev cannot be removed, since .env stands for it",
            "delete its variables with `cargo capy unset`",
        ));
    }
    if yes || prompt::confirm(&format!("Remove {name} and all its values, for everyone?"))? {
        return Ok(());
    }
    Err(Exit::NeedsDecision
        .because(format!("removing {name} for everyone needs a yes"), "pass --yes"))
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
    let envs = files.survey(checkout, &checkout.unlock()?, false)?;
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
            shell::counted(env.variables, "variable"),
        ]
    }))
}

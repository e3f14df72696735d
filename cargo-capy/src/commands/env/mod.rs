//! `env`: lists, adds and removes environments, and hands over to `guard`, `lease`, `rotate` and `repair`.

mod guard;
mod lease;
mod repair;
mod rotate;

use std::time::Duration;

use capy_core::{EnvName, Generation, Values};
use clap::Subcommand;
use serde::Serialize;

use crate::context::Context;
use crate::engine::copying::Original;
use crate::engine::guarded;
use crate::engine::plaintext_check::{self, GitHistory};
use crate::engine::sync::{self, Files, Intent, OnRollback, Request, Scope};
use crate::error::{Error, Result};
use crate::keys::{LazyOrg, UnlockedOrg};
use crate::text;
use crate::ui::options::{Format, KeepAccess, checked, examples};
use crate::ui::prompt::{self, Need};
use crate::ui::{copies, first_sync, questions, shell};
use crate::workspace::{Project, ignores};

pub(crate) const EXAMPLES: &str = examples![
    "cargo capy env add production",
    "cargo capy env add preview-42 --from staging",
    "cargo capy env guard production",
    "cargo capy env rotate production --keep-access"
];

#[derive(Subcommand)]
pub(crate) enum EnvCommand {
    /// List the environments
    List(Format),
    /// Add an environment, with the values in .env.NAME if there is such a file
    Add {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
        /// Start it as a copy of this environment
        #[arg(long, value_name = "ENV", value_parser = checked::<EnvName>)]
        from: Option<EnvName>,
    },
    /// Make each read or change of an environment take a person's approval
    Guard(guard::Opts),
    /// Let members' machines keep an environment's key in memory, and so work offline
    Lease(lease::Opts),
    /// Give an environment its next key, which ends its key files and, without --keep-access, its codes
    Rotate {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
        #[command(flatten)]
        access: KeepAccess,
    },
    /// After a push that does not verify, go on from the last revision that does
    Repair(repair::Opts),
    /// Remove an environment for everyone
    Remove {
        /// Its name
        #[arg(value_parser = checked::<EnvName>)]
        name: EnvName,
    },
}

pub(crate) fn run(cx: &Context, command: EnvCommand) -> Result<()> {
    let project = Project::open(cx)?;
    match command {
        EnvCommand::List(format) => list(&project, &format),
        EnvCommand::Add { name, from } => add(&project, name, from.as_ref()),
        EnvCommand::Remove { name } => remove(&project, name),
        EnvCommand::Rotate { name, access } => rotate::run(&project, &name, &access),
        EnvCommand::Guard(opts) => guard::run(&project, &opts),
        EnvCommand::Lease(opts) => lease::run(&project, project.as_member()?, &opts),
        EnvCommand::Repair(opts) => repair::run(&project, &opts),
    }
}

fn add(project: &Project, name: EnvName, from: Option<&EnvName>) -> Result<()> {
    let permit = project.permit_writes(project.as_member()?)?;
    first_sync::warn_of_other_readings(project, &name);
    let mut access = LazyOrg::default();
    // The file is read first, so that a typo in it is reported even with the server down.
    Files::read(project, &Scope::One(name.clone()))?;
    let first_values = match from {
        Some(source) => copied(project, access.get(project)?, source, &name)?,
        None => Values::new(),
    };
    let starts_empty = from.is_none() && !project.working_copy_path(&name).exists();
    guard::renew_after_removal(project, access.get(project)?, &name)?;
    let mut request = Request::new(
        Scope::One(name.clone()),
        Intent::Add,
        project.cx.yes,
        questions::ask,
    );
    // The copy is part of the first revision, so that no interruption leaves the environment empty.
    request.first_values = first_values;
    sync::run(&permit, project, &mut access, &request)?;
    ignores::ignore_working_copies(project)?;
    if starts_empty {
        shell::note(format_args!(
            "`cargo capy set NAME --env {name}` gives it a value"
        ));
    }
    plaintext_check::warn_of_plaintext(project, GitHistory::Search)
}

/// The values with which the new environment `name` starts as a copy of `source`.
fn copied(
    project: &Project,
    access: &UnlockedOrg,
    source: &EnvName,
    name: &EnvName,
) -> Result<Values> {
    let heads = access
        .client
        .heads(&access.org, &project.settings.project)?;
    if heads.get(name).is_some_and(|head| !head.removed) {
        return Err(Error::failed(
            format!("{name} already exists"),
            format!("`cargo capy import --env {name} --from {source}` brings over what it lacks"),
        ));
    }
    let file = project.working_copy(name)?;
    if file.plaintext().next().is_some() {
        return Err(Error::failed(
            format!(
                "{} has values of its own, which the copy would mix with",
                file.name
            ),
            "move it aside, and import it afterwards",
        ));
    }
    let original = Original::read(project, access, source, name)?;
    copies::confirm(project, access, &original, &Values::new(), name)?;
    Ok(original.values)
}

fn remove(project: &Project, name: EnvName) -> Result<()> {
    let member = project.as_member()?;
    confirm_removal(&name, project.cx.yes)?;
    let permit = project.permit_writes(member)?;
    let request = Request::new(
        Scope::One(name),
        Intent::Remove,
        project.cx.yes,
        questions::ask,
    );
    sync::run(&permit, project, &mut LazyOrg::default(), &request)
}

fn confirm_removal(name: &EnvName, yes: bool) -> Result<()> {
    if name.is_dev() {
        return Err(Error::failed(
            "dev cannot be removed, since .env stands for it",
            "delete its variables with `cargo capy unset`",
        ));
    }
    let question = format!("Remove {name} and all its values, for everyone?");
    if prompt::confirm(&question, yes, Need::Yes)? {
        return Ok(());
    }
    Err(Error::needs_decision(
        format!("removing {name} for everyone needs a yes"),
        "pass --yes",
    ))
}

/// An environment, as `env list` shows it.
#[derive(Serialize)]
struct Listed {
    name: EnvName,
    revision: u32,
    generation: Generation,
    variables: usize,
    lease_seconds: Option<u32>,
    leased_until: Option<String>,
    guarded: bool,
    second_person: bool,
}

impl Listed {
    fn row(&self) -> [String; 4] {
        let remark = match self.lease_seconds {
            _ if self.second_person => "guarded, with a second person".to_owned(),
            _ if self.guarded => "guarded".to_owned(),
            Some(seconds) => {
                let lasts = Duration::from_secs(seconds.into());
                format!("leased for {}", text::duration(lasts))
            }
            None => String::new(),
        };
        [
            self.name.to_string(),
            format!("revision {}", self.revision),
            text::counted(self.variables, "variable"),
            remark,
        ]
    }
}

fn list(project: &Project, format: &Format) -> Result<()> {
    let files = Files::read(project, &Scope::Headers)?;
    let access = UnlockedOrg::unlock(project)?;
    let envs = files.verify(project, &access, OnRollback::Refuse)?;
    let terms = access.client.lease_terms(&access.org)?;
    let mut listed = Vec::new();
    for env in &envs {
        let Some(head) = env.live_head() else {
            continue;
        };
        let revision = head.revision();
        let term = terms.iter().find(|term| term.env_id == revision.env_id);
        listed.push(Listed {
            name: env.name.clone(),
            revision: revision.seq,
            generation: revision.generation,
            variables: head.variables().values().len(),
            lease_seconds: term.map(|term| term.seconds).filter(|seconds| *seconds > 0),
            leased_until: project.leased_until(&env.name),
            guarded: false,
            second_person: false,
        });
    }
    listed.extend(list_guarded(project, &access)?);
    listed.sort_by(|first, second| first.name.cmp(&second.name));

    if format.json {
        return shell::json(&listed);
    }
    shell::table(listed.iter().map(Listed::row))
}

/// The guarded environments, on the server's word, since listing them takes no approval.
fn list_guarded(project: &Project, access: &UnlockedOrg) -> Result<Vec<Listed>> {
    let passed_over = guarded::passed_over(project, access)?;
    if passed_over.is_empty() {
        return Ok(Vec::new());
    }
    let guards = access.client.guards_if_supported(&access.org)?;
    let mut listed = Vec::new();
    for passed in passed_over {
        let Some(head) = passed.head.filter(|head| !head.removed) else {
            continue;
        };
        listed.push(Listed {
            name: passed.name,
            revision: head.seq,
            generation: head.generation,
            variables: access.client.blob(&access.org, &head)?.snippets().len(),
            lease_seconds: None,
            leased_until: None,
            guarded: true,
            second_person: guards
                .iter()
                .any(|guard| guard.env_id == head.env_id && guard.second_person),
        });
    }
    Ok(listed)
}

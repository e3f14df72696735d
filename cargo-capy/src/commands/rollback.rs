//! `rollback`: a new revision with an earlier one's values.

use capy_core::merge::{Risk, risks};
use capy_core::wire::Action;
use capy_core::{EnvName, Values};
use clap::Args;

use crate::context::Context;
use crate::engine::difference::Difference;
use crate::engine::history::{self, History};
use crate::engine::{difference, references, sync};
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::text;
use crate::ui::options::{Message, examples, parse_name};
use crate::ui::prompt::{self, Need};
use crate::ui::{questions, shell};
use crate::workspace::Project;

pub(crate) const EXAMPLES: &str = examples!["cargo capy rollback 12 STRIPE_KEY"];

#[derive(Args)]
pub(crate) struct Opts {
    /// The revision to go back to
    seq: u32,
    /// Only these variables [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Show what would change, and push nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    message: Message,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let names = opts
        .names
        .iter()
        .map(|name| parse_name(name))
        .collect::<Result<Vec<_>>>()?;
    let project = Project::open(cx)?;
    let env = cx.env_or_dev();
    let seq = opts.seq;
    let member = project.as_member()?;
    let access = UnlockedOrg::unlock(&project)?;
    let action = if opts.dry_run {
        Action::Read
    } else {
        Action::Change
    };
    access.approve_env(&project, action, &env)?;
    let head = history::head(&project, &access, &env)?;
    if head.revision().removed {
        return Err(Error::failed(
            format!("{env} was removed"),
            format!("run `cargo capy env add {env}`, and then this again"),
        ));
    }
    let past = History::up_to(&access, head.revision())?.at(cx, seq)?;
    let newest = head.variables().values();
    let earlier = past.variables().values();
    for name in &names {
        if !newest.contains_key(name) && !earlier.contains_key(name) {
            return Err(Error::failed(
                format!("neither revision {seq} of {env} nor the newest has {name}"),
                format!("`cargo capy log {name} --env {env}` shows when it changed"),
            ));
        }
    }

    let mut differences = difference::between(newest, earlier);
    if !names.is_empty() {
        differences.retain(|difference| names.contains(&difference.name));
    }
    if differences.is_empty() {
        shell::status("Fresh", format_args!("{env} already has those values"));
        return Ok(());
    }
    shell::lines(&differences)?;
    if opts.dry_run {
        shell::status("Dry run", "nothing was pushed");
        return Ok(());
    }

    let risks = risks_of(&differences, newest, &project, &env);
    confirm_push(cx, &env, &differences, &risks)?;

    let message = match &opts.message.text {
        Some(text) => text.clone(),
        None => format!("Roll back to revision {seq}"),
    };
    let permit = project.permit_writes(member)?;
    sync::push_reviewed(
        &permit,
        &project,
        &mut Some(access).into(),
        &env,
        &differences,
        Some(message),
        questions::ask,
    )
}

/// The risks that `differences` would add to the newest values.
///
/// Somebody else may have written the earlier values, and this machine may never have agreed to
/// them. So they are checked like values that a sync pulls.
fn risks_of(
    differences: &[Difference],
    newest: &Values,
    project: &Project,
    env: &EnvName,
) -> Vec<Risk> {
    let mut after = newest.clone();
    for Difference { name, new, .. } in differences {
        sync::put(&mut after, name.clone(), new.clone());
    }
    let mut risks = risks(&after, &[newest]);
    let mut new_references = references::new_in(&after, &[newest]);
    risks.extend(references::take_risky(
        &mut new_references,
        project,
        env,
        &after,
    ));
    risks.retain(|risk| {
        differences
            .iter()
            .any(|changed| changed.name == *risk.name())
    });
    risks
}

/// A script goes on without `--yes` only if there are no risks.
fn confirm_push(
    cx: &Context,
    env: &EnvName,
    differences: &[Difference],
    risks: &[Risk],
) -> Result<()> {
    for risk in risks {
        shell::warn(risk);
    }
    let changes = text::counted(differences.len(), "change");
    let need = if risks.is_empty() {
        Need::YesInTerminal
    } else {
        Need::Yes
    };
    if !prompt::confirm(&format!("Push {changes} to {env}?"), cx.yes, need)? {
        return Err(Error::needs_decision(
            "nothing was pushed",
            "pass --yes to roll back",
        ));
    }
    Ok(())
}

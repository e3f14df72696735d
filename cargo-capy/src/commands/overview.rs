//! `cargo capy` alone, in a terminal: where this project stands, and what to run next. It takes no
//! key and asks no server, so it answers at once and never needs an approval.

use std::collections::BTreeSet;

use capy_core::EnvName;
use capy_core::workspace::LOCKFILE;

use crate::context::Context;
use crate::error::Result;
use crate::server_url::ServerUrl;
use crate::text;
use crate::ui::shell;
use crate::workspace::{LoadedLockfile, Project, is_in_workspace, locate};

/// A command, and what it does from here.
type Step = (&'static str, &'static str);

const HELP: Step = ("--help", "lists every command");

pub(crate) fn run(cx: &Context) -> Result<()> {
    let mut steps = match Project::find(cx) {
        Ok(Some(project)) => describe(&project)?,
        Ok(None) => {
            let root = locate(cx)?.root;
            shell::line(format_args!(
                "Capy is not set up in {}.",
                root.dir().display()
            ))?;
            vec![(
                "adopt",
                "shows a plan, and after a yes encrypts the secrets in .env",
            )]
        }
        Err(_) if !is_in_workspace(cx) => {
            shell::line("There is no Cargo project here. Run `cargo capy` in the folder of one.")?;
            Vec::new()
        }
        Err(failure) => return Err(failure),
    };
    steps.push(HELP);
    shell::line("")?;
    shell::line("Next:")?;
    let row = |(command, effect): Step| [format!("  cargo capy {command}"), effect.to_owned()];
    shell::table(steps.into_iter().map(row))
}

fn describe(project: &Project) -> Result<Vec<Step>> {
    let place = project.workspace_dir().display();
    match &project.address {
        ServerUrl::Local => {
            shell::line(format_args!("Capy is set up in {place}, with no server."))?
        }
        server => shell::line(format_args!(
            "Capy is set up in {place}, and syncs with {server}."
        ))?,
    }
    let mut rows = Vec::new();
    let mut needs_sync = Vec::new();
    for covered in project.covered() {
        let loaded = covered.settled_lockfile()?;
        rows.extend(environments(&covered, &loaded));
        needs_sync.extend(reason_to_sync(&covered, &loaded)?);
    }
    shell::table(rows)?;

    if !project.holds_key() {
        shell::line("This machine has no key for it.")?;
        return Ok(match project.address {
            ServerUrl::Local => vec![("recover", "restores the key from the recovery phrase")],
            ServerUrl::Remote { .. } => vec![("redeem", "joins with an invite from an admin")],
        });
    }
    if !needs_sync.is_empty() {
        shell::lines(text::capped_lines(&needs_sync))?;
        return Ok(vec![(
            "sync",
            "encrypts and pushes your edits, and pulls the others",
        )]);
    }
    Ok(vec![
        ("run", "runs your program with its values"),
        ("set NAME", "changes a value"),
        ("status", "compares this checkout with the newest values"),
    ])
}

/// A row for each environment in the lock.
fn environments(project: &Project, loaded: &LoadedLockfile) -> Vec<[String; 3]> {
    let mut rows = Vec::new();
    for (env, section) in loaded.lockfile.live_sections() {
        let remark = if project.has_seen_guard(env) {
            "guarded"
        } else {
            ""
        };
        rows.push([
            format!("  {}", project.env_label(env)),
            text::counted(section.entries().len(), "variable"),
            remark.to_owned(),
        ]);
    }
    rows
}

/// What shows, without a key, that this project needs a sync.
fn reason_to_sync(project: &Project, loaded: &LoadedLockfile) -> Result<Option<String>> {
    if loaded.had_merge_markers {
        return Ok(Some(format!(
            "{} has a merge conflict.",
            project.shown(LOCKFILE)
        )));
    }
    let dev = EnvName::dev();
    let in_lockfile = loaded.lockfile.sections.get(&dev);
    let has_values = in_lockfile.is_some_and(|section| !section.entries().is_empty());
    if has_values && !project.working_copy_path(&dev).exists() {
        return Ok(Some(format!(
            "{} is missing.",
            project.working_copy_name(&dev)
        )));
    }
    let envs = BTreeSet::from_iter(project.synced_envs().into_iter().chain([dev]));
    for env in envs.iter().filter(|env| !project.has_seen_guard(env)) {
        let copy = project.working_copy(env)?;
        let names = text::list(copy.unsynced(&project.readable(env)));
        if !names.is_empty() {
            return Ok(Some(format!("{} has {names} in plaintext.", copy.name)));
        }
    }
    Ok(None)
}

//! The everyday `sync`: pushes and pulls the values of a workspace that is set up.

use capy_core::EnvName;

use crate::adopt;
use crate::engine::plaintext_check::{self, GitHistory};
use crate::engine::sync::{self, Intent, Options, Request};
use crate::engine::{guarded, reading};
use crate::error::Result;
use crate::keys::LazyOrg;
use crate::keys::UnlockedOrg;
use crate::ui::{first_sync, questions, shell};
use crate::workspace::{Project, WritePermit, hooks, ignores};

/// Syncs `project`, or from the workspace's root every project that the caller holds a key for.
pub(super) fn run(
    permit: &WritePermit,
    project: &Project,
    mut access: LazyOrg,
    options: Options,
) -> Result<()> {
    let cx = &project.cx;
    let is_dry_run = options.dry_run;
    if !options.locked && !is_dry_run {
        ignores::exclude_state_dir(project)?;
    }
    let covered = sync::within_reach(project.covered(), &mut access, cx.env())?;
    let had_lockfile = project.has_lockfile();
    let synced_before = synced_envs(&covered);
    for project in &covered {
        first_sync::warn_of_other_readings(project, &cx.env_or_dev());
    }

    let scope = cx.env().cloned().into();
    let mut request = Request::new(scope, Intent::Sync, cx.yes, questions::ask);
    request.options = options;
    sync::run_in_each(permit, &covered, &mut access, &request)?;
    for project in &covered {
        speak_of_guards(project, access.get(project)?)?;
    }

    let envs_changed = synced_envs(&covered) != synced_before;
    if !is_dry_run {
        let history = if envs_changed {
            GitHistory::Search
        } else {
            GitHistory::Skip
        };
        plaintext_check::warn_of_plaintext(project, history)?;
    }
    warn_of_hook(project, envs_changed);
    if !had_lockfile && !is_dry_run {
        for reader in adopt::raw_readers(project) {
            shell::warn(reader);
        }
    }
    Ok(())
}

/// Says what the sync has left undone because of a guard.
fn speak_of_guards(project: &Project, access: &UnlockedOrg) -> Result<()> {
    if let Some(env) = project.cx.env() {
        if access.guards.has(&project.env_id(env)) {
            reading::warn_of_unused_copy(project, env);
        }
        return Ok(());
    }
    // A sync that has had nothing else to do would otherwise print nothing at all.
    let had_nothing_to_sync = project
        .synced_envs()
        .iter()
        .all(|env| project.has_seen_guard(env));
    for passed in guarded::passed_over(project, access)? {
        let how_to_read = || had_nothing_to_sync.then(|| passed.how_to_read());
        if let Some(advice) = passed.advice().or_else(how_to_read) {
            let message = format!(
                "{} is guarded, and was passed over: {advice}",
                project.env_label(&passed.name)
            );
            if passed.is_lost {
                shell::warn(message)
            } else {
                shell::note(message)
            }
        }
    }
    Ok(())
}

/// For each project, the environments that have been synced here.
fn synced_envs(projects: &[Project]) -> Vec<Vec<EnvName>> {
    projects.iter().map(Project::synced_envs).collect()
}

/// Says if the pre-commit hook does not guard this checkout.
fn warn_of_hook(project: &Project, envs_changed: bool) {
    let state = hooks::state(project);
    // Someone may have left the hook off on purpose, so they are told only when the set of synced
    // environments changes, as at a clone's first sync.
    if matches!(state, hooks::State::Dormant) && !envs_changed {
        return;
    }
    if let Some(hooks::Fault { cause, fix }) = state.fault() {
        shell::warn(format_args!("{cause}; {fix}"));
    }
}

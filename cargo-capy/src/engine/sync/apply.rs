//! Carries a decision out, in the order that a crash at any point survives: stage, push, replace.

use capy_core::RevisionId;
use capy_core::workspace::LOCKFILE;

use super::decide::Outcome;
use super::lineage::ancestors_of_child;
use super::{AlreadyPushed, lock_changes, report};
use crate::api::Pushed;
use crate::error::Result;
use crate::keys::UnlockedOrg;
use crate::sys::files::Staged;
use crate::workspace::{LoadedLockfile, Project, Rewritten, StagedCopy, WritePermit};

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Applied {
    Done,
    /// The server or a working copy changed meanwhile, so the decision is out of date.
    StartOver,
}

/// One environment's new files, written beside the old ones. A file that stays as it is has none.
struct StagedEnv {
    copy: StagedCopy,
    base: Option<Staged>,
}

pub(super) fn apply(
    permit: &WritePermit,
    project: &Project,
    access: &UnlockedOrg,
    lockfile: &LoadedLockfile,
    outcomes: &[Outcome<'_>],
    pushed: &mut AlreadyPushed,
) -> Result<Applied> {
    // The authors are fetched first, so that no request stands between a push and the files it changes.
    let describe = |outcome| lock_changes::describe(project, access, outcome, "Locking");
    let lock_changes = Vec::from_iter(outcomes.iter().map(describe));

    // Stage before pushing: a full disk or a read-only folder then changes nothing anywhere.
    let mut staged_envs = Vec::new();
    for outcome in outcomes {
        staged_envs.push(stage(permit, project, outcome)?);
    }
    let sections = outcomes
        .iter()
        .map(|outcome| (outcome.env.name.clone(), outcome.result.to_section()));
    let staged_lockfile = project.stage_lockfile(permit, lockfile, sections.collect())?;

    // Push before replacing: a crash in between leaves the edit in the working copy.
    for outcome in outcomes.iter().filter(|outcome| outcome.is_push) {
        if push(project, access, outcome, pushed)? == Applied::StartOver {
            return Ok(Applied::StartOver);
        }
    }

    for ((outcome, staged), mut notices) in outcomes.iter().zip(staged_envs).zip(lock_changes) {
        if replace(permit, project, outcome, staged)? == Applied::StartOver {
            return Ok(Applied::StartOver);
        }
        notices.extend(report::applied(project, outcome));
        for notice in notices {
            project.cx.report(notice);
        }
    }
    if let Some(staged_lockfile) = staged_lockfile {
        staged_lockfile.commit()?;
        let next = if lockfile.had_merge_markers {
            "its merge is settled, so `git add` it"
        } else {
            "commit it"
        };
        project.cx.status(
            "Updated",
            format_args!("{}; {next}", project.shown(LOCKFILE)),
        );
    }
    Ok(Applied::Done)
}

fn stage(permit: &WritePermit, project: &Project, outcome: &Outcome<'_>) -> Result<StagedEnv> {
    let copy = match (outcome.env.copy, &outcome.entries) {
        (Some(copy), Some(entries)) => project.stage_copy(&outcome.env.name, copy, entries)?,
        _ => StagedCopy::default(),
    };
    let base = if needs_new_base(project, outcome) {
        let unasked = outcome.unasked.clone();
        Some(project.stage_base(permit, &outcome.result, ancestors(outcome), unasked)?)
    } else {
        None
    };
    Ok(StagedEnv { copy, base })
}

/// A base moves on only with its working copy, since it also records what was agreed to here.
/// The exception is one that the server lost and whose working copy is gone: left behind, it would
/// raise the same questions at every sync.
fn needs_new_base(project: &Project, outcome: &Outcome<'_>) -> bool {
    let env = outcome.env;
    let has_losses = env.lost.is_some() || !env.unproven.is_empty();
    let is_orphan =
        has_losses && env.base.is_some() && !project.working_copy_path(&env.name).exists();
    let moves_on = outcome.entries.is_some() || is_orphan;

    let base = env.base.as_ref().map(|base| base.revision());
    let is_out_of_date = env.is_new_place
        || env.unasked != outcome.unasked
        || base != Some(outcome.result.revision());
    moves_on && is_out_of_date
}

/// What the result descends from, newest first.
fn ancestors(outcome: &Outcome<'_>) -> Vec<RevisionId> {
    let env = outcome.env;
    match &env.head {
        Some(head) if outcome.is_push => ancestors_of_child(head.revision().id(), &env.ancestors),
        _ => env.ancestors.clone(),
    }
}

fn push(
    project: &Project,
    access: &UnlockedOrg,
    outcome: &Outcome<'_>,
    pushed: &mut AlreadyPushed,
) -> Result<Applied> {
    let Outcome { env, result, .. } = outcome;
    let has_new_blob = env.lost.is_some() || outcome.pushes.values().any(Option::is_some);
    if access.client.push(&access.org, result, has_new_blob)? == Pushed::LostRace {
        project.cx.status(
            "Retrying",
            format_args!("since somebody else just pushed to {}", env.name),
        );
        return Ok(Applied::StartOver);
    }
    access
        .newest_keys
        .record_verified(std::slice::from_ref(result.revision()));
    if result.revision().guarded {
        project
            .cx
            .home()?
            .record_guards(&access.org, [result.revision()]);
    }
    let earlier = pushed.entry(env.name.clone()).or_default();
    earlier.extend(outcome.pushes.clone());
    Ok(Applied::Done)
}

/// Replaces the working copy and then its base. The other way round, a crash in between would make
/// the old text look like an edit.
fn replace(
    permit: &WritePermit,
    project: &Project,
    outcome: &Outcome<'_>,
    staged: StagedEnv,
) -> Result<Applied> {
    if let (Some(file), Some(new_copy)) = (outcome.env.copy, staged.copy.rewrite) {
        let leaves_plaintext = file.is_hard_linked() && file.plaintext_names().next().is_some();
        if new_copy.commit(permit, project, file)? == Rewritten::SavedMeanwhile {
            project.cx.status(
                "Retrying",
                format_args!("since {} was saved meanwhile", file.name),
            );
            return Ok(Applied::StartOver);
        }

        if leaves_plaintext {
            project.cx.warn(format_args!(
                "{} had another hard link, which still holds its plaintext",
                file.name
            ));
        }
    }
    if let Some(notice) = staged.copy.notice {
        project.cx.report(notice);
    }
    if let Some(new_base) = staged.base {
        new_base.commit()?;
    }
    if outcome.result.revision().removed {
        project.remove_base(permit, &outcome.env.name)?;
    }
    Ok(Applied::Done)
}

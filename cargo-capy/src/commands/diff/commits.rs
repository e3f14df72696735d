//! `diff git:A git:B`: the lockfiles of two commits, which needs no key and no server.

use capy_core::workspace::LOCKFILE;

use super::{Opts, exit_as_asked, review};
use crate::context::Context;
use crate::engine::lock_diff::{self, EnvDiff, Unchecked, check};
use crate::error::{Error, ErrorKind, Result};
use crate::ui::shell;
use crate::workspace::{Project, ProjectLock, no_such_env};
use crate::{git, text};

pub(super) const PREFIX: &str = "git:";

pub(super) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let (from, to) = revisions(&opts.sides)?;
    let project = Project::open(cx)?;
    let [old, new] = read(&project, from, to)?;
    let old_label = format!("{PREFIX}{from}");
    let new_label = to.map_or("the checkout".to_owned(), |to| format!("{PREFIX}{to}"));
    warn_of_missing_locks(&old, &old_label);
    warn_of_missing_locks(&new, &new_label);
    refuse_unknown_envs(cx, &old, &new)?;

    warn_of_other_locks(&project, from, to, old.iter().chain(&new))?;
    let mut diffs = lock_diff::between(&old, &new);
    diffs.retain(|diff| cx.envs.is_empty() || cx.envs.contains(&diff.id.env));
    let failures = check::with_key(&project, &mut diffs)?;

    let count = text::counted(diffs.len(), "environment");
    shell::status(
        "Comparing",
        format_args!("{old_label} with {new_label}: {count} changed"),
    );
    review::print(&diffs, opts, project.holds_key())?;
    report_failures(failures, opts)?;
    if opts.values {
        refuse_unopened(&diffs)?;
    }
    exit_as_asked(opts, diffs.iter().any(EnvDiff::is_difference))
}

/// The git revisions to compare from and to. Without a second, the checkout is meant.
fn revisions(sides: &[String]) -> Result<(&str, Option<&str>)> {
    let revisions = Vec::from_iter(sides.iter().map(|side| {
        let revision = side.strip_prefix(PREFIX)?;
        (!revision.is_empty()).then_some(revision)
    }));
    match revisions[..] {
        [Some(from)] => Ok((from, None)),
        [Some(from), Some(to)] => Ok((from, Some(to))),
        _ => Err(Error::usage(
            "a git revision is compared only with another, or with the checkout",
            "give one or two, as in `diff git:main git:HEAD`, and choose environments with --env",
        )),
    }
}

/// Reads both sides at once, since parsing large lockfiles takes most of the command's time.
fn read(project: &Project, from: &str, to: Option<&str>) -> Result<[Vec<ProjectLock>; 2]> {
    let root = project.workspace_dir();
    let only = (!project.is_root()).then_some(&project.settings.project);
    std::thread::scope(|scope| {
        let old = scope.spawn(|| ProjectLock::in_commit(root, from, only));
        let new = match to {
            Some(to) => ProjectLock::in_commit(root, to, only),
            None => ProjectLock::in_checkout(project, only),
        };
        let old = old.join().expect("reading a commit does not panic");
        Ok([old?, new?])
    })
}

/// A lock that lies in a submodule or behind a link is in no commit, and must not pass for unchanged.
fn warn_of_missing_locks(locks: &[ProjectLock], side: &str) {
    if locks.is_empty() {
        shell::warn(format_args!(
            "{side} has no such project of Capy's, so it counts as empty"
        ));
    }
    for lock in locks.iter().filter(|lock| lock.lockfile.is_none()) {
        shell::warn(format_args!(
            "{side} has no {}/{LOCKFILE}, so that project counts as empty",
            lock.folder_label()
        ));
    }
}

/// A change in another project or workspace of the repository must not pass for none.
fn warn_of_other_locks<'a>(
    project: &Project,
    from: &str,
    to: Option<&str>,
    compared: impl Iterator<Item = &'a ProjectLock>,
) -> Result<()> {
    let mut pathspecs = vec![format!(":(top,glob)**/{LOCKFILE}")];
    pathspecs.extend(
        compared.map(|lock| format!(":(exclude,literal){}/{LOCKFILE}", lock.folder_label())),
    );
    let mut arguments = vec![
        "diff",
        "--name-only",
        "--no-relative",
        "--no-renames",
        "-z",
        "--end-of-options",
        from,
    ];
    arguments.extend(to);
    arguments.push("--");
    arguments.extend(pathspecs.iter().map(String::as_str));
    let changed = git::run(project.workspace_dir(), &arguments)?;
    for path in String::from_utf8_lossy(&changed).split_terminator('\0') {
        shell::warn(format_args!(
            "{path} has changed too, and was not compared; run this in its folder"
        ));
    }
    Ok(())
}

/// A mistyped name would otherwise be reported as unchanged.
fn refuse_unknown_envs(cx: &Context, old: &[ProjectLock], new: &[ProjectLock]) -> Result<()> {
    let known = Vec::from_iter(lock_diff::envs(old).chain(lock_diff::envs(new)));
    match cx.envs.iter().find(|env| !known.contains(env)) {
        Some(env) => Err(no_such_env(
            env,
            known.into_iter(),
            "name one that either side's capy.lock has",
        )),
        None => Ok(()),
    }
}

/// The names need no server, so a failed check is only a warning, unless it found tampering or the
/// values were asked for. The gravest failure is returned.
fn report_failures(mut failures: Vec<Error>, opts: &Opts) -> Result<()> {
    let is_tampering = |failure: &Error| failure.kind == ErrorKind::Integrity;
    failures.sort_by_key(is_tampering);
    let fatal = failures.pop_if(|last| opts.values || is_tampering(last));
    for failure in failures {
        shell::warn(format_args!(
            "the check with your key failed: {}",
            failure.cause
        ));
    }
    fatal.map_or(Ok(()), Err)
}

/// A guarded environment that is not named is passed over, as it is by every command.
fn refuse_unopened(diffs: &[EnvDiff<'_>]) -> Result<()> {
    let is_unopened =
        |diff: &&EnvDiff<'_>| diff.unchecked.is_some_and(|why| why != Unchecked::Guarded);
    let labels = text::list(diffs.iter().filter(is_unopened).map(review::label));
    if labels.is_empty() {
        return Ok(());
    }
    Err(Error::denied(
        format!("the values of {labels} cannot be shown, since no member's key has checked them"),
        "leave out --values, or choose other environments with --env",
    ))
}

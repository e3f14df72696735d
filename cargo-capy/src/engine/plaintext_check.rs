//! After a sync, points at the plaintext that it could not take care of.

use capy_core::EnvName;

use crate::error::Result;
use crate::sys::os;
use crate::workspace::Project;
use crate::{git, jj};

/// The advice for a file that is or was in git.
const CHANGE_THE_SECRETS: &str =
    "change the secrets that it held at their providers, since git's history keeps them";

/// Whether to look for working copies that git tracked in the past.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum GitHistory {
    /// For a run that may be an environment's first sync in this checkout.
    Search,
    Skip,
}

/// Names the files that a sync passed over, and the working copies that git could expose.
pub(crate) fn warn_of_plaintext(project: &Project, history: GitHistory) -> Result<()> {
    for file in project.passed_over()? {
        project.cx.warn(file);
    }
    warn_of_git(project, history);
    Ok(())
}

/// A working copy that this checkout has synced.
struct SyncedCopy<'a> {
    /// From the workspace's root.
    file: String,
    project: &'a Project,
    env: EnvName,
}

/// Names the working copies that git has, had, or is about to get.
pub(crate) fn warn_of_git(project: &Project, history: GitHistory) {
    if let Err(failure) = ask_git(project, history) {
        project.cx.warn(format_args!(
            "{}, so it is unknown whether a working copy can get into a commit; {}",
            failure.cause, failure.help
        ));
    }
}

fn ask_git(project: &Project, history: GitHistory) -> Result<()> {
    let cx = &project.cx;
    let root = project.workspace_dir();
    let covered = if project.is_root() {
        project.all()
    } else {
        vec![project.clone()]
    };
    let mut copies = Vec::new();
    let mut private_files = Vec::new();
    for project in &covered {
        for env in project.synced_envs() {
            for file in project.settings.override_files(&env) {
                private_files.push(project.shown(&file));
            }
            let file = project.working_copy_name(&env);
            copies.push(SyncedCopy { file, project, env });
        }
    }
    let copy_files: Vec<String> = copies.iter().map(|copy| copy.file.clone()).collect();
    private_files.extend(copy_files.clone());
    for file in git::unignored(root, &private_files)? {
        cx.warn(format_args!(
            "git does not ignore {file}; `cargo capy init` mends .gitignore"
        ));
    }

    let tracked = git::tracked(root, &copy_files)?;
    let once_tracked = match history {
        GitHistory::Search => git::once_tracked(root, &copy_files)?,
        GitHistory::Skip => Vec::new(),
    };
    for SyncedCopy { file, project, env } in copies {
        if tracked.contains(&file) {
            if !project.is_all_public(&env) {
                let untrack = if jj::manages(root) {
                    jj::UNTRACK
                } else {
                    "git rm --cached"
                };
                cx.warn(format_args!(
                    "git tracks {file}; run `{untrack} {}`, and {CHANGE_THE_SECRETS}",
                    os::quoted(&file)
                ));
            }
        } else if once_tracked.contains(&file) {
            cx.warn(format_args!(
                "git once tracked {file}; {CHANGE_THE_SECRETS}"
            ));
        }
    }
    Ok(())
}

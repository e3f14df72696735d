//! The checks of the workspace's files: the lockfiles, the private files, and what else reads them.

use std::collections::BTreeSet;

use capy_core::{KeyFile, VerifiedRevision};

use super::report::Verdict::{self, Fine, Skipped, Warning};
use crate::engine::sync::{Env, Files, OnRollback, Scope};
use crate::error::{Error, Result};
use crate::home::Home;
use crate::keys::UnlockedOrg;
use crate::sys::os;
use crate::workspace::{Project, gitignore, hooks};
use crate::{adopt, git, jj, text};

const SYNC_AND_COMMIT: &str = "run `cargo capy sync`, and commit capy.lock";

/// Gives the first error in any project, or else the first warning, or else the verdict on the last project.
pub(super) fn lockfiles(covered: &[Project], access: Option<&UnlockedOrg>) -> Result<Verdict> {
    let mut verdict = Skipped("there is no project here");
    for project in covered {
        // A member may hold keys for only some of a workspace's projects.
        let access = access.filter(|access| {
            !project.has_siblings() || access.keyring.reaches_project(&project.settings.project)
        });
        let found = lockfile(project, access).map_err(|failure| project.blame(failure))?;
        if !matches!(verdict, Warning { .. }) {
            verdict = found;
        }
    }
    Ok(verdict)
}

fn lockfile(project: &Project, access: Option<&UnlockedOrg>) -> Result<Verdict> {
    if project.lockfile()?.sections.is_empty() {
        return Err(Error::failed(
            "capy.lock is missing or empty",
            SYNC_AND_COMMIT,
        ));
    }
    let files = Files::read(project, &Scope::All)?;
    let Some(access) = access else {
        return Ok(Fine(
            "it is well formed; its seals take a key to check".into(),
        ));
    };
    let envs = files.verify(project, access, OnRollback::Refuse)?;
    let behind = envs.iter().filter(|env| is_behind_server(env));
    let behind = text::list(behind.map(|env| project.env_label(&env.name)));
    if !behind.is_empty() {
        return Ok(Warning {
            detail: format!("it is behind the server in {behind}"),
            fix: SYNC_AND_COMMIT.into(),
        });
    }
    if git::repository_root(project.dir()).is_some() && !git::tracks(project.dir(), "capy.lock") {
        let file = os::quoted(&project.shown("capy.lock"));
        return Ok(Warning {
            detail: "git does not track it".into(),
            fix: format!("run `git add {file}`"),
        });
    }
    Ok(Fine("it is sealed, and at the server's revisions".into()))
}

fn is_behind_server(env: &Env<'_>) -> bool {
    let in_lockfile = env.in_lockfile.as_deref().map(VerifiedRevision::revision);
    let on_server = env.head.as_deref().map(VerifiedRevision::revision);
    in_lockfile != on_server
}

/// The files that may hold a key or a secret, from the workspace's root.
fn private_files(covered: &[Project]) -> Vec<String> {
    let mut files = BTreeSet::from([".capy".to_owned()]);
    for project in covered {
        let sections = project
            .settled_lockfile()
            .map(|loaded| loaded.lockfile.sections)
            .unwrap_or_default();
        for env in sections.into_keys().chain(project.local_envs()) {
            files.extend(
                project
                    .settings
                    .override_files(&env)
                    .into_iter()
                    .map(|file| project.shown(&file)),
            );
            let is_shared_in_git =
                project.is_all_public(&env) && git::tracks_path(&project.working_copy_path(&env));
            if !is_shared_in_git {
                files.insert(project.working_copy_name(&env));
            }
        }
        files.insert(project.shown(".capy"));
    }
    let root = covered[0].workspace_dir();
    files.retain(|file| root.join(file).symlink_metadata().is_ok());
    files.into_iter().collect()
}

/// Warns if other users of this machine have access to a key or a working copy.
pub(super) fn modes(covered: &[Project], home: &Home) -> Verdict {
    let root = covered[0].workspace_dir();
    let mut paths: Vec<_> = private_files(covered)
        .iter()
        .map(|name| root.join(name))
        .collect();
    paths.push(home.path().to_owned());
    for project in covered {
        paths.push(project.dir().join(KeyFile::DEFAULT_PATH));
    }
    paths.extend(home.secret_files());

    paths.retain(|path| capy_files::is_open_to_others(path));
    if paths.is_empty() {
        return Fine("only you can read the keys and working copies".into());
    }
    let open = text::counted(paths.len(), "private path");
    Warning {
        detail: format!("other users have access to {open}"),
        fix: format!("run `{}`", os::command_to_close(&paths)),
    }
}

/// Fails if a private file is in git, or could get there.
pub(super) fn gitignore(project: &Project, covered: &[Project]) -> Result<Verdict> {
    let root = project.workspace_dir();
    git::check(root)?;
    let private = private_files(covered);
    let mut tracked = private.clone();
    tracked.retain(|file| git::tracks(root, file));
    if !tracked.is_empty() {
        let cause = format!("git tracks {}", text::list(&tracked));
        let untrack = if jj::manages(root) {
            jj::UNTRACK
        } else {
            "git rm -r --cached"
        };
        let fix = format!(
            "run `{untrack} {}`, and then `cargo capy scan --history`",
            tracked.join(" ")
        );
        return Err(Error::failed(cause, fix));
    }
    if gitignore::mended(root, &[], &[])?.is_some() {
        return Err(Error::failed(
            ".gitignore lacks some of Capy's lines",
            "run `cargo capy init`, which only adds them",
        ));
    }
    // A line for a template, such as `!.env.dist`, may also match an environment's working copy.
    let unignored = git::unignored(root, &private)?;
    if !unignored.is_empty() {
        return Err(Error::failed(
            format!("git does not ignore {}", text::list(&unignored)),
            "run `cargo capy init`, which mends .gitignore",
        ));
    }
    Ok(match jj::tracked(root, &private) {
        Some(tracked) if tracked.is_empty() => {
            Fine("the working copies and .capy/ are ignored".into())
        }
        Some(tracked) => Warning {
            detail: format!("jj tracks {}", text::list(&tracked)),
            fix: jj::untrack_advice(&tracked),
        },
        None => Warning {
            detail: "jj cannot be asked whether it tracks a working copy".into(),
            fix: "put jj on PATH, and check that `jj file list` works here".into(),
        },
    })
}

pub(super) fn workspace_members(project: &Project) -> Result<Verdict> {
    if project.stage_excludes()?.is_none() {
        return Ok(Fine("Cargo takes no folder of Capy's for a member".into()));
    }
    Ok(Warning {
        detail: "a pattern in `members` matches .capy/, which Cargo then fails on".into(),
        fix: "run `cargo capy init`, which adds it to `exclude`".into(),
    })
}

pub(super) fn passed_over(project: &Project) -> Result<Verdict> {
    let found = project.passed_over()?;
    if found.is_empty() {
        return Ok(Fine("no .env file is passed over".into()));
    }
    let files = text::list(found.iter().map(|passed| &passed.file));
    Ok(Warning {
        detail: format!("Capy passes over {files}"),
        fix: join_distinct(found.iter().map(|passed| passed.advice.as_str())),
    })
}

/// Warns of the crates in the build that read `.env` by themselves.
///
/// Other tools that read it still appear in the files after their recipes are followed, so a
/// warning of them would never go away. Only `adopt` names those.
pub(super) fn raw_readers(project: &Project) -> Result<Verdict> {
    if let Some(name) = adopt::unused_patch(project) {
        return Err(Error::failed(
            format!(
                "Cargo.lock has the registry's {name}, which takes snippets for values, so its patch is not in use"
            ),
            format!(
                "run `cargo update {name}`; if that changes nothing, `cargo tree --invert {name}` shows what pins it"
            ),
        ));
    }
    let mut readers = adopt::raw_readers(project);
    readers.retain(|reader| reader.is_in_the_build);
    if readers.is_empty() {
        return Ok(Fine("no crate takes a snippet for a value".into()));
    }
    let places = readers
        .iter()
        .map(|reader| format!("{} in {}", reader.tool, reader.file));
    Ok(Warning {
        detail: format!("these get snippets for values: {}", text::list(places)),
        fix: join_distinct(readers.iter().map(|reader| reader.recipe.as_str())),
    })
}

fn join_distinct<'a>(fixes: impl Iterator<Item = &'a str>) -> String {
    let distinct: BTreeSet<&str> = fixes.collect();
    Vec::from_iter(distinct).join("; ")
}

pub(super) fn commit_hook(project: &Project) -> Verdict {
    // This comes first, since no repair of git's hook would guard what jj commits.
    if jj::manages(project.workspace_dir()) {
        return Warning {
            detail: jj::UNGUARDED.into(),
            fix: jj::SCAN_BY_HAND.into(),
        };
    }
    let state = hooks::state(project);
    if matches!(state, hooks::State::Working) {
        return Fine("installed".into());
    }
    match state.fault() {
        Some(hooks::Fault { cause, fix }) => Warning { detail: cause, fix },
        None => Skipped("not installed; `cargo capy hooks install` scans each commit"),
    }
}

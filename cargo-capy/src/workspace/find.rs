//! Finds the project that a command is for, or that a file belongs to.

use std::path::Path;

use capy_core::EnvName;
use capy_core::workspace::Location;

use super::Project;
use super::locate::{has_manifest_above, locate, start_dir, workspaces_in_repository};
use crate::context::Context;
use crate::error::{Error, Result};

impl Project {
    /// The project nearest to the current folder, or to `--manifest-path`.
    pub(crate) fn open(cx: &Context) -> Result<Self> {
        if let Some(project) = Self::find(cx)? {
            return Ok(project);
        }
        Err(Error::failed(
            format!("Capy is not set up in {}", locate(cx)?.root.dir().display()),
            "run `cargo capy adopt`, with `--server URL` for a team server",
        ))
    }

    /// Like [`Project::open`], but gives `None` for a workspace that does not use Capy.
    pub(crate) fn find(cx: &Context) -> Result<Option<Self>> {
        let location = locate(cx)?;
        let start = start_dir(cx)?;
        match Self::at(cx, location)? {
            Some(root) => root.nearest(&start).map(Some),
            None => Ok(owner_of_nearest_dotenv(cx, &start)),
        }
    }
}

/// The programs of a workspace that does not use Capy may read a `.env` that another workspace
/// in the repository keeps.
fn owner_of_nearest_dotenv(cx: &Context, start: &Path) -> Option<Project> {
    let mut candidates = start.ancestors().map(|dir| dir.join(".env"));
    let file = candidates.find(|file| file.is_file())?;
    let (owner, _) = owner_anywhere(cx, &file).ok()??;
    Some(owner)
}

/// The root project of each workspace that uses Capy in the git repository around `dir`.
pub(crate) fn in_repository(cx: &Context, dir: &Path) -> Vec<Project> {
    workspaces_in_repository(dir)
        .into_iter()
        .filter_map(|location| Project::at(cx, location).ok().flatten())
        .collect()
}

/// The root project around here, if there is one, for the commands that also work outside any.
pub(crate) fn nearby(cx: &Context) -> Result<Option<Project>> {
    if !is_in_workspace(cx) {
        return Ok(None);
    }
    Project::at(cx, locate(cx)?)
}

/// The project and the environment that a file is the working copy of. Its workspace may be above
/// it, above the current folder, or anywhere in the repository.
pub(crate) fn owner_anywhere(cx: &Context, path: &Path) -> Result<Option<(Project, EnvName)>> {
    let file_dir = path.parent().unwrap_or(path);
    let current_dir = std::env::current_dir().unwrap_or_default();
    for dir in [file_dir, &current_dir] {
        if let Ok(location) = Location::find(dir)
            && let Some(root) = Project::at(cx, location)?
            && let Some(owner) = root.owner_of(path)
        {
            return Ok(Some(owner));
        }
    }
    let roots = in_repository(cx, file_dir);
    Ok(roots.iter().find_map(|root| root.owner_of(path)))
}

pub(crate) fn is_in_workspace(cx: &Context) -> bool {
    cx.manifest_path.is_some() || start_dir(cx).is_ok_and(|dir| has_manifest_above(&dir))
}

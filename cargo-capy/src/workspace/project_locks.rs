//! The lockfiles of a workspace's projects, as a commit or the checkout has them.

use std::path::Path;

use capy_core::workspace::{LOCKFILE, Lockfile, MAX_LOCKFILE_BYTES, Manifest, Settings};
use capy_core::{MAX_FILE_BYTES, ProjectId};

use super::{Project, relative};
use crate::error::Result;
use crate::git;

const MANIFEST: &str = "Cargo.toml";

pub(crate) struct ProjectLock {
    /// From the workspace's root. The root's is empty.
    pub(crate) folder: String,
    /// `None` if the project has no such file.
    pub(crate) lockfile: Option<Lockfile>,
}

impl ProjectLock {
    /// The lockfiles of the projects that a git revision's own manifest lists, or of `only` one.
    /// Nothing else of that manifest is used, so a pull request cannot name a server to be asked.
    pub(crate) fn in_commit(
        workspace_dir: &Path,
        revision: &str,
        only: Option<&ProjectId>,
    ) -> Result<Vec<Self>> {
        let commit = git::commit_of(workspace_dir, revision)?;
        read_commit(workspace_dir, &commit, only)
            .map_err(|failure| failure.prefixed(&format!("in git:{revision}, ")))
    }

    /// Like [`ProjectLock::in_commit`], for the files on disk.
    pub(crate) fn in_checkout(
        any_project: &Project,
        only: Option<&ProjectId>,
    ) -> Result<Vec<Self>> {
        let mut locks = Vec::new();
        for project in any_project.all() {
            if is_wanted(&project.settings, only) {
                let lockfile = project.has_lockfile().then(|| project.lockfile());
                locks.push(Self::new(&project.settings, lockfile.transpose()?));
            }
        }
        Ok(locks)
    }

    fn new(settings: &Settings, lockfile: Option<Lockfile>) -> Self {
        Self {
            folder: settings.folder.clone(),
            lockfile,
        }
    }

    /// The folder as messages name it, which is `.` for the root's.
    pub(crate) fn folder_label(&self) -> &str {
        if self.folder.is_empty() {
            "."
        } else {
            &self.folder
        }
    }
}

fn is_wanted(settings: &Settings, only: Option<&ProjectId>) -> bool {
    only.is_none_or(|id| *id == settings.project)
}

fn read_commit(root: &Path, commit: &str, only: Option<&ProjectId>) -> Result<Vec<ProjectLock>> {
    let Some(bytes) = git::file_in(root, commit, MANIFEST, MAX_FILE_BYTES)? else {
        return Ok(Vec::new());
    };
    let mut locks = Vec::new();
    for settings in Manifest::parse(&root.join(MANIFEST), &bytes)?.projects()? {
        if is_wanted(&settings, only) {
            let lockfile = read_lockfile(root, commit, &settings)?;
            locks.push(ProjectLock::new(&settings, lockfile));
        }
    }
    Ok(locks)
}

fn read_lockfile(root: &Path, commit: &str, settings: &Settings) -> Result<Option<Lockfile>> {
    let path = relative(root, &settings.dir.join(LOCKFILE));
    let Some(bytes) = git::file_in(root, commit, &path, MAX_LOCKFILE_BYTES)? else {
        return Ok(None);
    };
    let in_file = |error: capy_core::Error| {
        // The usual advice is for the file on disk, which may well be sound.
        if error.kind() == capy_core::ErrorKind::TooNew {
            return error.in_file(&path);
        }
        error
            .in_file(&path)
            .with_help("compare another commit, or commit a sound lock on that branch")
    };
    let lockfile = Lockfile::parse(&bytes).map_err(in_file)?;
    lockfile.check_belongs_to(settings).map_err(in_file)?;
    Ok(Some(lockfile))
}

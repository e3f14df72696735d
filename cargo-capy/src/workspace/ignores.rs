//! Keeps Capy's private files out of git, and its folder out of Cargo's members.

use std::path::Path;

use super::gitignore;
use crate::error::{Error, Result};
use crate::git;
use crate::sys::files::{self, Readers, Staged};
use crate::workspace::{FileKind, Project, Tree, relative};

/// Prepares the workspace's `.gitignore` with the lines that it lacks, or nothing if it has them all.
pub(crate) fn stage_ignore(root: &Path, phrase_file: Option<&Path>) -> Result<Option<Staged>> {
    let dotenvs = Tree::read(root).dotenvs.into_iter();
    let templates = dotenvs.filter(|(_, kind)| *kind == FileKind::Template);
    let templates: Vec<_> = templates
        .map(|(path, _)| relative(root, &path).into())
        .collect();
    let Some(mended) = gitignore::mended(root, phrase_file.as_slice(), &templates)? else {
        return Ok(None);
    };
    Staged::new(&root.join(".gitignore"), &mended, Readers::Anyone).map(Some)
}

/// Adds a line for each working copy that git does not ignore yet.
pub(crate) fn ignore_working_copies(any_project: &Project) -> Result<()> {
    // Where git fails, every file would seem to need a line, at every run. A sync warns of that failure.
    if git::check(any_project.workspace_dir()).is_err() {
        return Ok(());
    }
    for project in any_project.all() {
        for env in project.local_envs() {
            // No `.gitignore` is written in a place where no working copy may be.
            project.place(&env)?;
            let path = project.working_copy_path(&env);
            // A working copy that is yet to be written needs its line too, since `sync` adds none.
            let has_folder = path.parent().is_some_and(Path::exists);
            if has_folder && git::would_add(&path) && !git::tracks_path(&path) {
                ignore_file(&project, &path)?;
            }
        }
    }
    Ok(())
}

/// The line goes in the workspace's own `.gitignore`, unless only one beside the file can cover it.
fn ignore_file(project: &Project, file: &Path) -> Result<()> {
    let workspace_dir = project.workspace_dir();
    let beside = file.with_file_name("");
    for dir in [workspace_dir, &beside] {
        if let Ok(inside) = file.strip_prefix(dir)
            && git::would_add(file)
        {
            let longer = gitignore::with_own_line(dir, &git::literal_pattern(inside))?;
            Staged::new(&dir.join(".gitignore"), &longer, Readers::Anyone)?.commit()?;
            project
                .cx
                .status("Updated", relative(workspace_dir, &dir.join(".gitignore")));
        }
    }
    Ok(())
}

/// Keeps files out of git in this clone alone, which changes no tracked file. Without a repository,
/// the lines go in the `.gitignore` of `dir`.
pub(crate) fn exclude_locally<'a>(dir: &Path, paths: impl Iterator<Item = &'a Path>) -> Result<()> {
    let top = git::repository_root(dir);
    let list = match git::output(dir, &["rev-parse", "--git-path", "info/exclude"]) {
        Some(path) => dir.join(String::from_utf8_lossy(&path).trim_end()),
        None => dir.join(".gitignore"),
    };
    for path in paths {
        let Ok(inside) = path.strip_prefix(top.unwrap_or(dir)) else {
            continue;
        };
        if top.is_none() || (git::would_add(path) && !git::tracks_path(path)) {
            let info = list.with_file_name("");
            std::fs::create_dir_all(&info).map_err(|error| Error::io("create", &info, &error))?;
            files::append_line(&list, &git::literal_pattern(inside))?;
        }
    }
    Ok(())
}

/// Lists `.capy/` under `exclude` in Cargo.toml, if a pattern under `members` would match it.
pub(crate) fn exclude_state_dir(project: &Project) -> Result<()> {
    if let Some(manifest) = project.stage_excludes()? {
        manifest.commit()?;
        project.cx.status(
            "Updated",
            "Cargo.toml, so that Cargo does not take .capy/ for a member; commit it",
        );
    }
    Ok(())
}

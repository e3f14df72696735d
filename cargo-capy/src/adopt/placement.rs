//! Chooses the project and the environment for a `.env` file that has none yet.

use std::ops::Range;
use std::path::Path;

use capy_core::EnvName;
use capy_core::workspace::normalize;

use super::Workspace;
use crate::error::{Error, Result};
use crate::workspace::SPARE_DEV_FILE;
use crate::workspace::{Tree, env_stem, relative};

/// The numbers that are tried after a name that is taken, as in `staging-2`.
const NUMBERS: Range<u32> = 2..100;
/// The lengths of a file's stem that can start a numbered name.
const NUMBERED_STEM_BYTES: Range<usize> = 1..25;

pub(super) struct Placement {
    /// The project's folder, as the settings have it. It is empty for the root's project.
    pub(super) folder: String,
    pub(super) env: EnvName,
}

pub(super) fn choose(workspace: &Workspace, path: &Path, tree: &Tree) -> Result<Placement> {
    let dir = path.parent().unwrap_or(path);
    let own_folder = relative(workspace.dir(), dir);
    let is_project = workspace.has_folder(&own_folder);
    // The root's `.env` was left alone by an earlier run, and is named now.
    if path.ends_with(".env")
        && own_folder.is_empty()
        && is_free(workspace, "", &EnvName::dev(), path)?
    {
        return Ok(Placement {
            folder: own_folder,
            env: EnvName::dev(),
        });
    }
    if path.ends_with(".env") && !is_project {
        let env = EnvName::dev();
        // The root's programs have been reading the nearest `.env` at or above the root.
        let serves_root = workspace.dir().starts_with(dir) && is_free(workspace, "", &env, path)?;
        let folder = if serves_root {
            String::new()
        } else {
            own_folder
        };
        return Ok(Placement { folder, env });
    }

    let is_package = dir.join("Cargo.toml").exists();
    let dev_beside = workspace
        .copies
        .iter()
        .find(|copy| copy.env.is_dev() && copy.path.parent() == Some(dir));
    let folder = if is_project || (is_package && !has_dotenv_above(tree, dir)) {
        own_folder.clone()
    } else if let Some(copy) = dev_beside {
        copy.folder.clone()
    } else {
        workspace.folder_around(dir)
    };

    let stem = env_stem(&file_name(path)).unwrap_or_default().to_owned();
    let with_folder = format!("{}-{stem}", file_name(dir));
    // One package's file must not become what `--env` means for the project's other packages.
    let preferred = if is_package && folder != own_folder {
        vec![with_folder]
    } else if stem == "dev" {
        vec![stem.clone(), "development".into()]
    } else {
        vec![stem.clone(), with_folder]
    };
    for name in preferred.into_iter().chain(numbered_names(&stem)) {
        if let Some(env) = to_env_name(&name)
            && is_free(workspace, &folder, &env, path)?
        {
            return Ok(Placement { folder, env });
        }
    }
    Err(Error::failed(
        "no name is free for its environment",
        "rename the file",
    ))
}

fn has_dotenv_above(tree: &Tree, dir: &Path) -> bool {
    tree.dotenvs
        .iter()
        .any(|(path, _)| path.ends_with(".env") && dir.starts_with(path.with_file_name("")))
}

fn file_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default();
    name.to_string_lossy().into_owned()
}

fn numbered_names(stem: &str) -> impl Iterator<Item = String> {
    let is_usable =
        NUMBERED_STEM_BYTES.contains(&stem.len()) && stem.starts_with(char::is_alphabetic);
    let start = if is_usable { stem } else { "env" };
    NUMBERS.map(move |number| format!("{start}-{number}"))
}

pub(super) fn to_env_name(text: &str) -> Option<EnvName> {
    let name = text
        .to_ascii_lowercase()
        .replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    name.trim_matches('-').parse().ok()
}

/// Whether `path` can become this environment's working copy without displacing a file or values.
fn is_free(workspace: &Workspace, folder: &str, env: &EnvName, path: &Path) -> Result<bool> {
    let usual_path = normalize(&workspace.dir().join(folder).join(env.default_file()));
    let has_values = workspace.lockfile(folder)?.is_some_and(|lockfile| {
        let section = lockfile.sections.get(env);
        section.is_some_and(|section| !section.entries().is_empty())
    });
    let displaces_file = usual_path != path && usual_path.exists();
    if displaces_file || has_values {
        return Ok(false);
    }
    let has_other_file = workspace.project(folder).is_some_and(|project| {
        project.working_copy_path(env) != usual_path && project.settings.file(env) != SPARE_DEV_FILE
    });
    let is_taken_in_plan = workspace
        .copies
        .iter()
        .any(|copy| copy.folder == folder && copy.env == *env);
    Ok(!has_other_file && !is_taken_in_plan)
}

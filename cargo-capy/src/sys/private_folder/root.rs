//! Chooses the folder that holds one user's private folders.

use std::path::{Path, PathBuf};

use crate::sys::os::private_places;

/// Cargo keeps this file at the top of a target folder, however that folder was chosen.
const MARK_OF_TARGET_FOLDER: &str = ".rustc_info.json";

/// A folder that exists, is this user's alone, and has a path in UTF-8.
pub(crate) struct Root {
    path: PathBuf,
    is_in_memory: bool,
}

impl Root {
    /// Whether this system has folders in memory at all.
    pub(crate) const CAN_BE_IN_MEMORY: bool = cfg!(target_os = "linux");
    /// The variable by which a person can name another place for it.
    pub(crate) const VARIABLE: &str = if cfg!(windows) { "TMP" } else { "TMPDIR" };

    /// The first that can be made outside `repository` and Cargo's target folder. One in memory
    /// comes before any on disk.
    pub(crate) fn choose(repository: &Path) -> Option<Self> {
        let target = std::env::var_os("CARGO_TARGET_DIR").map(PathBuf::from);
        let avoided = [Some(repository), target.as_deref()];
        let avoided = Vec::from_iter(avoided.into_iter().flatten());
        Self::choose_among(&private_places::parents(), &avoided)
    }

    fn choose_among(parents: &[PathBuf], avoided: &[&Path]) -> Option<Self> {
        let mut avoided = Vec::from_iter(avoided.iter().flat_map(dunce::canonicalize));
        // An image may have its sources at the top of the file system, outside of which nothing lies.
        avoided.retain(|dir| dir.parent().is_some());
        for is_in_memory in [true, false] {
            for parent in parents {
                if private_places::is_in_memory(parent) == is_in_memory
                    && let Some(path) = create_in(parent, &avoided)
                {
                    return Some(Self { path, is_in_memory });
                }
            }
        }
        None
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        self.is_in_memory
    }
}

fn create_in(parent: &Path, avoided: &[PathBuf]) -> Option<PathBuf> {
    let parent = dunce::canonicalize(parent).ok()?;
    let is_avoided = avoided.iter().any(|dir| parent.starts_with(dir));
    let is_target = |dir: &Path| dir.join(MARK_OF_TARGET_FOLDER).exists();
    if is_avoided || parent.ancestors().any(is_target) || parent.to_str().is_none() {
        return None;
    }
    let path = parent.join(private_places::root_name());
    capy_files::create_private_dir(&path).ok()?;
    // Another user may have made the folder first, and could then read or replace the files.
    private_places::is_private_folder(&path).then_some(path)
}

pub(super) fn is_root(path: &Path) -> bool {
    path.ends_with(private_places::root_name()) && private_places::is_private_folder(path)
}

/// The roots that earlier commands have made, as far as this process's variables lead to them.
pub(super) fn existing() -> impl Iterator<Item = PathBuf> {
    let name = private_places::root_name();
    let parents = private_places::parents().into_iter();
    parents
        .map(move |parent| parent.join(&name))
        .filter(|path| private_places::is_private_folder(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folders<const N: usize>(top: &Path, names: [&str; N]) -> [PathBuf; N] {
        names.map(|name| {
            std::fs::create_dir_all(top.join(name)).unwrap();
            dunce::canonicalize(top.join(name)).unwrap()
        })
    }

    #[test]
    fn root_is_outside_the_repository_and_any_target_folder() {
        let top = tempfile::tempdir().unwrap();
        let parents = folders(top.path(), ["repo/tmp", "built/tmp", "free"]);
        std::fs::write(top.path().join("built").join(MARK_OF_TARGET_FOLDER), "").unwrap();
        let repository = top.path().join("repo");
        let root = Root::choose_among(&parents, &[&repository]).unwrap();
        assert_eq!(root.path().parent().unwrap(), parents[2]);
        assert!(is_root(root.path()));
        assert!(Root::choose_among(&parents[..2], &[&repository]).is_none());
        assert!(Root::choose_among(&parents, &[Path::new("/")]).is_some());
    }

    #[cfg(unix)]
    #[test]
    fn link_and_folder_that_others_can_enter_are_passed_over() {
        use std::os::unix::fs::{PermissionsExt, symlink};

        let top = tempfile::tempdir().unwrap();
        let parents = folders(top.path(), ["linked", "open", "free"]);
        let name = private_places::root_name();
        capy_files::create_private_dir(&top.path().join("elsewhere")).unwrap();
        symlink("../elsewhere", parents[0].join(&name)).unwrap();
        let [open] = folders(&parents[1], [&name]);
        std::fs::set_permissions(open, PermissionsExt::from_mode(0o755)).unwrap();
        let root = Root::choose_among(&parents, &[]).unwrap();
        assert_eq!(root.path().parent().unwrap(), parents[2]);
    }
}

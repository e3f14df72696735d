//! The files of a repository, with the `.env` files that git ignores.

use std::path::{Component, Path, PathBuf};

use capy_core::workspace::{Manifest, normalize};
use ignore::WalkBuilder;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::FileKind;
use crate::failure::{Exit, Result};
use crate::{git, home};

/// The folder that no setting can reach out of: the git repository, or else the workspace itself.
/// A home folder that is kept in git does not count, since it holds every other project too.
pub(crate) fn repository_of(workspace: &Path) -> &Path {
    git::top(workspace)
        .filter(|top| Some(*top) != std::env::home_dir().as_deref())
        .unwrap_or(workspace)
}

/// The way from the folder `from` to `to`, with `/` between its parts.
pub(crate) fn relative(from: &Path, to: &Path) -> String {
    let to = normalize(to);
    let shared = from.components().zip(to.components()).take_while(|(a, b)| a == b).count();
    let up = from.components().skip(shared).map(|_| Component::ParentDir);
    let parts = up.chain(to.components().skip(shared));
    parts.map(|part| part.as_os_str().to_string_lossy()).collect::<Vec<_>>().join("/")
}

#[derive(Default)]
pub(crate) struct Tree {
    /// Those that git does not ignore, sorted.
    pub(crate) files: Vec<PathBuf>,
    /// Those that are named like a `.env`, ignored or not, in every folder that is not ignored.
    pub(crate) dotenvs: Vec<(PathBuf, FileKind)>,
}

impl Tree {
    pub(crate) fn read(top: &Path) -> Self {
        let is_foreign = |dir: &Path| {
            [".git", "node_modules"].iter().any(|name| dir.ends_with(name))
                || [".git", "CACHEDIR.TAG", ".cargo-checksum.json"]
                    .iter()
                    .any(|mark| dir.join(mark).exists())
        };
        let is_dir = |entry: &ignore::DirEntry| entry.file_type().is_some_and(|kind| kind.is_dir());
        let mut walk = WalkBuilder::new(top);
        walk.hidden(false).ignore(false).parents(false).require_git(false);
        walk.sort_by_file_name(Ord::cmp);
        walk.filter_entry(move |entry| !(is_dir(entry) && is_foreign(entry.path())));
        let mut tree = Self::default();
        for entry in walk.build().flatten() {
            if !is_dir(&entry) {
                tree.files.push(entry.into_path());
                continue;
            }
            let named = |name: String| Some((entry.path().join(&name), FileKind::of(&name)?));
            let found = home::entries(entry.path()).into_iter().filter_map(named);
            tree.dotenvs.extend(found.filter(|(path, _)| path.is_file()));
        }
        tree
    }
}

/// The paths under a workspace's `exempt` setting.
pub(crate) struct Exempt {
    rules: Gitignore,
    top: PathBuf,
}

impl Exempt {
    pub(crate) fn of(manifest: &Manifest) -> Result<Self> {
        let top = repository_of(manifest.dir());
        let invalid = |error: ignore::Error| {
            Exit::Failed.because(
                format!("{}: `exempt` has a wrong pattern: {error}", manifest.path().display()),
                "write it as in .gitignore, such as tests/fixtures/",
            )
        };
        let mut rules = GitignoreBuilder::new(top);
        for pattern in manifest.exempt()? {
            // One with a `/` before its end starts at the workspace's root, and may climb from there.
            let (not, path) = pattern.strip_prefix('!').map_or(("", pattern), |path| ("!", path));
            let line = if path.trim_end_matches('/').contains('/') {
                let climbs = path.matches("../").count();
                let start = manifest.dir().ancestors().nth(climbs).unwrap_or(top);
                let start = git::literal_pattern(start.strip_prefix(top).unwrap_or(Path::new("")));
                format!("{not}{start}/{}", path.trim_start_matches("../").trim_start_matches('/'))
            } else {
                pattern.to_owned()
            };
            rules.add_line(None, &line).map_err(invalid)?;
        }
        Ok(Self { rules: rules.build().map_err(invalid)?, top: top.to_owned() })
    }

    /// `file` is absolute.
    pub(crate) fn covers(&self, file: &Path) -> bool {
        file.strip_prefix(&self.top)
            .is_ok_and(|file| self.rules.matched_path_or_any_parents(file, false).is_ignore())
    }
}

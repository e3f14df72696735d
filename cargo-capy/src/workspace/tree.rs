//! The files of a repository, with the `.env` files that git ignores.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use capy_core::workspace::{Manifest, normalize};
use ignore::WalkBuilder;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::FileKind;
use crate::error::{Error, Result};
use crate::git;

/// The folder that no setting can reach out of: the git repository, or else the workspace itself.
/// A home folder that is kept in git does not count, since it holds every other project too.
pub(crate) fn repository_of(workspace: &Path) -> &Path {
    git::repository_root(workspace)
        .filter(|top| Some(*top) != std::env::home_dir().as_deref())
        .unwrap_or(workspace)
}

/// The way from the folder `from` to `to`, with `/` between its parts.
pub(crate) fn relative(from: &Path, to: &Path) -> String {
    let to = normalize(to);
    let shared = from
        .components()
        .zip(to.components())
        .take_while(|(a, b)| a == b)
        .count();
    let up = from.components().skip(shared).map(|_| Component::ParentDir);
    let parts = up.chain(to.components().skip(shared));
    parts
        .map(|part| part.as_os_str().to_string_lossy())
        .collect::<Vec<_>>()
        .join("/")
}

#[derive(Default)]
pub(crate) struct Tree {
    /// The files that git does not ignore, sorted.
    pub(crate) files: Vec<PathBuf>,
    /// The files that are named like a `.env`, ignored or not, in each folder down to the first that is ignored.
    pub(crate) dotenvs: Vec<(PathBuf, FileKind)>,
    /// The folders that git does not ignore.
    folders: BTreeSet<PathBuf>,
    top: PathBuf,
    /// Those of the `.env` files that git tracks.
    tracked: OnceCell<BTreeSet<PathBuf>>,
}

/// Whether a folder is git's or jj's own, another repository, a cache such as `target/`, or vendored code.
fn is_foreign(dir: &Path) -> bool {
    const NAMES: [&str; 3] = [".git", ".jj", "node_modules"];
    const MARKS: [&str; 3] = [".git", "CACHEDIR.TAG", ".cargo-checksum.json"];
    NAMES.iter().any(|name| dir.ends_with(name)) || MARKS.iter().any(|mark| dir.join(mark).exists())
}

impl Tree {
    pub(crate) fn read(top: &Path) -> Self {
        let mut tree = Self {
            top: top.to_owned(),
            ..Self::default()
        };
        tree.find_unignored(top);
        tree.find_dotenvs();
        tree
    }

    fn find_unignored(&mut self, top: &Path) {
        let is_dir = |entry: &ignore::DirEntry| entry.file_type().is_some_and(|kind| kind.is_dir());
        let mut walk = WalkBuilder::new(top);
        walk.hidden(false)
            .ignore(false)
            .parents(false)
            .require_git(false);
        walk.sort_by_file_name(Ord::cmp);
        walk.filter_entry(move |entry| !(is_dir(entry) && is_foreign(entry.path())));
        for entry in walk.build().flatten() {
            if is_dir(&entry) {
                self.folders.insert(entry.into_path());
            } else {
                self.files.push(entry.into_path());
            }
        }
    }

    /// Looks in each folder that git does not ignore, and in the ignored folders directly in those.
    fn find_dotenvs(&mut self) {
        let mut pending: Vec<PathBuf> = self.folders.iter().cloned().collect();
        while let Some(dir) = pending.pop() {
            let Ok(entries) = std::fs::read_dir(&dir) else {
                continue;
            };
            for entry in entries.flatten() {
                let path = entry.path();
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    let is_first_ignored =
                        self.folders.contains(&dir) && !self.folders.contains(&path);
                    if is_first_ignored && !is_foreign(&path) {
                        pending.push(path);
                    }
                } else if let Some(kind) = FileKind::of_path(&path)
                    && path.is_file()
                {
                    self.dotenvs.push((path, kind));
                }
            }
        }
        self.dotenvs
            .sort_by(|(left, _), (right, _)| left.cmp(right));
    }

    /// Whether git tracks one of the `.env` files. Whoever relies on a no must call [`git::check`] first.
    pub(crate) fn is_tracked(&self, dotenv: &Path) -> bool {
        let tracked = self.tracked.get_or_init(|| {
            let files = Vec::from_iter(
                self.dotenvs
                    .iter()
                    .map(|(path, _)| relative(&self.top, path)),
            );
            git::tracked(&self.top, &files)
                .unwrap_or_default()
                .iter()
                .map(|file| self.top.join(file))
                .collect()
        });
        tracked.contains(dotenv)
    }

    pub(crate) fn is_in_ignored_folder(&self, file: &Path) -> bool {
        file.parent().is_some_and(|dir| !self.folders.contains(dir))
    }
}

/// The advice for a `.env` in a folder that git ignores.
pub(crate) const IN_IGNORED_FOLDER: &str = "git ignores its whole folder, which no clone will have; move it out, or list it under `exempt` in Cargo.toml";

/// The paths under a workspace's `exempt` setting.
pub(crate) struct Exempt {
    rules: Gitignore,
    top: PathBuf,
}

impl Exempt {
    pub(crate) fn of(manifest: &Manifest) -> Result<Self> {
        let top = repository_of(manifest.dir());
        let invalid = |error: ignore::Error| {
            Error::failed(
                format!(
                    "{}: `exempt` has a wrong pattern: {error}",
                    manifest.path().display()
                ),
                "write it as in .gitignore, such as tests/fixtures/",
            )
        };
        let mut rules = GitignoreBuilder::new(top);
        for pattern in manifest.exempt()? {
            let line = anchored(pattern, manifest.dir(), top);
            rules.add_line(None, &line).map_err(invalid)?;
        }
        Ok(Self {
            rules: rules.build().map_err(invalid)?,
            top: top.to_owned(),
        })
    }

    /// Whether a pattern matches `file`, which must be absolute, or a folder above it.
    pub(crate) fn covers(&self, file: &Path) -> bool {
        file.strip_prefix(&self.top).is_ok_and(|file| {
            self.rules
                .matched_path_or_any_parents(file, false)
                .is_ignore()
        })
    }
}

/// An `exempt` pattern as a `.gitignore` in the repository's `top` would have it. A pattern with a
/// `/` before its end starts at the workspace's root, and may climb from there.
fn anchored(pattern: &str, workspace: &Path, top: &Path) -> String {
    let (negation, path) = match pattern.strip_prefix('!') {
        Some(path) => ("!", path),
        None => ("", pattern),
    };
    if !path.trim_end_matches('/').contains('/') {
        return pattern.to_owned();
    }
    let climbs = path.matches("../").count();
    let start = workspace.ancestors().nth(climbs).unwrap_or(top);
    let start = git::literal_pattern(start.strip_prefix(top).unwrap_or(Path::new("")));
    let rest = path.trim_start_matches("../").trim_start_matches('/');
    format!("{negation}{start}/{rest}")
}

//! Takes a workspace back to plaintext files and to the manifests that it had, with the present values.

mod manifests;
mod plaintext;
mod rewriting;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use capy_core::workspace::LOCKFILE;

use super::cargo_lock::{self, CargoLock};
use super::packages::Manifests;
use crate::engine::sync::{self, Ask, Intent, Request, Scope};
use crate::error::{Error, ErrorKind, Result};
use crate::keys::LazyOrg;
use crate::sys::files::{self, Readers, Staged};
use crate::workspace::hooks::Hooks;
use crate::workspace::{
    Before, FileKind, Project, Tree, WritePermit, gitignore, ignores, relative, repository_of,
};
use crate::{git, text};
use manifests::Restored;

pub(crate) struct Undo {
    root: Project,
    before: Option<Before>,
    /// The files that will hold the environments' values.
    pub(crate) working_copies: Vec<PathBuf>,
    /// The workspace's own manifest comes last.
    manifests: Vec<Restored>,
}

impl Undo {
    pub(crate) fn plan(project: &Project, access: &mut LazyOrg) -> Result<Self> {
        let root = project.all().remove(0);
        git::check(root.workspace_dir())?;
        let before = Before::adoption(root.workspace_dir());
        let manifests = manifests::restored(&root, before.as_ref())?;
        let mut working_copies = Vec::new();
        for project in root.covered() {
            for env in plaintext::environments(&project, access)? {
                working_copies.push(project.working_copy_path(&env));
            }
        }
        Ok(Self {
            root,
            before,
            working_copies,
            manifests,
        })
    }

    pub(crate) fn shown(&self, path: &Path) -> String {
        relative(self.root.workspace_dir(), path)
    }

    pub(crate) fn manifests(&self) -> impl Iterator<Item = &Path> {
        self.manifests
            .iter()
            .map(|manifest| manifest.path.as_path())
    }

    /// Checks what [`Undo::apply`] would refuse, as far as that shows without a sync.
    pub(crate) fn check(&self, access: &mut LazyOrg) -> Result<()> {
        for project in self.root.covered() {
            plaintext::check_synced(&project, access)?;
        }
        Ok(())
    }

    /// The settings go last, so that a run which is cut short can be run again.
    pub(crate) fn apply(&self, permit: &WritePermit, ask: Ask, access: &mut LazyOrg) -> Result<()> {
        let cx = &self.root.cx;
        let projects = self.root.covered();
        let pull = Request::without_yes(Scope::All, Intent::Pull, ask);
        sync::run_in_each(permit, &projects, access, &pull).map_err(|mut failure| {
            if failure.kind == ErrorKind::NeedsDecision {
                failure.help = format!("run `cargo capy sync` first, where {}", failure.help);
            }
            failure
        })?;

        let packages = Manifests::read(&Tree::read(repository_of(self.root.workspace_dir())));
        let mut decrypted = Vec::new();
        for project in &projects {
            decrypted.extend(plaintext::stage(
                project,
                &packages,
                self.before.as_ref(),
                access,
            )?);
        }
        let private_files = self.private_files();
        self.take_out_ignores()?;
        // No plaintext is written before git is sure to ignore it.
        ignores::exclude_locally(
            self.root.workspace_dir(),
            private_files.iter().map(PathBuf::as_path),
        )?;
        for file in decrypted {
            file.commit(permit, &self.root)?;
        }

        if git::repository_root(self.root.workspace_dir()).is_some() {
            Hooks::of(&self.root)?.remove_if_installed()?;
        }
        for project in &projects {
            files::remove_if_present(&project.dir().join(LOCKFILE))?;
        }
        self.remove_state()?;
        for manifest in &self.manifests {
            manifest.commit()?;
        }
        cx.status(
            "Restored",
            text::list(self.manifests().map(|path| self.shown(path))),
        );
        for root in BTreeSet::from_iter(self.manifests.iter().map(|manifest| &manifest.root)) {
            self.restore_cargo_lock(root)?;
        }
        Ok(())
    }

    /// The working copies, and the other files with values that only Capy's lines may have been hiding.
    fn private_files(&self) -> BTreeSet<PathBuf> {
        let tree = Tree::read(self.root.workspace_dir());
        let mut private = BTreeSet::from_iter(self.working_copies.clone());
        for (path, kind) in &tree.dotenvs {
            // After a run that was cut short, git no longer ignores these.
            let is_private = matches!(kind, FileKind::Override | FileKind::Leftover);
            if is_private || (*kind == FileKind::WorkingCopy && !git::would_add(path)) {
                private.insert(path.clone());
            }
        }
        private
    }

    fn take_out_ignores(&self) -> Result<()> {
        // Without a repository there is no other list, and a later `git init` needs these lines.
        if git::repository_root(self.root.workspace_dir()).is_none() {
            return Ok(());
        }
        let mut paths = BTreeSet::from_iter(
            self.working_copies
                .iter()
                .map(|file| file.with_file_name(".gitignore")),
        );
        paths.insert(self.root.workspace_dir().join(".gitignore"));
        for path in paths {
            let Ok(bytes) = std::fs::read(&path) else {
                continue;
            };
            let dir = path.with_file_name("");
            let own_files = self
                .working_copies
                .iter()
                .filter_map(|file| file.strip_prefix(&dir).ok());
            let rest = gitignore::without_own_lines(&bytes, &Vec::from_iter(own_files));
            match as_before(self.before.as_ref(), &path, rest) {
                rest if rest == bytes => {}
                rest if rest.is_empty() && self.contents_before(&path).is_none() => {
                    files::remove_if_present(&path)?
                }
                rest => Staged::new(&path, &rest, Readers::Anyone)?.commit()?,
            }
        }
        Ok(())
    }

    fn remove_state(&self) -> Result<()> {
        let dir = self.root.state_dir();
        match std::fs::remove_dir_all(&dir) {
            Err(error) if dir.exists() => Err(Error::io("remove", &dir, &error)),
            Ok(()) | Err(_) => Ok(()),
        }
    }

    fn contents_before(&self, path: &Path) -> Option<Vec<u8>> {
        self.before.as_ref()?.contents_of(path)
    }

    /// Takes the old lock if nothing else has changed, since Cargo would choose the newest dotenvy.
    fn restore_cargo_lock(&self, root: &Path) -> Result<()> {
        let path = root.with_file_name("Cargo.lock");
        if !path.exists() {
            return Ok(());
        }
        let is_updated = cargo_lock::update(root, &["--workspace"]).is_ok();
        if let Some(old) = self.contents_before(&path)
            && self.are_manifests_as_before()
            && adds_nothing(
                &CargoLock::beside(root),
                &CargoLock::parse(&String::from_utf8_lossy(&old)),
            )
        {
            return Staged::new(&path, &old, Readers::Anyone)?.commit();
        }
        if !is_updated {
            let shown = self.shown(&path);
            self.root.cx.warn(format_args!(
                "{shown} could not be updated; run `cargo update --workspace` to see why"
            ));
        }
        Ok(())
    }

    fn are_manifests_as_before(&self) -> bool {
        let top = repository_of(self.root.workspace_dir());
        self.before.as_ref().is_some_and(|before| {
            git::output(
                top,
                &[
                    "diff",
                    "--quiet",
                    &before.commit,
                    "--",
                    ":(glob)**/Cargo.toml",
                ],
            )
            .is_some()
        })
    }
}

/// Whether `now` has no package that `old` lacks, apart from those that the stand-in is about.
fn adds_nothing(now: &CargoLock, old: &CargoLock) -> bool {
    now.packages.iter().all(|package| {
        let is_loader = ["dotenvy", "dotenv", "capy-dotenv"].contains(&package.name.as_str());
        is_loader
            || old
                .named(&package.name)
                .any(|then| then.version == package.version)
    })
}

/// A file's old bytes, if `bytes` differ from them only in the line ends at their end. Capy adds
/// one to a last line that lacks it.
fn as_before(before: Option<&Before>, path: &Path, bytes: Vec<u8>) -> Vec<u8> {
    match before.and_then(|before| before.contents_of(path)) {
        Some(old) if old.trim_ascii_end() == bytes.trim_ascii_end() => old,
        Some(_) | None => bytes,
    }
}

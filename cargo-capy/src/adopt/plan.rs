//! All that one run of `adopt` will do.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use capy_core::workspace::Location;

use super::copies::Survey;
use super::encrypted::Encrypted;
use super::packages::Manifests;
use super::selection::Reach;
use super::stand_in::StandIns;
use super::{
    Advice, Embedding, Left, LeftFile, Origin, RawReader, Selection, WorkingCopy, Workspace,
    builds, embed, proposals, readers, settings,
};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::keys::LazyOrg;
use crate::workspace::{FileKind, Project, Tree, in_repository, relative, repository_of};
use crate::{git, secrecy, text};

/// Whether a plan also sets up `capy_build::embed()`.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Embed {
    SetUp,
    Skip,
}

#[derive(Default)]
pub(crate) struct Plan {
    /// The repository's root. Every path is shown from here.
    pub(crate) top: PathBuf,
    pub(crate) workspaces: Vec<Workspace>,
    pub(crate) stand_ins: StandIns,
    pub(crate) embeddings: Vec<Embedding>,
    /// Where the new dependencies come from, if there are any.
    pub(crate) origin: Option<Origin>,
    /// The manifests of the workspaces whose `Cargo.lock` lacks one of Capy's crates, or will.
    pub(crate) stale_cargo_locks: BTreeSet<PathBuf>,
    pub(crate) readers: Vec<RawReader>,
    pub(crate) left: Vec<LeftFile>,
    /// The secrets that no `.env` holds, which the person has to move.
    pub(crate) settings: Vec<Advice>,
    /// Why there is nothing to adopt, if that is so.
    pub(crate) nothing_found: Option<Error>,
}

impl Plan {
    /// Covers the workspace around `start`, or outside any, the workspaces below it.
    pub(crate) fn make(
        cx: &Context,
        start: &Path,
        selection: &Selection,
        embed: Embed,
        access: &mut LazyOrg,
    ) -> Result<Self> {
        let is_in_workspace = start.ancestors().any(|dir| dir.join("Cargo.toml").exists());
        // With neither a workspace nor a repository, this reports that there is no manifest.
        let here = if is_in_workspace || git::repository_root(start).is_none() {
            Some(Location::find(start)?)
        } else {
            None
        };
        let scope = here.as_ref().map_or(start, |here| here.root.dir());
        let top = repository_of(scope);
        git::check(top)?;
        let tree = Tree::read(top);
        refuse_unseen(selection, &tree)?;
        let packages = Manifests::read(&tree);
        let root_here = here.as_ref().map(|here| here.root.path());
        let main = match root_here.or(packages.first_root_below(scope)) {
            Some(root) => root.to_owned(),
            None => Location::find(start)?.root.path().to_owned(),
        };
        let reach = Reach {
            top,
            scope,
            main: &main,
            is_in_workspace,
        };
        let known = in_repository(cx, top);

        // Leaving one file out changes where the others go, so the plan is then drafted anew.
        let mut refused = Vec::new();
        let mut plan = loop {
            let survey = Survey {
                tree: &tree,
                packages: &packages,
                selection,
                refused: &refused,
            };
            let draft = Self::draft(cx, &reach, &known, &survey, access)?;
            match draft.first_refusal(&packages) {
                Some(refusal) => refused.push(refusal),
                None => break draft,
            }
        };

        if embed == Embed::SetUp && plan.nothing_found.is_none() {
            plan.embeddings = embed::plan(start, &plan.workspaces, &packages)?;
        }
        if !plan.stand_ins.is_empty() || !plan.embeddings.is_empty() {
            plan.origin = Some(Origin::find()?);
        }
        plan.find_stale_cargo_locks(&packages);
        plan.left.sort_by(|a, b| a.path.cmp(&b.path));
        if matches!(selection, Selection::Usual) {
            plan.add_advice(cx, &reach, &packages)?;
        }
        Ok(plan)
    }

    fn add_advice(&mut self, cx: &Context, reach: &Reach<'_>, packages: &Manifests) -> Result<()> {
        let mut unplanned = BTreeSet::from([reach.main]);
        if !reach.is_in_workspace {
            let roots = packages.roots().map(|(root, _)| root);
            unplanned.extend(roots.filter(|root| root.starts_with(reach.scope)));
        }
        for workspace in &self.workspaces {
            unplanned.remove(workspace.manifest());
            let advice = settings::advise(&self.top, workspace, true, packages)?;
            self.settings.extend(advice);
        }
        for root in unplanned {
            // The plan does not touch this workspace, so a fault in its manifest must not stop the plan.
            let advice = Workspace::open(cx, root).and_then(|workspace| {
                settings::advise(&self.top, &workspace, workspace.is_set_up, packages)
            });
            self.settings.extend(advice.unwrap_or_default());
        }

        self.add_to_help(reach.main, packages);
        Ok(())
    }

    /// With no `.env` to adopt, the next step depends on where the project's secrets are.
    fn add_to_help(&mut self, main: &Path, packages: &Manifests) {
        let has_secrets = self.has_secrets_elsewhere();
        let has_tracked = self.tracked_files().next().is_some();
        let Some(failure) = &mut self.nothing_found else {
            return;
        };
        let steps = "take the steps above to move the secrets in other files";
        if has_secrets && has_tracked {
            failure.help += &format!("; or leave that, and {steps}");
        } else if has_secrets {
            failure.help = steps.into();
        } else if !has_tracked {
            let mut names = builds::names_compiled_in(main, packages);
            names.retain(|name| {
                secrecy::may_name_secret(name) && !name.as_str().starts_with("CARGO_")
            });
            if !names.is_empty() {
                failure.help += &format!(
                    "; the build reads {}, so also list that under `build-env` in Cargo.toml, and know that the binary then holds it",
                    text::list(names)
                );
            }
        }
    }

    pub(crate) fn has_secrets_elsewhere(&self) -> bool {
        self.settings
            .iter()
            .any(|advice| !advice.secrets.is_empty())
    }

    fn draft(
        cx: &Context,
        reach: &Reach<'_>,
        known: &[Project],
        survey: &Survey<'_>,
        access: &mut LazyOrg,
    ) -> Result<Self> {
        let Survey { tree, packages, .. } = survey;
        let mut plan = Self {
            top: reach.top.to_owned(),
            ..Self::default()
        };
        let files_by_root = reach.files(tree, known, survey.selection, &mut plan.left);
        for (root, files) in &files_by_root {
            let mut workspace = Workspace::open(cx, root)?;
            workspace.take_files(files, survey, &mut plan.left)?;
            if workspace.is_set_up || !workspace.copies.is_empty() {
                proposals::add_public(&mut workspace, access)?;
                plan.workspaces.push(workspace);
            }
        }
        // The first workspace decides the org: one that has an org already, or else the main one.
        plan.workspaces
            .sort_by_key(|workspace| (!workspace.is_set_up, workspace.manifest() != reach.main));

        let mut copies = Encrypted::all_planned(&plan.workspaces);
        // A workspace with no values of its own may read a file that one above it has encrypted.
        for project in known
            .iter()
            .filter(|project| !files_by_root.contains_key(project.location.root.path()))
        {
            let mut theirs = Encrypted::all_on_disk(project);
            theirs.retain(|copy| {
                copy.path.ends_with(".env") && reach.scope.starts_with(copy.path.with_file_name(""))
            });
            copies.extend(theirs);
        }
        if copies.is_empty()
            && plan.workspaces.is_empty()
            && !plan.left.iter().any(LeftFile::is_fault)
        {
            plan.nothing_found = Some(plan.nothing_found(tree));
        }

        let mut roots = BTreeSet::from_iter(files_by_root.into_keys());
        if !reach.is_in_workspace {
            roots.extend(
                packages
                    .roots()
                    .map(|(root, _)| root.to_owned())
                    .filter(|root| root.starts_with(reach.scope)),
            );
        }
        plan.stand_ins = StandIns::plan(packages, &copies, &roots)?;
        for workspace in &mut plan.workspaces {
            builds::keep_values(workspace, packages, &copies, &plan.stand_ins);
        }
        plan.readers = readers::find(reach.top, tree, packages, &copies, &plan.stand_ins);
        Ok(plan)
    }

    /// The first new file that a build would compile a snippet of.
    fn first_refusal(&self, packages: &Manifests) -> Option<(PathBuf, Error)> {
        let is_new = |planned: &Encrypted| {
            self.pending_copies()
                .any(|copy| copy.is_new && !copy.file.has_snippets() && copy.path == planned.path)
        };
        let mut new_copies = Encrypted::all_planned(&self.workspaces)
            .into_iter()
            .filter(is_new);
        new_copies.find_map(|copy| {
            let failure = builds::compiled_in(&copy, packages, &self.stand_ins)?;
            Some((copy.path, failure))
        })
    }

    /// Lists the workspaces whose `Cargo.lock` an earlier run left stale, or this one will.
    fn find_stale_cargo_locks(&mut self, packages: &Manifests) {
        let mut roots = packages.with_stale_cargo_lock();
        roots.extend(self.stand_ins.patched.unlocked());
        roots.retain(|root| {
            self.workspaces
                .iter()
                .any(|workspace| workspace.manifest() == root)
        });
        roots.extend(
            self.stand_ins
                .patches
                .iter()
                .map(|patch| patch.root.clone()),
        );
        roots.extend(
            self.stand_ins
                .renames
                .iter()
                .map(|rename| rename.root.clone()),
        );
        roots.extend(
            self.embeddings
                .iter()
                .map(|embedding| embedding.root.clone()),
        );
        roots.retain(|root| root.with_file_name("Cargo.lock").exists());
        self.stale_cargo_locks = roots;
    }

    fn nothing_found(&self, tree: &Tree) -> Error {
        let tracked = text::list(self.tracked_files().map(|path| self.shown(path)));
        if !tracked.is_empty() {
            return Error::failed(
                format!("git tracks {tracked}, and a tracked file is adopted only if it is named"),
                "name each that is to be encrypted, as in `cargo capy adopt .env`",
            );
        }
        let templates = tree.dotenvs.iter().filter(|(path, kind)| {
            *kind == FileKind::Template || (*kind == FileKind::Override && tree.is_tracked(path))
        });
        let templates = text::list(templates.map(|(path, _)| self.shown(path)));
        let help = if templates.is_empty() {
            "write one; or run `cargo capy init`, store each secret with `cargo capy set NAME`, and start the program with `cargo capy run`".into()
        } else {
            format!("copy a template to .env beside it and fill it in; there is {templates}")
        };
        Error::failed("this workspace has no .env with values to adopt", help)
    }

    pub(crate) fn shown(&self, path: &Path) -> String {
        relative(&self.top, path)
    }

    pub(crate) fn pending_copies(&self) -> impl Iterator<Item = &WorkingCopy> {
        self.workspaces
            .iter()
            .flat_map(|workspace| &workspace.copies)
            .filter(|copy| copy.is_pending())
    }

    /// The files that could be adopted, were they named.
    pub(crate) fn tracked_files(&self) -> impl Iterator<Item = &Path> {
        let tracked = self
            .left
            .iter()
            .filter(|file| matches!(file.kind, Left::Tracked | Left::TrackedWithSecret));
        let paths = tracked.map(|file| file.path.as_path());
        paths.filter(|path| FileKind::of_path(path) == Some(FileKind::WorkingCopy))
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.workspaces.iter().any(Workspace::is_pending)
            || self.origin.is_some()
            || !self.stale_cargo_locks.is_empty()
    }

    /// Whether all is adopted, and the plan only has settings or a patch that an earlier release did not make.
    pub(crate) fn only_improves(&self) -> bool {
        let has_work =
            self.workspaces.is_empty() || self.workspaces.iter().any(Workspace::needs_work);
        !has_work && self.embeddings.is_empty() && self.stand_ins.renames.is_empty()
    }

    /// Whether a first `sync` would do less than this, or break something.
    pub(crate) fn goes_beyond_sync(&self) -> bool {
        let is_plain_sync = |copy: &WorkingCopy| {
            copy.path == self.workspaces[0].manifest().with_file_name(".env")
                && !copy.changes_settings()
        };
        !self.pending_copies().all(is_plain_sync)
            || self.origin.is_some()
            || !self.readers.is_empty()
    }
}

/// A named file that no plan would come to must not be passed over in silence.
fn refuse_unseen(selection: &Selection, tree: &Tree) -> Result<()> {
    let Selection::Only(paths) = selection else {
        return Ok(());
    };
    match paths
        .iter()
        .find(|path| tree.dotenvs.iter().all(|(seen, _)| seen != *path))
    {
        Some(path) => Err(Error::usage(
            format!(
                "{} lies outside this repository, or in a folder that is ignored or linked",
                path.display()
            ),
            "move it, or give its path without links",
        )),
        None => Ok(()),
    }
}

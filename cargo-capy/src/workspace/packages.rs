//! A workspace's packages, as Cargo itself lists them.

use std::path::Path;

use capy_core::did_you_mean;
use capy_core::workspace::{Declarations, Manifest, ManifestEdit, normalize};
use cargo_metadata::{Metadata, MetadataCommand, Package};

use super::{Project, relative};
use super::{Tree, repository_of};
use crate::error::{Error, Result};
use crate::sys::files::{Readers, Staged};
use crate::text;

/// Crates that load `.env` while a program is compiled.
pub(crate) const DOTENV_MACROS: [&str; 3] = ["dotenvy_macro", "dotenv_codegen", "load-dotenv"];

/// Has Cargo compile a package again. It does not know what a macro has read from the environment.
pub(crate) fn touch(package: &Package) {
    for target in &package.targets {
        let file = std::fs::File::options().append(true).open(&target.src_path);
        if let Ok(file) = file {
            let _ = file.set_modified(std::time::SystemTime::now());
        }
    }
}

pub(crate) struct Packages(Metadata);

/// The error for a failed `cargo metadata`, with all that Cargo said.
fn unreadable_workspace(error: cargo_metadata::Error) -> Error {
    let said = match error {
        cargo_metadata::Error::CargoMetadata { stderr } => stderr,
        other => other.to_string(),
    };
    let lines = said.lines().filter(|line| !line.trim().is_empty());
    let failure = Error::failed(
        "Cargo cannot read this workspace",
        "mend it until `cargo metadata` works",
    );
    failure.listing(lines.map(str::to_owned).collect())
}

impl Packages {
    pub(crate) fn list(manifest: &Path) -> Result<Self> {
        let metadata = MetadataCommand::new()
            .manifest_path(manifest)
            .no_deps()
            .exec()
            .map_err(unreadable_workspace)?;
        Ok(Self(metadata))
    }

    pub(crate) fn packages(&self) -> &[Package] {
        &self.0.packages
    }

    /// The packages that Cargo takes when no package is named.
    pub(crate) fn default_packages(&self) -> Vec<&Package> {
        if self.0.workspace_default_members.is_available() {
            self.0.workspace_default_packages()
        } else {
            self.0.workspace_packages()
        }
    }

    pub(crate) fn manifest_of(&self, name: &str) -> Result<Manifest> {
        let packages = self.packages();
        if let Some(package) = packages
            .iter()
            .find(|package| package.name.as_str() == name)
        {
            return Ok(Manifest::read(package.manifest_path.as_std_path())?);
        }
        let names = || packages.iter().map(|package| package.name.as_str());
        let guess = did_you_mean(name, names());
        Err(Error::usage(
            format!("this workspace has no package named {name}"),
            format!("{guess}it has {}", text::list(names())),
        ))
    }
}

impl Project {
    /// Whether a manifest in the repository names the crate that a program with embedded secrets needs.
    pub(crate) fn may_embed(&self) -> bool {
        let tree = Tree::read(repository_of(self.workspace_dir()));
        let mut manifests = tree
            .files
            .iter()
            .filter(|path| path.ends_with("Cargo.toml"));
        manifests.any(|path| {
            std::fs::read_to_string(path).is_ok_and(|text| text.contains("capy-runtime"))
        })
    }

    /// The project that `package` lies in, and what it declares unless it gets everything.
    /// Without a package it is this project.
    pub(crate) fn for_package(self, package: Option<&str>) -> Result<(Self, Option<Declarations>)> {
        let Some(package) = package else {
            return Ok((self, None));
        };
        let manifest = Packages::list(self.location.root.path())?.manifest_of(package)?;
        Ok((self.nearest(manifest.dir())?, manifest.declarations()?))
    }

    /// Prepares `Cargo.toml` so that Cargo takes no `.capy/` for a member, or nothing if it takes none.
    pub(crate) fn stage_excludes(&self) -> Result<Option<Staged>> {
        let manifest = &self.location.root;
        let members = manifest.workspace_list("members");
        let has_glob = members
            .iter()
            .any(|member| member.contains(['*', '?', '[']));
        if !has_glob {
            return Ok(None);
        }
        let mut edit = manifest.edit()?;
        let folders = self
            .projects
            .iter()
            .map(|settings| settings.folder.as_str());
        exclude_state_dirs(manifest, &mut edit, folders)?;
        if !edit.is_changed() {
            return Ok(None);
        }
        Staged::new(manifest.path(), &edit.to_bytes(), Readers::Anyone).map(Some)
    }
}

/// Lists under `exclude` each project's `.capy/` that Cargo would take for a member.
/// A pattern such as `members = ["*"]` matches hidden folders too, and Cargo then fails on `.capy/`.
pub(crate) fn exclude_state_dirs<'a>(
    manifest: &Manifest,
    edit: &mut ManifestEdit<'_>,
    project_folders: impl Iterator<Item = &'a str>,
) -> Result<()> {
    let options = glob::MatchOptions {
        require_literal_separator: true,
        ..glob::MatchOptions::new()
    };
    let in_root = |path: &str| normalize(&manifest.dir().join(path));
    for folder in project_folders {
        let dir = in_root(folder).join(".capy");
        let name = relative(manifest.dir(), &dir);
        let matches_dir = |member: &&str| {
            let pattern = glob::Pattern::new(&relative(manifest.dir(), &in_root(member)));
            pattern.is_ok_and(|pattern| pattern.matches_with(&name, options))
        };
        let is_excluded = manifest
            .workspace_list("exclude")
            .iter()
            .any(|path| dir.starts_with(in_root(path)));
        let is_member = manifest.workspace_list("members").iter().any(matches_dir);
        if is_member && !is_excluded {
            edit.exclude(&name)?;
        }
    }
    Ok(())
}

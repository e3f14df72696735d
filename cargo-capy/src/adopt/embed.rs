//! Sets a package up for `capy_build::embed()`: its dependencies, its declared names and `build.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use capy_core::workspace::{Lockfile, Manifest, Needs, field_name};
use capy_core::{EnvName, Name};
use toml_edit::{InlineTable, Item, value};

use super::packages::{Manifests, Package};
use super::{Origin, Workspace};
use crate::error::{Error, Result};
use crate::sys::files::{Readers, Staged};

/// The crates that embedding takes, each after the manifest's table that it belongs in.
const CRATES: [(&str, &str); 2] = [
    ("dependencies", "capy-runtime"),
    ("build-dependencies", "capy-build"),
];

pub(super) const BUILD_SCRIPT: &str = "fn main() {\n    capy_build::embed();\n}\n";

pub(crate) struct Embedding {
    pub(crate) package: String,
    pub(crate) dir: PathBuf,
    /// The manifest of its workspace.
    pub(super) root: PathBuf,
    /// Each name, and whether it is optional.
    pub(crate) names: BTreeMap<Name, bool>,
    /// The package's own build script, to which its author has to add the call.
    pub(crate) own_script: Option<PathBuf>,
    /// Those of [`CRATES`] that the package does not depend on yet.
    missing_crates: Vec<(&'static str, &'static str)>,
}

/// Covers the package around `start`, and each program below there, if its project has values.
pub(super) fn plan(
    start: &Path,
    workspaces: &[Workspace],
    packages: &Manifests,
) -> Result<Vec<Embedding>> {
    let here = packages.around(start);
    let is_meant = |package: &&Package| {
        here.is_some_and(|here| here.dir == package.dir)
            || (package.is_program() && package.dir.starts_with(start))
    };
    let mut embeddings = Vec::new();
    let mut has_values = false;
    for package in packages.iter().filter(is_meant) {
        let Some(workspace) = workspaces
            .iter()
            .find(|workspace| workspace.manifest() == package.root)
        else {
            continue;
        };
        let names = names_to_declare(workspace, &workspace.folder_around(&package.dir))?;
        if names.is_empty() {
            continue;
        }
        has_values = true;
        let own_script = package.build_script();
        let missing_crates: Vec<_> = CRATES
            .into_iter()
            .filter(|(_, name)| !package.depends_on(name))
            .collect();
        if !missing_crates.is_empty() || own_script.is_none() {
            embeddings.push(Embedding {
                package: package.name.clone(),
                dir: package.dir.clone(),
                root: package.root.clone(),
                names,
                own_script,
                missing_crates,
            });
        }
    }
    if !has_values {
        return Err(Error::failed(
            "no package here has values to embed",
            "run this in the folder of a package that has a .env, or lies below one",
        ));
    }
    Ok(embeddings)
}

/// Each name of the project in `folder`, and whether it is optional, which it is if some
/// environment lacks it or leaves it empty.
fn names_to_declare(workspace: &Workspace, folder: &str) -> Result<BTreeMap<Name, bool>> {
    let sections = workspace
        .lockfile(folder)?
        .map(|lockfile| Lockfile::clone(&lockfile).into_live_sections())
        .unwrap_or_default();
    // A file, and what refers to one, would fail the build if it were declared as a string.
    let texts = Needs::new(None, &sections).secrets().clone();
    let stored = sections
        .values()
        .flat_map(|section| section.entries().keys());
    let not_texts = BTreeSet::from_iter(stored.filter(|name| !texts.contains_key(*name)).cloned());
    let mut filled_by_env: BTreeMap<EnvName, BTreeSet<Name>> = sections
        .into_iter()
        .map(|(env, section)| (env, section.entries().keys().cloned().collect()))
        .collect();
    let mut all: BTreeSet<Name> = filled_by_env.values().flatten().cloned().collect();
    for copy in workspace.copies.iter().filter(|copy| copy.folder == folder) {
        let mut filled: BTreeSet<Name> = copy.file.entries().keys().cloned().collect();
        all.extend(filled.clone());
        for (name, value) in copy.file.plaintext() {
            if value.is_empty() {
                filled.remove(name);
            }
        }
        filled_by_env.insert(copy.env.clone(), filled);
    }

    let mut fields = BTreeSet::new();
    let mut declared = BTreeMap::new();
    for name in all {
        if name.as_str().starts_with("SQLX_OFFLINE") || not_texts.contains(&name) {
            continue;
        }
        // Two names can give the same field of the generated struct, so only the first is declared.
        if fields.insert(field_name(&name)) {
            let is_optional = filled_by_env.values().any(|filled| !filled.contains(&name));
            declared.insert(name, is_optional);
        }
    }
    Ok(declared)
}

impl Embedding {
    pub(crate) fn apply(&self, origin: &Origin) -> Result<()> {
        let manifest = Manifest::read(&self.dir.join("Cargo.toml"))?;
        let mut edit = manifest.edit()?;
        for (table, name) in &self.missing_crates {
            let keys = InlineTable::from_iter(origin.keys(name, &self.dir));
            edit.table(&[table])?.insert(name, value(keys));
        }
        if manifest.declarations()?.is_none() {
            let table = edit.table(&["package", "metadata", "capy", "secrets"])?;
            for (name, is_optional) in &self.names {
                let keys = InlineTable::from_iter(is_optional.then_some(("optional", true)));
                table.insert(name.as_str(), Item::Value(keys.into()));
            }
        }
        Staged::new(manifest.path(), &edit.to_bytes(), Readers::Anyone)?.commit()?;
        if self.own_script.is_none() {
            Staged::new(
                &self.dir.join("build.rs"),
                BUILD_SCRIPT.as_bytes(),
                Readers::Anyone,
            )?
            .commit()?;
        }
        Ok(())
    }

    /// The lines of Rust that the package's author has to add, to load the secrets.
    pub(crate) fn lines(&self) -> Vec<String> {
        let required = self.names.iter().find(|(_, is_optional)| !**is_optional);
        let read = required
            .map(|(name, _)| format!("let value = secrets.{}.expose_secret();", field_name(name)));
        let start = [
            "use capy_runtime::ExposeSecret;",
            "capy_runtime::include_secrets!();",
            "let secrets = Secrets::load()?;",
        ];
        start.into_iter().map(str::to_owned).chain(read).collect()
    }
}

//! Makes one dependency on dotenvy or dotenv a dependency on `capy-dotenv`, where no patch can apply.

use std::path::{Path, PathBuf};

use capy_core::workspace::Manifest;
use toml_edit::{InlineTable, value};

use super::Origin;
use super::packages::{Dependency, Manifests, Package};
use crate::error::Result;
use crate::sys::files::{Readers, Staged};

/// `capy-dotenv` has the functions of dotenvy 0.15, which is also the last version of dotenv.
const NEWEST_MINOR: u32 = 15;
/// `capy-dotenv` also stands in for dotenv from 0.11 on.
const OLDEST_DOTENV_MINOR: u32 = 11;

pub(crate) struct Rename {
    dependency: Dependency,
    /// The manifest of its workspace.
    pub(super) root: PathBuf,
    /// Why no patch can do this.
    pub(crate) reason: &'static str,
    /// Whether a package that may be published is built with it.
    pub(crate) is_published: bool,
}

/// Whether `capy-dotenv` has all of this dependency's functions.
pub(super) fn is_possible(packages: &Manifests, dependency: &Dependency) -> bool {
    let minor = dependency.version.as_deref().and_then(minor_version);
    // Cargo lets no package depend on one crate under two names.
    let is_beside_dotenvy = |package: &Package| {
        package.dependencies.contains(dependency)
            && (package.depends_on("dotenvy") || package.depends_on("capy-dotenv"))
    };
    match dependency.package.as_str() {
        "dotenvy" => minor == Some(NEWEST_MINOR),
        "dotenv" => {
            matches!(minor, Some(OLDEST_DOTENV_MINOR..=NEWEST_MINOR))
                && !packages.iter().any(is_beside_dotenvy)
        }
        _ => false,
    }
}

/// The `N` of the version `0.N` that a requirement asks for.
fn minor_version(requirement: &str) -> Option<u32> {
    let version = requirement.trim_start_matches(['^', '=', '~', '>', ' ']);
    if matches!(version, "*" | "0" | "0.*") {
        return Some(NEWEST_MINOR);
    }
    let minor = version.strip_prefix("0.")?.split(['.', ',']).next()?;
    minor.parse().ok()
}

impl Rename {
    /// One line of a manifest may serve several packages, and is listed once.
    pub(super) fn add(
        renames: &mut Vec<Self>,
        package: &Package,
        dependency: &Dependency,
        reason: &'static str,
    ) {
        let is_published = package.may_be_published && !dependency.is_dev();
        match renames.iter_mut().find(|rename| rename.is_of(dependency)) {
            Some(rename) => rename.is_published |= is_published,
            None => renames.push(Self {
                dependency: dependency.clone(),
                root: package.root.clone(),
                reason,
                is_published,
            }),
        }
    }

    pub(super) fn is_of(&self, dependency: &Dependency) -> bool {
        self.dependency == *dependency
    }

    pub(crate) fn manifest(&self) -> &Path {
        &self.dependency.manifest
    }

    /// The crate that it replaces.
    pub(crate) fn replaces(&self) -> &str {
        &self.dependency.package
    }

    /// Edits the manifest. The dependency keeps its name in code, its features and its comments.
    pub(crate) fn apply(&self, origin: &Origin) -> Result<()> {
        let manifest = Manifest::read(&self.dependency.manifest)?;
        let mut edit = manifest.edit()?;
        let table: Vec<&str> = self.dependency.table.iter().map(String::as_str).collect();
        let Some(item) = edit.table(&table)?.get_mut(&self.dependency.key) else {
            return Ok(());
        };
        if let Some(version) = item.as_value().filter(|version| version.is_str()) {
            let mut inline = InlineTable::new();
            *inline.decor_mut() = version.decor().clone();
            *item = value(inline);
        }
        if let Some(fields) = item.as_table_like_mut() {
            fields.remove("version");
            fields.insert("package", value("capy-dotenv"));
            for (key, text) in origin.keys("capy-dotenv", manifest.dir()) {
                fields.insert(key, value(text));
            }
        }
        if let Some(inline) = item.as_inline_table_mut() {
            inline.fmt();
        }
        Staged::new(manifest.path(), &edit.to_bytes(), Readers::Anyone)?.commit()
    }
}

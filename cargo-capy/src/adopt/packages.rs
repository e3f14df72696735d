//! The repository's packages and their dependencies, read from the manifests without Cargo.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use capy_core::workspace::{Location, normalize};
use toml_edit::{DocumentMut, Item};

use crate::workspace::Tree;

const DEPENDENCY_TABLES: [&str; 5] = [
    "dependencies",
    "dev-dependencies",
    "build-dependencies",
    "dev_dependencies",
    "build_dependencies",
];

/// One line that says what a dependency is. For an inherited one, that is the workspace's line.
#[derive(Clone, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Dependency {
    pub(super) manifest: PathBuf,
    /// The keys of its table, such as `workspace` and `dependencies`.
    pub(super) table: Vec<String>,
    pub(super) key: String,
    /// The crate's own name.
    pub(super) package: String,
    /// The version requirement, if the crate comes from the default registry.
    pub(super) version: Option<String>,
    /// The folder of a path dependency.
    pub(super) dir: Option<PathBuf>,
}

pub(super) struct Package {
    pub(super) name: String,
    pub(super) dir: PathBuf,
    /// Its workspace's manifest.
    pub(super) root: PathBuf,
    pub(super) document: DocumentMut,
    pub(super) dependencies: Vec<Dependency>,
    /// The crates that its build script is built with.
    pub(super) of_build_script: BTreeSet<String>,
    pub(super) may_be_published: bool,
    source: OnceCell<String>,
}

pub(super) struct Manifests {
    packages: Vec<Package>,
    /// Each workspace's own manifest.
    roots: BTreeMap<PathBuf, DocumentMut>,
    /// The Rust files of the repository.
    sources: Vec<PathBuf>,
    /// The folders that have a `.env`.
    dotenv_dirs: BTreeSet<PathBuf>,
}

impl Dependency {
    fn read(manifest: &Path, table: &[&str], key: &str, item: &Item) -> Self {
        let text = |key: &str| item.get(key).and_then(Item::as_str);
        let is_elsewhere = ["git", "path", "registry"]
            .iter()
            .any(|key| text(key).is_some());
        let version = if is_elsewhere {
            None
        } else {
            item.as_str().or(text("version"))
        };
        Self {
            manifest: manifest.to_owned(),
            table: table.iter().map(|key| (*key).to_owned()).collect(),
            key: key.to_owned(),
            package: text("package").unwrap_or(key).to_owned(),
            version: version.map(str::to_owned),
            dir: text("path").map(|path| normalize(&manifest.with_file_name(path))),
        }
    }

    pub(super) fn is_dev(&self) -> bool {
        self.table
            .last()
            .is_some_and(|kind| kind.starts_with("dev"))
    }
}

/// The workspace's line for a dependency that a package inherits.
fn inherited<'a>(root_document: &'a DocumentMut, key: &str, item: &Item) -> Option<&'a Item> {
    item.get("workspace")?;
    root_document
        .get("workspace")?
        .get("dependencies")?
        .get(key)
}

fn may_be_published(document: &DocumentMut, root_document: &DocumentMut) -> bool {
    let own = |key: &str| document.get("package")?.get(key);
    let of_workspace = |key: &str| root_document.get("workspace")?.get("package")?.get(key);
    let publish = match own("publish") {
        Some(item) if item.get("workspace").is_some() => of_workspace("publish"),
        other => other,
    };
    let Some(publish) = publish else {
        // The default registry asks for a description, so a package without one is an application.
        return own("description").is_some();
    };
    match publish.as_array() {
        Some(registries) => !registries.is_empty(),
        None => publish.as_bool() == Some(true),
    }
}

fn entries(item: Option<&Item>) -> impl Iterator<Item = (&str, &Item)> {
    item.and_then(Item::as_table_like)
        .into_iter()
        .flat_map(|table| table.iter())
}

impl Package {
    /// Gives `None` for a manifest that has no package, or that Cargo could not read either.
    fn read(manifest: &Path, roots: &mut BTreeMap<PathBuf, DocumentMut>) -> Option<Self> {
        let location = Location::of_manifest(manifest).ok()?;
        let name = location.nearest().package_name()?.to_owned();
        let document = location.nearest().edit().ok()?.document;
        let root = location.root.path().to_owned();
        if !roots.contains_key(&root) {
            roots.insert(root.clone(), location.root.edit().ok()?.document);
        }
        let root_document = &roots[&root];

        // Dependencies are listed at the top of the manifest, and under each `[target.…]`.
        let mut sections = vec![(Vec::new(), document.as_item())];
        for (target, section) in entries(document.get("target")) {
            sections.push((vec!["target", target], section));
        }
        let mut dependencies = Vec::new();
        let mut of_build_script = BTreeSet::new();
        for (section_keys, section) in sections {
            for kind in DEPENDENCY_TABLES {
                let table = [&section_keys[..], &[kind]].concat();
                for (key, item) in entries(section.get(kind)) {
                    let dependency = match inherited(root_document, key, item) {
                        Some(item) => {
                            Dependency::read(&root, &["workspace", "dependencies"], key, item)
                        }
                        None => Dependency::read(manifest, &table, key, item),
                    };
                    if kind.starts_with("build") {
                        of_build_script.insert(dependency.package.clone());
                    }
                    dependencies.push(dependency);
                }
            }
        }
        Some(Self {
            name,
            dir: location.nearest().dir().to_owned(),
            may_be_published: may_be_published(&document, root_document),
            root,
            document,
            dependencies,
            of_build_script,
            source: OnceCell::new(),
        })
    }

    pub(super) fn manifest(&self) -> PathBuf {
        self.dir.join("Cargo.toml")
    }

    pub(super) fn depends_on(&self, name: &str) -> bool {
        self.dependencies
            .iter()
            .any(|dependency| dependency.package == name)
    }

    pub(super) fn is_program(&self) -> bool {
        self.document.contains_key("bin")
            || self.dir.join("src/main.rs").exists()
            || self.dir.join("src/bin").exists()
    }

    /// The build script that the manifest names, or else `build.rs` if it exists. `build = false`
    /// counts as naming `build.rs`, so that the package is left to its author.
    pub(super) fn build_script(&self) -> Option<PathBuf> {
        let setting = self
            .document
            .get("package")
            .and_then(|table| table.get("build"));
        match setting {
            Some(named) if named.as_bool() != Some(true) => {
                Some(self.dir.join(named.as_str().unwrap_or("build.rs")))
            }
            _ => Some(self.dir.join("build.rs")).filter(|script| script.exists()),
        }
    }

    fn has_stale_cargo_lock(&self) -> bool {
        let is_missing = |name: &str| {
            std::fs::read_to_string(self.root.with_file_name("Cargo.lock"))
                .is_ok_and(|cargo_lock| !cargo_lock.contains(&format!("name = \"{name}\"")))
        };
        ["capy-dotenv", "capy-build", "capy-runtime"]
            .into_iter()
            .any(|name| self.depends_on(name) && is_missing(name))
    }
}

impl Manifests {
    pub(super) fn read(tree: &Tree) -> Self {
        let mut roots = BTreeMap::new();
        let manifests = tree
            .files
            .iter()
            .filter(|path| path.ends_with("Cargo.toml"));
        let packages = manifests
            .filter_map(|path| Package::read(path, &mut roots))
            .collect();
        let sources = tree
            .files
            .iter()
            .filter(|path| path.extension().is_some_and(|end| end == "rs"));
        let dotenvs = tree
            .dotenvs
            .iter()
            .filter(|(path, _)| path.ends_with(".env"));
        Self {
            packages,
            roots,
            sources: sources.cloned().collect(),
            dotenv_dirs: dotenvs.map(|(path, _)| path.with_file_name("")).collect(),
        }
    }

    pub(super) fn roots(&self) -> impl Iterator<Item = (&Path, &DocumentMut)> {
        self.roots
            .iter()
            .map(|(root, document)| (root.as_path(), document))
    }

    /// The packages whose code may come to read `file`: those at or below it, and all in their
    /// workspaces that those are built from. A file with no package there is opened by its path,
    /// which any package may do.
    pub(super) fn near(&self, file: &Path) -> Vec<&Package> {
        let dir = file.with_file_name("");
        let mut below = Vec::from_iter(self.iter().filter(|package| package.dir.starts_with(&dir)));
        if below.is_empty() {
            return self.iter().collect();
        }
        // A workspace further down that has a `.env` of its own never comes to this one.
        below.retain(|package| {
            let mut between = package
                .root
                .ancestors()
                .take_while(|above| *above != dir && above.starts_with(&dir));
            !between.any(|above| self.dotenv_dirs.contains(above))
        });
        let roots = BTreeSet::from_iter(below.iter().map(|package| &package.root));
        let mut near = self.with_path_dependencies(below);
        near.retain(|package| roots.contains(&package.root));
        near
    }

    /// The packages of this repository that are built in the workspace of `root`.
    pub(super) fn built_in(&self, root: &Path) -> Vec<&Package> {
        self.with_path_dependencies(self.iter().filter(|package| package.root == root).collect())
    }

    fn with_path_dependencies<'a>(&'a self, mut found: Vec<&'a Package>) -> Vec<&'a Package> {
        let mut next = 0;
        while let Some(package) = found.get(next).copied() {
            for dependency in &package.dependencies {
                if let Some(dir) = &dependency.dir
                    && found.iter().all(|known| known.dir != *dir)
                {
                    found.extend(self.iter().find(|other| other.dir == *dir));
                }
            }
            next += 1;
        }
        found
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Package> {
        self.packages.iter()
    }

    /// The manifest of the topmost workspace below `dir`.
    pub(super) fn first_root_below(&self, dir: &Path) -> Option<&Path> {
        self.iter()
            .map(|package| package.root.as_path())
            .filter(|root| root.starts_with(dir))
            .min_by_key(|root| root.components().count())
    }

    /// The package that a file belongs to.
    pub(super) fn around(&self, path: &Path) -> Option<&Package> {
        self.iter()
            .filter(|package| path.starts_with(&package.dir))
            .max_by_key(|package| package.dir.components().count())
    }

    /// A package's files of Rust.
    pub(super) fn rust_files<'a>(
        &'a self,
        package: &'a Package,
    ) -> impl Iterator<Item = &'a PathBuf> {
        self.sources.iter().filter(|path| {
            path.starts_with(&package.dir)
                && self
                    .around(path)
                    .is_some_and(|owner| owner.dir == package.dir)
        })
    }

    /// A package's Rust, without the lines that are comments.
    pub(super) fn source_of<'a>(&self, package: &'a Package) -> &'a str {
        package
            .source
            .get_or_init(|| self.rust_files(package).map(|path| code_in(path)).collect())
    }

    /// The manifests of the workspaces whose `Cargo.lock` lacks one of Capy's crates that they use.
    pub(super) fn with_stale_cargo_lock(&self) -> BTreeSet<PathBuf> {
        self.iter()
            .filter(|package| package.has_stale_cargo_lock())
            .map(|package| package.root.clone())
            .collect()
    }
}

/// A file of Rust without its comments.
pub(super) fn code_in(path: &Path) -> String {
    super::comments::without_comments(&std::fs::read_to_string(path).unwrap_or_default())
}

#[test]
fn package_is_published_if_it_or_its_workspace_names_a_registry() {
    for (own, of_workspace, is_published) in [
        ("", "", false),
        ("description = 'x'", "", true),
        ("description = 'x'\npublish = false", "", false),
        ("description = 'x'\npublish = []", "", false),
        ("publish = true", "", true),
        ("publish = ['ours']", "", true),
        ("", "publish = ['ours']", false),
        ("publish.workspace = true", "publish = ['ours']", true),
        ("publish = { workspace = true }", "publish = ['ours']", true),
        (
            "description = 'x'\npublish.workspace = true",
            "publish = false",
            false,
        ),
    ] {
        let document = format!("[package]\n{own}").parse().unwrap();
        let root = format!("[workspace.package]\n{of_workspace}")
            .parse()
            .unwrap();
        assert_eq!(
            may_be_published(&document, &root),
            is_published,
            "{own} under {of_workspace}"
        );
    }
}

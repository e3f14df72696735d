//! The workspace's packages, each with the project that it gets its values from.

use std::path::{Path, PathBuf};

use capy_core::workspace::{Declarations, Manifest};

use super::Arguments;
use crate::error::Result;
use crate::workspace::{Checkout, DOTENV_MACROS, Packages, touch};

pub(super) struct Package {
    pub(super) name: String,
    pub(super) dir: PathBuf,
    pub(super) declared: Option<Declarations>,
    pub(super) project: Checkout,
}

pub(super) struct ProjectPackages {
    all: Vec<Package>,
    /// The names of those that Cargo takes when none is named.
    default: Vec<String>,
    members: Packages,
}

impl ProjectPackages {
    /// `start` is the folder that Cargo starts from.
    pub(super) fn read(checkout: &Checkout, start: &Path) -> Result<Self> {
        let nearest =
            start.ancestors().map(|dir| dir.join("Cargo.toml")).find(|path| path.exists());
        let members = Packages::list(nearest.as_deref().unwrap_or(checkout.location.root.path()))?;
        let read = |package: &cargo_metadata::Package| {
            let manifest = Manifest::read(package.manifest_path.as_std_path())?;
            Ok(Package {
                name: package.name.to_string(),
                dir: manifest.dir().to_owned(),
                declared: manifest.declarations()?,
                project: checkout.nearest(manifest.dir())?,
            })
        };
        Ok(Self {
            all: members.packages().iter().map(read).collect::<Result<_>>()?,
            default: members.default_packages().iter().map(|each| each.name.to_string()).collect(),
            members,
        })
    }

    /// Keeps Cargo from reusing a build in which `dotenv!` met a snippet, or another environment's value.
    pub(super) fn rebuild_macro_users(&self) {
        let uses_macro = |package: &&cargo_metadata::Package| {
            package.dependencies.iter().any(|each| DOTENV_MACROS.contains(&each.name.as_str()))
        };
        self.members.packages().iter().filter(uses_macro).for_each(touch);
    }

    pub(super) fn in_dir(&self, dir: &Path) -> Option<&Package> {
        let by_links = || {
            let real = dir.canonicalize().ok()?;
            self.all.iter().find(|each| each.dir.canonicalize().is_ok_and(|dir| dir == real))
        };
        self.all.iter().find(|each| each.dir == dir).or_else(by_links)
    }

    /// The members that Cargo will build for these arguments.
    pub(super) fn chosen(&self, arguments: &Arguments) -> Vec<&Package> {
        let is_among = |specs: &[std::ffi::OsString], package: &Package| {
            specs.iter().filter_map(|spec| spec.to_str()).any(|spec| {
                // `NAME`, `NAME@VERSION`, a pattern, or a URL that ends in one of those.
                let name = spec
                    .rsplit(['#', '/'])
                    .find(|part| !part.starts_with(|c: char| c.is_ascii_digit()));
                let name = name.and_then(|name| name.split(['@', ':']).next()).unwrap_or(spec);
                glob::Pattern::new(name).is_ok_and(|pattern| pattern.matches(&package.name))
            })
        };
        let (named, excluded) = (arguments.packages(), arguments.values("--exclude"));
        let is_chosen = |package: &&Package| match () {
            () if arguments.is_for_workspace() => !is_among(&excluded, package),
            () if named.is_empty() => self.default.contains(&package.name),
            () => is_among(&named, package),
        };
        self.all.iter().filter(is_chosen).collect()
    }
}

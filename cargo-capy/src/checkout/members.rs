//! A workspace's packages, as Cargo itself lists them.

use std::path::Path;

use capy_core::did_you_mean;
use capy_core::workspace::{Declarations, Manifest};
use cargo_metadata::{Metadata, MetadataCommand, Package};

use crate::failure::{Exit, Result};

pub(crate) struct Members(Metadata);

impl Members {
    pub(crate) fn list(manifest: &Path) -> Result<Self> {
        let metadata =
            MetadataCommand::new().manifest_path(manifest).no_deps().exec().map_err(|error| {
                let said = match error {
                    cargo_metadata::Error::CargoMetadata { stderr } => stderr,
                    other => other.to_string(),
                };
                let lines = said
                    .lines()
                    .filter(|line| !line.trim().is_empty())
                    .map(str::to_owned)
                    .collect();
                Exit::Failed
                    .because(
                        "Cargo cannot read this workspace",
                        "mend it until `cargo metadata` works",
                    )
                    .listing(lines)
            })?;
        Ok(Self(metadata))
    }

    pub(crate) fn packages(&self) -> &[Package] {
        &self.0.packages
    }

    pub(crate) fn manifest_of(&self, name: &str) -> Result<Manifest> {
        let names = || self.packages().iter().map(|package| package.name.as_str());
        match self.packages().iter().find(|package| package.name.as_str() == name) {
            Some(package) => Ok(Manifest::read(package.manifest_path.as_std_path())?),
            None => Err(Exit::Usage.because(
                format!("this workspace has no package named {name}"),
                format!("{}it has {}", did_you_mean(name, names()), crate::shell::list(names())),
            )),
        }
    }
}

impl super::Checkout {
    /// What `package` declares, or `None` if no package is named or it gets everything.
    pub(crate) fn declarations(&self, package: Option<&str>) -> Result<Option<Declarations>> {
        let Some(package) = package else { return Ok(None) };
        Ok(Members::list(self.location.root.path())?.manifest_of(package)?.declarations()?)
    }
}

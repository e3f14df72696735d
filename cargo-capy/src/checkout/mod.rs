//! A workspace on disk, and Capy's files in it.

mod base;
mod dotenv_file;
mod lock_file;
mod members;

use std::fs::File;
use std::path::{Path, PathBuf};

use capy_core::workspace::{Location, Settings};
use capy_core::{EnvName, ProjectId};

pub(crate) use base::Base;
pub(crate) use dotenv_file::{DotenvFile, LOCAL_OVERRIDES};
pub(crate) use lock_file::LockFile;
pub(crate) use members::Members;

use crate::access::Access;
use crate::address::Address;
use crate::cli::Global;
use crate::client::Client;
use crate::failure::{Exit, Failure, Result};
use crate::files::{Readers, Staged};
use crate::home::Home;
use crate::shell;

/// A workspace that `init` has been run in.
pub(crate) struct Checkout {
    pub(crate) location: Location,
    pub(crate) settings: Settings,
    pub(crate) address: Address,
}

pub(crate) fn locate(global: &Global) -> Result<Location> {
    let absolute =
        |path: &Path| std::path::absolute(path).map_err(|error| Failure::io("find", path, &error));
    Ok(match &global.manifest_path {
        Some(path) if path.is_dir() => Location::of_manifest(&absolute(path)?.join("Cargo.toml"))?,
        Some(path) => Location::of_manifest(&absolute(path)?)?,
        None => Location::find(&absolute(Path::new("."))?)?,
    })
}

/// The project around here, if there is one, for the commands that also work outside any.
pub(crate) fn nearby(global: &Global) -> Result<Option<Checkout>> {
    let in_cargo_project = || {
        std::env::current_dir()
            .is_ok_and(|dir| dir.ancestors().any(|dir| dir.join("Cargo.toml").exists()))
    };
    if global.manifest_path.is_none() && !in_cargo_project() {
        return Ok(None);
    }
    Checkout::at(locate(global)?)
}

impl Checkout {
    pub(crate) fn open(global: &Global) -> Result<Self> {
        let location = locate(global)?;
        let root = location.root.dir().to_owned();
        Self::at(location)?.ok_or_else(|| {
            Exit::Failed.because(
                format!("Capy is not set up in {}", root.display()),
                "run `cargo capy sync`, or `cargo capy init --server URL` for a team server",
            )
        })
    }

    /// `None` before `init`.
    pub(crate) fn at(location: Location) -> Result<Option<Self>> {
        let Some(settings) = location.root.settings()? else { return Ok(None) };
        let address = settings.server.as_deref().map_or(Ok(Address::Local), str::parse).map_err(
            |failure| Failure {
                cause: format!("{}: {}", location.root.path().display(), failure.cause),
                ..failure
            },
        )?;
        Ok(Some(Self { location, settings, address }))
    }

    pub(crate) fn root(&self) -> &Path {
        self.location.root.dir()
    }

    pub(crate) fn state_dir(&self) -> PathBuf {
        self.root().join(".capy")
    }

    pub(crate) fn project_id(&self, env: &EnvName) -> ProjectId {
        ProjectId { project: self.settings.project.clone(), env: env.clone() }
    }

    /// A session, for the commands that need no key.
    pub(crate) fn connect(&self) -> Result<Client> {
        crate::access::connect(&Home::locate()?, &self.settings.org, &self.address)
    }

    /// Prepares `Cargo.toml` with another server in it.
    pub(crate) fn stage_server(&self, address: &Address) -> Result<Staged> {
        let (manifest, settings) = (&self.location.root, &self.settings);
        Staged::new(
            manifest.path(),
            &manifest.with_project(&settings.org, &settings.project, address.url())?,
            Readers::Anyone,
        )
    }

    /// An environment's name, with its project if that is not this one.
    pub(crate) fn label(&self, id: &ProjectId) -> String {
        if id.project == self.settings.project {
            id.env.to_string()
        } else {
            format!("{}/{}", &id.project.as_str()[..8], id.env)
        }
    }

    pub(crate) fn unlock(&self) -> Result<Access> {
        Access::unlock(&self.settings.org, &self.address)
    }
}

/// Keeps other commands that write out of a workspace, until it is dropped.
pub(crate) struct Exclusive {
    _lock: Option<File>,
}

impl Exclusive {
    pub(crate) fn acquire(root: &Path) -> Self {
        // On Unix the folder itself is locked, which leaves no file behind.
        #[cfg(unix)]
        let file = File::open(root);
        #[cfg(not(unix))]
        let file = std::fs::create_dir_all(root.join(".capy"))
            .and_then(|()| File::create(root.join(".capy/busy")));
        // Some network file systems have no locks. The server's compare-and-swap still holds there.
        let locked = file.ok().filter(|file| match file.try_lock() {
            Err(std::fs::TryLockError::WouldBlock) => {
                shell::status("Blocking", "waiting for another cargo capy in this workspace");
                file.lock().is_ok()
            }
            other => other.is_ok(),
        });
        Self { _lock: locked }
    }
}

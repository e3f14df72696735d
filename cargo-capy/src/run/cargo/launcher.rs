//! Decides how each program that Cargo has built is started, and with which values.

use std::convert::Infallible;
use std::ffi::OsString;
use std::path::Path;

use capy_core::Name;

use super::nextest;
use super::packages::{Listing, Package};
use super::relay::{Launch, Request};
use super::runners::Runners;
use super::values::ProjectValues;
use crate::error::{Error, Result};
use crate::keys::LazyOrg;
use crate::letter_case;
use crate::run::files::Delivery;
use crate::run::program::{self, Additions};
use crate::run::watch;

pub(super) struct Launcher {
    pub(super) values: ProjectValues,
    pub(super) packages: Listing,
    pub(super) runners: Runners,
    /// The names that were added to Cargo's environment, and so would reach every program.
    pub(super) build_only: Vec<String>,
}

impl Launcher {
    /// The member that the program belongs to. A dependency's own tests and examples belong to none,
    /// and so get no values.
    fn package(&mut self, request: &Request) -> Result<Option<Package>> {
        let Some(dir) = request.variable("CARGO_MANIFEST_DIR") else {
            return Err(Error::failed(
                "Cargo did not say which package this program belongs to",
                "use `cargo capy exec` instead",
            ));
        };
        Ok(self.packages.in_dir(Path::new(dir))?.cloned())
    }

    /// Runs the program under `--watch`. One that has no values to watch is simply started.
    pub(super) fn watch(mut self, request: &Request) -> Result<Infallible> {
        let env = self.values.named_env().cloned();
        let project = match self.package(request)? {
            Some(package) if watch::is_possible(&package.project, env.as_ref())? => package.project,
            _ => return self.launch(request)?.replace_this_process(Some(request)),
        };
        watch::run(&project, env.as_ref(), |unlocked| {
            self.values.replace(&project, unlocked);
            let launch = self.launch(request)?;
            Ok(watch::Prepared {
                command: launch.command(Some(request))?,
                additions: launch.additions,
                masked: None,
            })
        })
    }

    pub(super) fn launch(&mut self, request: &Request) -> Result<Launch> {
        let mut additions = match self.package(request)? {
            Some(package) => self.additions_for(&package, request)?,
            None => Additions::default(),
        };
        let own_runner = self.runners.own(&request.target);
        // rustdoc does not set this variable when there is a runner, and without it the merged
        // doctests would share one process.
        if own_runner.is_empty()
            && let Some(program) = doctest_program(&request.words)
        {
            additions.insert("RUSTDOC_DOCTEST_BIN_PATH", program.to_owned());
        }
        Ok(Launch {
            words: nextest::command_line(own_runner, &request.words),
            remove: self.build_only.clone(),
            additions,
        })
    }

    fn additions_for(&mut self, package: &Package, request: &Request) -> Result<Additions> {
        let project = &package.project;
        let declared = package.declared.as_ref();
        let matters = |name: &Name| declared.is_none_or(|declared| declared.contains_key(name));
        let from_cargo = |name: &str| {
            let is_same = |added: &String| letter_case::is_same(added, name);
            if self.build_only.iter().any(is_same) {
                None
            } else {
                request.variable(name).map(OsString::from)
            }
        };
        let mut access = LazyOrg::default();
        let resolved_env = self.values.resolve(
            project,
            &mut access,
            Delivery::TO_OWN_PROGRAM,
            matters,
            from_cargo,
        )?;
        if let Some(warning) = program::unread_warning(project, &package.dir, resolved_env.env()) {
            self.values.warn_once(warning);
        }
        resolved_env.for_program(declared.map(|declared| (package.name.as_str(), declared)))
    }
}

/// The program's path, if rustdoc built it.
fn doctest_program(words: &[OsString]) -> Option<&str> {
    let program = words.first()?;
    if Path::new(program).file_stem()? != "rust_out" {
        return None;
    }
    program.to_str()
}

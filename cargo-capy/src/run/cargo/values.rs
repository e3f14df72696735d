//! The values that one run of Cargo needs, each project's unlocked at most once.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::Path;

use capy_core::{EnvName, Name, Precedence, ProjectId};

use super::packages::Package;
use crate::context::Context;
use crate::engine::reading::Source;
use crate::error::Result;
use crate::keys::{KeySource, LazyOrg};
use crate::run::files::Delivery;
use crate::run::program::{Additions, ResolvedEnv, Unlocked};
use crate::workspace::Project;
use crate::{letter_case, text};

/// The values of each project that has been needed so far.
pub(super) struct ProjectValues {
    cx: Context,
    env: Option<EnvName>,
    precedence: Precedence,
    unlocked: BTreeMap<ProjectId, Unlocked>,
    /// The warnings that have been shown, since each test program would give the same.
    shown_warnings: BTreeSet<String>,
}

impl ProjectValues {
    pub(super) fn new(cx: &Context, env: Option<&EnvName>, precedence: Precedence) -> Self {
        Self {
            cx: cx.clone(),
            env: env.cloned(),
            precedence,
            unlocked: BTreeMap::new(),
            shown_warnings: BTreeSet::new(),
        }
    }

    /// The environment that `--env` or `CAPY_ENV` names.
    pub(super) fn named_env(&self) -> Option<&EnvName> {
        self.env.as_ref()
    }

    pub(super) fn warn_once(&mut self, warning: String) {
        let is_new = self.shown_warnings.insert(warning.clone());
        if is_new {
            self.cx.warn(warning);
        }
    }

    pub(super) fn unlock(&mut self, project: &Project, access: &mut LazyOrg) -> Result<&Unlocked> {
        match self.unlocked.entry(project.settings.project.clone()) {
            Entry::Occupied(known) => Ok(known.into_mut()),
            Entry::Vacant(new) => {
                let unlocked = Unlocked::open(project, self.env.as_ref(), access)
                    .map_err(|failure| project.blame(failure))?;
                Ok(new.insert(unlocked))
            }
        }
    }

    /// Asks once for all the chosen packages, if the named environment is guarded.
    pub(super) fn approve_together(&self, chosen: &[&Package], access: &mut LazyOrg) -> Result<()> {
        let Some(env) = &self.env else {
            return Ok(());
        };
        let mut projects = Vec::from_iter(chosen.iter().map(|package| &package.project));
        projects.retain(|project| {
            KeySource::choose(project, Some(env)).is_ok_and(|source| source.is_member())
        });
        access.approve_reads(&projects, env)
    }

    /// Takes the newer values that a watch has found.
    pub(super) fn replace(&mut self, project: &Project, unlocked: Unlocked) {
        self.unlocked
            .insert(project.settings.project.clone(), unlocked);
    }

    pub(super) fn resolve(
        &mut self,
        project: &Project,
        access: &mut LazyOrg,
        delivery: Delivery,
        matters: impl Fn(&Name) -> bool,
        from_cargo: impl Fn(&str) -> Option<OsString>,
    ) -> Result<ResolvedEnv> {
        let precedence = self.precedence;
        let resolved_env = self
            .unlock(project, access)?
            .resolve(precedence, delivery, matters, from_cargo)?;
        for warning in resolved_env.warnings() {
            self.warn_once(warning);
        }
        Ok(resolved_env)
    }

    /// The environment that a project would be read in. A deploy code or a key file may choose it.
    pub(super) fn env_of(&self, project: &Project) -> EnvName {
        match KeySource::choose(project, self.env.as_ref()) {
            Ok(key_source) => key_source.env,
            Err(_) => self.env.clone().unwrap_or_else(EnvName::dev),
        }
    }

    pub(super) fn build_env(&self, project: &Project) -> BTreeSet<Name> {
        let env = self.env_of(project);
        // Any program can add a name to the settings, and so have its own build script be given the
        // value. A pipeline's code has no approval to misuse, and its builds stay as they were.
        let is_runner = || {
            KeySource::choose(project, self.env.as_ref()).is_ok_and(|source| !source.is_member())
        };
        if project.has_seen_guard(&env) && !is_runner() {
            return BTreeSet::new();
        }
        project.settings.build_env(&env)
    }

    /// What Cargo itself gets: the values that the chosen packages' projects list in `build-env`.
    pub(super) fn for_build(
        &mut self,
        chosen: &[&Package],
        access: &mut LazyOrg,
    ) -> Result<Additions> {
        let projects: BTreeMap<&Path, &Project> = chosen
            .iter()
            .map(|package| (package.project.dir(), &package.project))
            .collect();
        let mut additions = Additions::default();
        for project in projects.values() {
            let names = self.unshared_build_env(project, &projects);
            if names.is_empty() {
                continue;
            }
            let package_dir = match chosen {
                [only] => &only.dir,
                _ => project.dir(),
            };
            let from_cargo = |name: &str| {
                letter_case::is_same(name, "CARGO_MANIFEST_DIR").then(|| package_dir.into())
            };
            self.unlock(project, access)?;
            // The unlock may have found a guard that this machine had not seen.
            if self.build_env(project).is_empty() {
                continue;
            }
            let is_listed = |name: &Name| names.contains(name);
            let resolved_env =
                self.resolve(project, access, Delivery::ToBuild, is_listed, from_cargo)?;
            let lacking = text::list(resolved_env.lacking(names.iter()));
            if !lacking.is_empty() {
                self.cx.warn(format_args!(
                    "`build-env` lists {lacking}, which {} lacks",
                    project.env_label(resolved_env.env())
                ));
            }
            additions.set.extend(resolved_env.all().set);
        }
        additions.refuse_clashes()?;
        Ok(additions)
    }

    /// A project's `build-env`, without the names that another of the `chosen` projects has too. Cargo
    /// has one environment for all packages, so the other's build would get this project's value.
    fn unshared_build_env(
        &mut self,
        project: &Project,
        chosen: &BTreeMap<&Path, &Project>,
    ) -> BTreeSet<Name> {
        let mut names = self.build_env(project);
        if names.is_empty() {
            return names;
        }
        let others: Vec<Source> = chosen
            .values()
            .filter(|other| other.dir() != project.dir())
            .filter_map(|other| Source::find(other, &self.env_of(other)).ok())
            .collect();
        let is_shared = |name: &Name| {
            let mut theirs = others.iter().flat_map(Source::names);
            theirs.any(|their| letter_case::is_same(their.as_str(), name.as_str()))
        };
        for name in names.extract_if(.., is_shared) {
            self.warn_once(format!(
                "several projects have {name}, so this build gets none; choose the packages of one with -p"
            ));
        }
        names
    }
}

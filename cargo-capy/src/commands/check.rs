//! `check`: every package's secrets against every environment in `capy.lock`.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::workspace::{Declarations, Manifest, Needs, Section};
use capy_core::{EnvName, Name, Precedence, Resolved, resolve, with_blank_paths};
use cargo_metadata::DependencyKind;
use clap::Args;
use serde::Serialize;

use crate::context::Context;
use crate::engine::ages::{self, Archive, Dated, Finding, State};
use crate::engine::template_values;
use crate::error::{Error, Result};
use crate::keys::{LazyOrg, Offline, OpenedLockfile, Sections, open_lockfiles};
use crate::ui::options::{Format, examples};
use crate::ui::shell;
use crate::workspace::{LoadedLockfile, Packages, Project, is_named_like_production};
use crate::{letter_case, text};

pub(crate) const EXAMPLES: &str = examples!["cargo capy check --env production --deny-old"];

#[derive(Args)]
pub(crate) struct Opts {
    /// Only this package
    #[arg(long, short, value_name = "NAME")]
    package: Option<String>,
    /// Fail if a value is past its max-age, or cannot be dated
    #[arg(long)]
    deny_old: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Default, Serialize)]
struct Report {
    ok: bool,
    packages: BTreeSet<String>,
    environments: BTreeSet<EnvName>,
    /// The environments whose values were decrypted and type-checked, in every project that has them.
    decrypted: BTreeSet<EnvName>,
    /// The environments that this machine has no key for.
    #[serde(skip)]
    closed: Vec<ClosedEnv>,
    errors: Vec<String>,
    warnings: Vec<String>,
    unused: BTreeSet<Name>,
    /// The values with a `max-age` that are not known to be fresh.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ages: Vec<Finding>,
}

struct ClosedEnv {
    name: EnvName,
    /// The name as messages give it, with its project.
    label: String,
    is_guarded: bool,
}

pub(crate) fn run(cx: &Context, opts: &Opts) -> Result<()> {
    let only_package = opts.package.as_deref();
    let (project, _) = Project::open(cx)?.for_package(only_package)?;
    let covered = match only_package {
        Some(_) => vec![project.clone()],
        None => project.covered(),
    };
    let mut lockfiles = Vec::new();
    for project in covered {
        let sections = live_sections(&project)?;
        lockfiles.push((project, sections));
    }
    let members = Packages::list(project.location.root.path())?;

    let mut report = Report::default();
    let mut access = LazyOrg::default();
    for lockfile in open_lockfiles(lockfiles, cx.env(), Offline::Fail, &mut access)? {
        let packages = packages_with_secrets(&lockfile.project, &members, only_package)?;
        report
            .check_project(&lockfile, packages, only_package)
            .and_then(|()| report.check_ages(&lockfile, &mut access, opts.deny_old))
            .map_err(|failure| lockfile.project.blame(failure))?;
    }
    report.sum_up();
    report.show(&opts.format)
}

/// Where the history of an opened lockfile comes from. A key file has no way to it.
fn archive<'a>(
    lockfile: &'a OpenedLockfile,
    access: &'a mut LazyOrg,
) -> Result<Option<Archive<'a>>> {
    if let Some(session) = &lockfile.session {
        return Ok(Some(Archive::Runner(session)));
    }
    if !lockfile.project.holds_key() {
        return Ok(None);
    }
    Ok(Some(Archive::Member(access.get(&lockfile.project)?)))
}

/// Dates the values as the lockfile has them, since those are what a build ships.
fn find_old_values(lockfile: &OpenedLockfile, access: &mut LazyOrg) -> Result<Vec<Finding>> {
    let project = &lockfile.project;
    let mut findings = Vec::new();
    for (env, section) in &lockfile.sections {
        let is_passed_over = project.has_seen_guard(env) && project.cx.env().is_none();
        let state = if is_passed_over {
            State::Unchecked
        } else {
            State::Undated
        };
        let unopened = ages::unopened(project, section, state);
        // With no limit, the server is not asked, so that a lease still serves by itself.
        let Some(keys) = lockfile.keys.get(env).filter(|_| !unopened.is_empty()) else {
            findings.extend(unopened);
            continue;
        };
        let revision = &LoadedLockfile::verify(section, keys)?;
        let dated = Dated {
            project,
            keys,
            revision,
        };
        findings.extend(dated.findings(archive(lockfile, access))?);
    }
    Ok(findings)
}

fn live_sections(project: &Project) -> Result<Sections> {
    let sections = project.lockfile()?.into_live_sections();
    if sections.is_empty() {
        let file = project.shown("capy.lock");
        let cause = format!("{file} is missing or empty");
        let help = "run `cargo capy sync`, and commit capy.lock";
        return Err(Error::failed(cause, help).about_file(file));
    }
    Ok(sections)
}

/// Each package by name, with the secrets that it declares. `None` stands for all of them.
type Declared = BTreeMap<String, Option<Declarations>>;

/// The project's packages that declare secrets, or that embed all of them.
fn packages_with_secrets(
    project: &Project,
    members: &Packages,
    only_package: Option<&str>,
) -> Result<Declared> {
    let mut packages = Declared::new();
    for package in members.packages() {
        if only_package.is_some_and(|name| name != package.name.as_str()) {
            continue;
        }
        let manifest = Manifest::read(package.manifest_path.as_std_path())?;
        let declared = manifest.declarations()?;
        let embeds = package.dependencies.iter().any(|dependency| {
            dependency.name == "capy-build" && dependency.kind == DependencyKind::Build
        });
        let uses_secrets = declared.is_some() || embeds;
        if uses_secrets && project.nearest(manifest.dir())?.dir() == project.dir() {
            packages.insert(package.name.to_string(), declared);
        }
    }
    Ok(packages)
}

impl Report {
    fn check_project(
        &mut self,
        lockfile: &OpenedLockfile,
        packages: Declared,
        only_package: Option<&str>,
    ) -> Result<()> {
        let project = &lockfile.project;
        let sections = &lockfile.sections;
        let values = self.decrypt(lockfile)?;
        for (env, section) in sections {
            self.check_letter_case(&project.env_label(env), section, values.get(env));
        }

        for (env, resolved) in &values {
            if is_named_like_production(env) || project.has_seen_guard(env) {
                self.check_template_values(project, env, resolved);
            }
        }

        let mut used: BTreeSet<Name> = sections
            .keys()
            .flat_map(|env| project.settings.build_env(env))
            .collect();
        for (package, declared) in &packages {
            let needs = Needs::new(declared.clone(), sections);
            self.check_names(package, &needs);
            for (env, resolved) in &values {
                self.check_types(package, needs.secrets(), env, resolved);
            }
            used.extend(needs.secrets().keys().cloned());
        }
        // A name that one package does not use may be another's, so only a check of all can tell.
        if only_package.is_none() && !packages.is_empty() {
            self.find_unused(sections, &used);
        }
        self.packages.extend(packages.into_keys());

        for (env, section) in sections {
            self.check_working_copy(project, env, section)?;
        }
        Ok(())
    }

    /// Records every environment, and gives the values of those that this machine has a key for.
    fn decrypt(&mut self, lockfile: &OpenedLockfile) -> Result<BTreeMap<EnvName, Resolved>> {
        let mut values = BTreeMap::new();
        for (env, section) in &lockfile.sections {
            self.environments.insert(env.clone());
            let Some(keys) = lockfile.keys.get(env) else {
                self.closed.push(ClosedEnv {
                    name: env.clone(),
                    label: lockfile.project.env_label(env),
                    is_guarded: lockfile.project.has_seen_guard(env),
                });
                continue;
            };
            let verified = LoadedLockfile::verify(section, keys)?;
            // This process's variables say nothing about those that the program will have, so
            // references are resolved without them.
            let resolved = resolve(
                &with_blank_paths(verified.variables().values()),
                &|_| None,
                Precedence::Stored,
            )
            .map_err(|error| error.in_file(env))?;
            values.insert(env.clone(), resolved);
        }
        Ok(values)
    }

    fn check_ages(
        &mut self,
        lockfile: &OpenedLockfile,
        access: &mut LazyOrg,
        deny_old: bool,
    ) -> Result<()> {
        self.warnings.extend(lockfile.project.idle_max_ages());
        for finding in find_old_values(lockfile, access)? {
            let is_fault = matches!(finding.state, State::Due | State::Undated);
            if is_fault && deny_old {
                self.errors.push(finding.to_string());
            } else {
                self.warnings.push(finding.to_string());
            }
            self.ages.push(finding);
        }
        Ok(())
    }

    /// Warns of names that clash on Windows, which ignores their case.
    fn check_letter_case(&mut self, label: &str, section: &Section, values: Option<&Resolved>) {
        let clashes = match values {
            Some(resolved) => letter_case::clashes(letter_case::texts(resolved)),
            // Without a key all values count as equal, so only a clash with a reserved name shows.
            None => letter_case::clashes(section.entries().keys().map(|name| (name.as_str(), ""))),
        };
        for clash in clashes {
            self.warnings.push(clash.warning(label));
        }
    }

    fn check_template_values(&mut self, project: &Project, env: &EnvName, resolved: &Resolved) {
        let names = text::list(template_values::find(project, resolved));
        if !names.is_empty() {
            self.warnings.push(format!(
                "{} has a template's value for {names}, which everybody with the repository can read; run `cargo capy set NAME --env {env}`",
                project.env_label(env)
            ));
        }
    }

    fn check_names(&mut self, package: &str, needs: &Needs<'_>) {
        let line = |error: &capy_core::Error| format!("{package}: {error}; {}", error.help());
        self.errors.extend(needs.clashes().iter().map(line));
        self.errors.extend(needs.mismatches().iter().map(line));
        self.warnings.extend(needs.left_out().iter().map(line));
        for gap in needs.gaps() {
            if gap.is_optional {
                self.warnings.push(line(&gap.error));
            } else {
                self.errors.push(line(&gap.error));
            }
        }
    }

    fn check_types(
        &mut self,
        package: &str,
        secrets: &Declarations,
        env: &EnvName,
        resolved: &Resolved,
    ) {
        for (name, declaration) in secrets {
            let Some(text) = resolved.values.get(name) else {
                continue;
            };
            if declaration.kind.is_file() || (declaration.optional && text.is_empty()) {
                continue;
            }
            let kind = declaration.kind.name();
            let reads_process = resolved.unset.iter().any(|(owner, _)| owner == name);
            match declaration.kind.accepts(text) {
                Some(true) => {}
                Some(false) if reads_process => self.warn_once(format!(
                    "{package}: {name} in {env} reads the process, so only the program can tell if it is a {kind}"
                )),
                Some(false) => self.errors.push(format!(
                    "{package}: {name} in {env} is not a valid {kind}; run `cargo capy set {name} --env {env}`"
                )),
                None => self.warn_once(format!(
                    "{package}: only the program can tell if {name} is a {kind}"
                )),
            }
        }
    }

    fn warn_once(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    fn find_unused(&mut self, sections: &Sections, declared: &BTreeSet<Name>) {
        let used: BTreeSet<&Name> = sections
            .values()
            .flat_map(|section| section.with_references(declared.iter()))
            .collect();
        let all: BTreeSet<&Name> = sections
            .values()
            .flat_map(|section| section.entries().keys())
            .collect();
        self.unused.extend(all.difference(&used).copied().cloned());
    }

    fn check_working_copy(
        &mut self,
        project: &Project,
        env: &EnvName,
        section: &Section,
    ) -> Result<()> {
        if project.has_seen_guard(env) {
            return Ok(());
        }
        let file = project.working_copy(env)?;
        let in_lockfile = section.revision();
        if let Some(base) = project.base_revision(env)?
            && file.exists()
            && base != *in_lockfile
        {
            self.warn_once(format!(
                "{} is at revision {}, but capy.lock at {}; run `cargo capy sync`",
                file.name, base.seq, in_lockfile.seq
            ));
        }
        let unsynced = text::list(file.unsynced(&project.readable_unguarded(env)));
        if !unsynced.is_empty() {
            self.warn_once(format!(
                "{} holds unsynced plaintext, which was not checked: {unsynced}; run `cargo capy sync`",
                file.name
            ));
        }
        Ok(())
    }

    /// Fills in the fields that depend on every project.
    fn sum_up(&mut self) {
        self.decrypted = self.environments.clone();
        for closed in &self.closed {
            self.decrypted.remove(&closed.name);
        }
        self.ok = self.errors.is_empty();
    }

    fn show(self, format: &Format) -> Result<()> {
        if format.json {
            shell::json(&self)?;
        }
        for warning in &self.warnings {
            shell::warn(warning);
        }
        if !self.unused.is_empty() {
            shell::warn(format_args!(
                "unused by every package: {}",
                text::list(&self.unused)
            ));
        }
        for env in self.closed.iter().filter(|env| env.is_guarded) {
            shell::note(format_args!(
                "{} is guarded, so only its names were checked; `cargo capy check --env {}` checks its values",
                env.label, env.name
            ));
        }
        let keyless = self.closed.iter().filter(|env| !env.is_guarded);
        let closed = text::list(keyless.map(|env| &env.label));
        if !closed.is_empty() {
            shell::warn(format_args!(
                "with no key for {closed}, only names were checked there, as embed() does, and no values or types"
            ));
        }
        if !self.ok {
            let problems = text::counted(self.errors.len(), "problem");
            return Err(Error::failed(format!("check found {problems}"), "").listing(self.errors));
        }
        let packages = text::counted(self.packages.len(), "package");
        let environments = text::list(&self.environments);
        shell::status("Checked", format_args!("{packages} in {environments}"));
        shell::note(
            "this checked the secrets, and compiled nothing; `cargo capy cargo check` compiles",
        );
        Ok(())
    }
}

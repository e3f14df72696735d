//! `status`: where the working copy, the lockfile and the server each stand.

use std::collections::BTreeSet;

use capy_core::{EnvId, EnvName, Name, OrgId, ProjectId, VerifiedRevision};
use serde::Serialize;

use crate::context::Context;
use crate::engine::ages::{self, Archive, Dated, Finding, State};
use crate::engine::end_dates::{self, Lapsed};
use crate::engine::former_members::{self, KnownValues};
use crate::engine::guarded;
use crate::engine::guarded_values::{self, ShutOut};
use crate::engine::sync::{self, Change, Env, Files, OnRollback};
use crate::error::Result;
use crate::keys::LazyOrg;
use crate::ui::options::{Format, examples};
use crate::ui::{known_values, shell};
use crate::workspace::{PassedOver, Project, no_such_env};

pub(crate) const EXAMPLES: &str = examples!["cargo capy status --json"];

#[derive(Serialize)]
struct Report<'a> {
    org: &'a OrgId,
    server: Option<&'a str>,
    /// The project that the command was run in.
    #[serde(flatten)]
    own: ProjectReport,
    /// The workspace's other projects, if the command was run in its root.
    projects: Vec<ProjectReport>,
    exposed: Vec<KnownValues>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    shut_out: Vec<ShutOut>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    lapsed: Vec<Lapsed>,
    passed_over: Vec<PassedOver>,
    /// The values with a `max-age` that are not known to be fresh. They do not count for `in_sync`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ages: Vec<Finding>,
}

#[derive(Serialize)]
struct ProjectReport {
    project: ProjectId,
    folder: String,
    in_sync: bool,
    #[serde(rename = "lock_has_merge_markers")]
    lockfile_has_merge_markers: bool,
    environments: Vec<EnvReport>,
    /// The guarded environments that were not named. They do not count for `in_sync`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    guarded: Vec<guarded::PassedOver>,
}

#[derive(Serialize)]
struct EnvReport {
    name: EnvName,
    #[serde(skip)]
    label: String,
    file: Option<String>,
    in_sync: bool,
    removed: bool,
    working_copy_revision: Option<u32>,
    #[serde(rename = "lock_revision")]
    lockfile_revision: Option<u32>,
    server_revision: Option<u32>,
    changes: Vec<ChangeReport>,
    leased_until: Option<String>,
}

#[derive(Serialize)]
struct ChangeReport {
    name: Name,
    change: Change,
}

pub(crate) fn run(cx: &Context, format: &Format) -> Result<()> {
    let project = Project::open(cx)?;
    let mut access = LazyOrg::default();
    let report = Report::of(&project, &mut access)?;

    for file in &report.passed_over {
        shell::warn(file);
    }
    for finding in &report.ages {
        match finding.state {
            State::Due | State::Undated => shell::warn(finding),
            State::Fresh | State::Unchecked => shell::note(finding),
        }
    }
    if format.json {
        return shell::json(&report);
    }
    report.own.print()?;
    for other in &report.projects {
        other.print()?;
    }
    if !report.own.in_sync {
        shell::note("run `cargo capy sync`");
    }
    let mut key_holders: BTreeSet<_> = report
        .exposed
        .iter()
        .filter(|known| known.key_held)
        .map(|known| &known.email)
        .collect();
    for lapsed in &report.lapsed {
        known_values::advise_after_lapse(lapsed);
        key_holders.remove(&lapsed.email);
    }
    for email in key_holders {
        known_values::advise_rotation(email);
    }
    known_values::print_shut_out(&project, &report.shut_out)?;
    known_values::print(&project, &report.exposed)
}

impl<'a> Report<'a> {
    fn of(own_project: &'a Project, access: &mut LazyOrg) -> Result<Self> {
        let only = own_project.cx.env();
        let mut projects = Vec::new();
        let mut seen = Vec::new();
        let mut ages = Vec::new();
        let covered = sync::within_reach(own_project.covered(), access, only)?;
        if let Some(env) = only {
            access.approve_reads(&Vec::from_iter(&covered), env)?;
        }
        for project in &covered {
            let report = ProjectReport::of(project, access, only, &mut seen, &mut ages)
                .map_err(|failure| project.blame(failure))?;
            projects.push(report);
            for warning in project.idle_max_ages() {
                shell::warn(warning);
            }
        }
        let unlocked = access.get(own_project)?;
        let is_shown = |id: &EnvId| seen.contains(id);
        let exposures = unlocked.client.exposures(&unlocked.org)?;
        let lapsed = end_dates::awaiting_rotation(unlocked, &exposures)?;
        let mut exposed = former_members::find_among(own_project, unlocked, &exposures, is_shown)?;
        let of_guards = guarded_values::find(own_project, unlocked, None, is_shown)?;
        exposed.extend(of_guards.known);

        // The project that the command was run in comes first, unless it is out of reach.
        let mut own = if projects[0].project == own_project.settings.project {
            projects.remove(0)
        } else {
            ProjectReport::empty(own_project)
        };
        // Its `in_sync` stands at the top of the JSON, so it speaks for the other projects too.
        own.in_sync &= projects.iter().all(|other| other.in_sync);
        Ok(Self {
            org: &own_project.settings.org,
            server: own_project.address.url(),
            own,
            projects,
            exposed,
            shut_out: of_guards.shut_out,
            lapsed,
            passed_over: own_project.passed_over()?,
            ages,
        })
    }
}

impl ProjectReport {
    fn empty(project: &Project) -> Self {
        Self {
            project: project.settings.project.clone(),
            folder: project.folder_label().to_owned(),
            in_sync: true,
            lockfile_has_merge_markers: false,
            environments: Vec::new(),
            guarded: Vec::new(),
        }
    }

    /// Adds each environment that it looks at to `seen`, and what it finds of old values to `findings`.
    fn of(
        project: &Project,
        access: &mut LazyOrg,
        only: Option<&EnvName>,
        seen: &mut Vec<EnvId>,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let scope = only.cloned().into();
        let mut files = Files::read(project, &scope)?;
        let access = access.get(project)?;
        files.catch_up_with_guards(project, access, &scope)?;
        let envs = files.verify(project, access, OnRollback::Refuse)?;
        let guarded = if only.is_none() {
            guarded::passed_over(project, access)?
        } else {
            Vec::new()
        };
        seen.extend(guarded.iter().map(|passed| project.env_id(&passed.name)));
        seen.extend(envs.iter().map(|env| project.env_id(&env.name)));
        let mut environments: Vec<_> = envs.iter().map(|env| EnvReport::of(project, env)).collect();
        environments.retain(EnvReport::is_listed);
        if let Some(env) = only
            && environments.is_empty()
        {
            let known = files.lockfile.lockfile.live_sections().map(|(env, _)| env);
            return Err(no_such_env(env, known, "`cargo capy env list` shows them"));
        }
        for env in &envs {
            let Some(revision) = env.live_head() else {
                continue;
            };
            let keys = &env.keys;
            let dated = Dated {
                project,
                keys,
                revision,
            };
            findings.extend(dated.findings(Ok(Some(Archive::Member(access))))?);
        }
        for (env, section) in files.lockfile.lockfile.live_sections() {
            if guarded.iter().any(|passed| passed.name == *env) {
                findings.extend(ages::unopened(project, section, State::Unchecked));
            }
        }
        let has_merge_markers = files.lockfile.had_merge_markers;
        Ok(Self {
            in_sync: !has_merge_markers && environments.iter().all(|env| env.in_sync),
            lockfile_has_merge_markers: has_merge_markers,
            environments,
            guarded,
            ..Self::empty(project)
        })
    }

    fn print(&self) -> Result<()> {
        if self.lockfile_has_merge_markers {
            let path = format!("{}/capy.lock", self.folder);
            let path = path.trim_start_matches("./");
            shell::line(format_args!("{path} has merge markers"))?;
        }
        for env in &self.environments {
            env.print()?;
        }
        for passed in &self.guarded {
            let place = if self.folder == "." {
                String::new()
            } else {
                format!(" in {}", self.folder)
            };
            let state = passed.advice().unwrap_or_else(|| {
                format!(
                    "capy.lock is {}, as the server is",
                    at_revision(passed.lockfile_revision)
                )
            });
            shell::line(format_args!("{}{place}: guarded; {state}", passed.name))?;
        }
        Ok(())
    }
}

impl EnvReport {
    fn of(project: &Project, env: &Env<'_>) -> Self {
        let seq = |held: &VerifiedRevision| held.revision().seq;
        let base_revision = env.base.as_deref().map(seq);
        let lockfile_revision = env.in_lockfile.as_deref().map(seq);
        let server_revision = env.head.as_deref().map(seq);

        let removed = env.head.is_some() && env.live_head().is_none();
        let mut changes = Vec::new();
        let mut file = None;
        if !removed {
            for (name, change) in sync::changes(project, env) {
                changes.push(ChangeReport { name, change });
            }
            file = env.copy.map(|copy| copy.name.clone());
        }
        let working_copy_revision = if file.is_some() { base_revision } else { None };
        let in_sync = changes.is_empty()
            && server_revision.is_some()
            && lockfile_revision == server_revision
            && (file.is_none() || base_revision == server_revision);
        Self {
            name: env.name.clone(),
            label: project.env_label(&env.name),
            file,
            in_sync,
            removed,
            working_copy_revision,
            lockfile_revision,
            server_revision,
            changes,
            leased_until: project.leased_until(&env.name),
        }
    }

    /// `dev` is always listed. Any other must be on the server, and is left out once its removal is synced.
    fn is_listed(&self) -> bool {
        let is_gone = self.removed && self.in_sync;
        self.name.is_dev() || (self.server_revision.is_some() && !is_gone)
    }

    fn print(&self) -> Result<()> {
        let mut heading = format!("{}: {}", self.label, self.describe_state());
        if let Some(until) = &self.leased_until {
            heading += &format!("; leased until {until}");
        }
        shell::line(heading)?;
        shell::table(self.changes.iter().map(ChangeReport::row))
    }

    fn describe_state(&self) -> String {
        if self.removed {
            return "removed on the server".to_owned();
        }
        let server = at_revision(self.server_revision);
        if self.in_sync {
            return format!("in sync {server}");
        }
        let copy_differs =
            self.file.is_some() && self.working_copy_revision != self.server_revision;
        if !copy_differs && self.lockfile_revision == self.server_revision {
            return server;
        }
        let copy = match &self.file {
            Some(file) => format!("{file} is {}, ", at_revision(self.working_copy_revision)),
            None => String::new(),
        };
        let lockfile = at_revision(self.lockfile_revision);
        format!("{copy}capy.lock is {lockfile}, the server is {server}")
    }
}

impl ChangeReport {
    fn row(&self) -> [String; 2] {
        [
            format!("  {}", self.change.describe()),
            self.name.to_string(),
        ]
    }
}

fn at_revision(seq: Option<u32>) -> String {
    match seq {
        Some(seq) => format!("at revision {seq}"),
        None => "not synced yet".into(),
    }
}

//! `status`: where the working copy, the lock and the server each stand.

use capy_core::{EnvName, Name, OrgId, Project, VerifiedRevision};
use serde::Serialize;

use crate::checkout::Checkout;
use crate::cli::{Format, Global};
use crate::exposed::{self, Exposed};
use crate::failure::Result;
use crate::shell;
use crate::sync::{self, Change, Env, Files, no_such_env};

#[derive(Serialize)]
struct Report<'a> {
    org: &'a OrgId,
    project: &'a Project,
    server: Option<&'a str>,
    in_sync: bool,
    lock_has_merge_markers: bool,
    environments: Vec<EnvReport>,
    exposed: Vec<Exposed>,
}

#[derive(Serialize)]
struct EnvReport {
    name: EnvName,
    file: Option<String>,
    in_sync: bool,
    removed: bool,
    working_copy_revision: Option<u32>,
    lock_revision: Option<u32>,
    server_revision: Option<u32>,
    changes: Vec<ChangeReport>,
}

#[derive(Serialize)]
struct ChangeReport {
    name: Name,
    change: Change,
}

pub(super) fn run(global: &Global, format: &Format) -> Result<()> {
    let checkout = Checkout::open(global)?;
    let files = Files::read(&checkout, &global.env.clone().into())?;
    let access = checkout.unlock()?;
    let envs = files.survey(&checkout, &access, false)?;
    let is_shown =
        |id: &capy_core::ProjectId| envs.iter().any(|env| checkout.project_id(&env.name) == *id);
    let exposed = exposed::find(&checkout, &access, |_, id| is_shown(id))?;
    let mut environments: Vec<_> = envs.iter().map(|env| EnvReport::of(&checkout, env)).collect();
    environments.retain(|env| {
        env.name.is_dev() || (env.server_revision.is_some() && !(env.removed && env.in_sync))
    });
    if let Some(env) = global.env.as_ref().filter(|_| environments.is_empty()) {
        let known = files.lock.lock.live_sections().map(|(env, _)| env);
        return Err(no_such_env(env, known, "`cargo capy env list` shows them"));
    }
    let report = Report {
        org: &checkout.settings.org,
        project: &checkout.settings.project,
        server: checkout.address.url(),
        in_sync: !files.lock.had_merge_markers && environments.iter().all(|env| env.in_sync),
        lock_has_merge_markers: files.lock.had_merge_markers,
        environments,
        exposed,
    };
    if format.json {
        return shell::json(&report);
    }
    if report.lock_has_merge_markers {
        shell::line("capy.lock has merge markers")?;
    }
    report.environments.iter().try_for_each(EnvReport::print)?;
    if !report.in_sync {
        shell::note("run `cargo capy sync`");
    }
    exposed::print(&checkout, &report.exposed)
}

impl EnvReport {
    fn of(checkout: &Checkout, env: &Env<'_>) -> Self {
        let seq = |held: Option<&VerifiedRevision>| held.map(|held| held.revision().seq);
        let (base, lock, server) =
            (seq(env.base.as_deref()), seq(env.locked.as_deref()), seq(env.head.as_deref()));
        let removed = env.head.is_some() && env.live_head().is_none();
        let changes = if removed { Vec::new() } else { sync::changes(checkout, env) };
        let file = env.copy.filter(|_| !removed).map(|copy| copy.name.clone());
        Self {
            name: env.name.clone(),
            in_sync: changes.is_empty()
                && server.is_some()
                && lock == server
                && (file.is_none() || base == server),
            removed,
            working_copy_revision: base.filter(|_| file.is_some()),
            lock_revision: lock,
            server_revision: server,
            file,
            changes: changes
                .into_iter()
                .map(|(name, change)| ChangeReport { name, change })
                .collect(),
        }
    }

    fn print(&self) -> Result<()> {
        let at = |seq: Option<u32>| {
            seq.map_or("not synced yet".into(), |seq| format!("at revision {seq}"))
        };
        let copy_differs =
            self.file.is_some() && self.working_copy_revision != self.server_revision;
        let state = if self.removed {
            "removed on the server".to_owned()
        } else if self.in_sync {
            format!("in sync {}", at(self.server_revision))
        } else if copy_differs || self.lock_revision != self.server_revision {
            let copy = self
                .file
                .as_ref()
                .map(|file| format!("{file} is {}, ", at(self.working_copy_revision)));
            format!(
                "{}capy.lock is {}, the server is {}",
                copy.unwrap_or_default(),
                at(self.lock_revision),
                at(self.server_revision)
            )
        } else {
            at(self.server_revision)
        };
        shell::line(format_args!("{}: {state}", self.name))?;
        shell::table(
            self.changes
                .iter()
                .map(|each| [format!("  {}", each.change.describe()), each.name.to_string()]),
        )
    }
}

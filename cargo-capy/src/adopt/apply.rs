//! Carries a plan out.

use std::path::Path;

use capy_core::EnvName;
use capy_core::workspace::Location;

use super::{Left, Plan, WorkingCopy, Workspace, cargo_lock};
use crate::context::Context;
use crate::deploy_code::AsMember;
use crate::engine::plaintext_check::{self, GitHistory};
use crate::engine::reading::{ReadKeys, Reader, ValueFiles};
use crate::engine::setup;
use crate::engine::sync::{self, Ask, Intent, Request, Scope};
use crate::error::{Error, ErrorKind, Result};
use crate::keys::{LazyOrg, UnlockedOrg};
use crate::sys::files::{Readers, Staged};
use crate::text;
use crate::workspace::{Project, WritePermit, ignores};

/// The steps in which a person may have a say.
pub(crate) struct Person {
    pub(crate) set_up:
        fn(&WritePermit, &Context, &Location, &setup::Options) -> Result<UnlockedOrg>,
    pub(crate) ask: Ask,
}

/// Each step leaves the repository working, and a second run takes up what is left. So the
/// stand-in is in the build before anything is encrypted, and `embed()` comes once there is a lockfile.
///
/// Gives the failures that did not hold up the other steps.
pub(crate) fn apply(
    cx: &Context,
    plan: &Plan,
    opts: setup::Options,
    person: &Person,
    access: &mut LazyOrg,
) -> Result<Vec<Error>> {
    let mut permitted = Vec::new();
    for workspace in &plan.workspaces {
        permitted.push((workspace, permit_writes(cx, workspace)?));
    }
    set_up(cx, &permitted, opts, person, access)?;
    let backups = plan.left.iter().filter(|file| file.kind == Left::Backup);
    ignores::exclude_locally(&plan.top, backups.map(|file| file.path.as_path()))?;
    add_stand_ins(cx, plan)?;

    let mut failures = Vec::new();
    for (workspace, permit) in &permitted {
        if !workspace.is_pending() {
            continue;
        }
        if workspace.write_settings()? {
            cx.status("Updated", plan.shown(workspace.manifest()));
        }
        sync_workspace(permit, cx, workspace, person.ask, access, &mut failures)?;
    }
    if let Some(origin) = &plan.origin
        && failures.is_empty()
    {
        for embedding in &plan.embeddings {
            embedding.apply(origin)?;
            let package = &embedding.package;
            cx.status(
                "Updated",
                format_args!("the package {package}, to embed its secrets"),
            );
        }
    }
    for root in &plan.stale_cargo_locks {
        update_cargo_lock(cx, plan, root);
    }
    Ok(failures)
}

fn add_stand_ins(cx: &Context, plan: &Plan) -> Result<()> {
    for patch in &plan.stand_ins.patches {
        patch.apply()?;
        cx.status(
            "Patched",
            format_args!("{} in {}", patch.replaces(), plan.shown(&patch.root)),
        );
    }
    let Some(origin) = &plan.origin else {
        return Ok(());
    };
    for rename in &plan.stand_ins.renames {
        rename.apply(origin)?;
        let manifest = plan.shown(rename.manifest());
        cx.status(
            "Swapped",
            format_args!("{} for capy-dotenv in {manifest}", rename.replaces()),
        );
    }
    Ok(())
}

fn permit_writes(cx: &Context, workspace: &Workspace) -> Result<WritePermit> {
    let settings = Location::of_manifest(workspace.manifest())?
        .root
        .settings()?;
    let org = settings.map(|settings| settings.org);
    let member = AsMember::check(cx, org.as_ref())?;
    WritePermit::acquire(cx, workspace.dir(), member)
}

fn open(cx: &Context, root: &Path) -> Result<Project> {
    Project::at(cx, Location::of_manifest(root)?)?.ok_or_else(|| {
        Error::failed(
            format!("{} lost its settings meanwhile", root.display()),
            "run this again",
        )
    })
}

/// Gives each workspace a project, all in the org of the first.
fn set_up(
    cx: &Context,
    workspaces: &[(&Workspace, WritePermit)],
    mut init: setup::Options,
    person: &Person,
    access: &mut LazyOrg,
) -> Result<()> {
    let named_by_user = setup::Options {
        server: init.server.clone(),
        ..Default::default()
    };
    for (workspace, permit) in workspaces {
        let location = Location::of_manifest(workspace.manifest())?;
        if location.root.settings()?.is_none() {
            let unlocked = (person.set_up)(permit, cx, &location, &init)?;
            *access = Some(unlocked).into();
        }
        let project = open(cx, workspace.manifest())?;
        setup::refuse_other_org(&project, &named_by_user)?;
        // Unlock before the plan's edits start, so that someone without a key changes no file.
        access.get(&project)?;
        if init.org.is_none() {
            init = setup::Options {
                server: Some(project.address.to_string()),
                org: Some(project.settings.org),
                ..Default::default()
            };
        }
    }
    Ok(())
}

/// Syncs each pending working copy. One that fails is added to `failures` and does not hold up the
/// others, unless the server is unreachable.
fn sync_workspace(
    permit: &WritePermit,
    cx: &Context,
    workspace: &Workspace,
    ask: Ask,
    access: &mut LazyOrg,
    failures: &mut Vec<Error>,
) -> Result<()> {
    let root = open(cx, workspace.manifest())?;
    ignores::ignore_working_copies(&root)?;
    for project in root.covered() {
        let mut outcomes = Vec::new();
        for copy in &workspace.copies {
            if copy.folder == project.settings.folder && copy.is_pending() {
                outcomes.push(sync_copy(permit, &project, copy, ask, access));
            }
        }
        // Every project has a dev, even without a file for it.
        let dev = EnvName::dev();
        let has_dev = project
            .settled_lockfile()?
            .lockfile
            .sections
            .contains_key(&dev);
        if !has_dev {
            let scope = if project.working_copy_path(&dev).exists() {
                Scope::Header(dev)
            } else {
                Scope::One(dev)
            };
            let request = Request::without_yes(scope, Intent::Pull, ask);
            outcomes.push(sync::run(permit, &project, access, &request));
        }
        for failure in outcomes.into_iter().filter_map(Result::err) {
            if failure.kind == ErrorKind::Unreachable {
                return Err(failure);
            }
            failures.push(failure);
        }
    }
    plaintext_check::warn_of_git(&root, GitHistory::Search);
    Ok(())
}

fn sync_copy(
    permit: &WritePermit,
    project: &Project,
    copy: &WorkingCopy,
    ask: Ask,
    access: &mut LazyOrg,
) -> Result<()> {
    if project.has_seen_guard(&copy.env) {
        return Err(Error::failed(
            format!(
                "{} is guarded, and so has no working copy",
                project.env_label(&copy.env)
            ),
            format!(
                "if {0} has values that are wanted, run `cargo capy import {0} --env {1}`; then delete it, and run this again",
                project.working_copy_name(&copy.env),
                copy.env
            ),
        ));
    }
    if !project.synced_envs().contains(&copy.env) {
        for warning in super::old_reading::differences(&copy.file) {
            project.cx.warn(warning);
        }
    }

    let unlocked = access.get(project)?;
    let heads = unlocked
        .client
        .heads(&unlocked.org, &project.settings.project)?;
    let is_on_server = heads.get(&copy.env).is_some_and(|head| !head.removed);
    let intent = if is_on_server || copy.env.is_dev() {
        Intent::Sync
    } else {
        Intent::Add
    };
    // The user's yes was for the plan, so it is not passed on. In a sync it would also agree to
    // delete values for everyone, and to pull values that steer programs.
    let request = Request {
        is_planned: true,
        ..Request::without_yes(Scope::One(copy.env.clone()), intent, ask)
    };
    sync::run(permit, project, access, &request).map_err(|mut failure| {
        if failure.kind == ErrorKind::NeedsDecision {
            failure.help = format!(
                "run `cargo capy sync --env {}`, where {}",
                copy.env, failure.help
            );
        }
        failure
    })?;

    // An environment that a teammate has pushed is meant to bring other values.
    if !is_on_server && !copy.file.has_snippets() {
        check_values(project, copy, access)?;
    }
    Ok(())
}

/// Reads the encrypted file as a program will, and keeps the old text if any value differs.
fn check_values(project: &Project, copy: &WorkingCopy, access: &mut LazyOrg) -> Result<()> {
    let files = ValueFiles::shared(project, &copy.env)?;
    let after = Reader::new(project, files, ReadKeys::OfMember(access.get(project)?))?.values()?;
    let before = copy.file.plain_values();
    if after == before {
        let count = text::counted(before.len(), "value");
        project.cx.status(
            "Verified",
            format_args!("that {} gives the same {count} as before", copy.file.name),
        );
        return Ok(());
    }

    let differing = before
        .iter()
        .filter(|(name, value)| after.get(*name) != Some(value));
    let added = after.keys().filter(|name| !before.contains_key(*name));
    let names = text::list(differing.map(|(name, _)| name).chain(added));
    let backup = project.state_dir().join(format!(
        "{}.{}.before-adopt",
        project.settings.project, copy.env
    ));

    Staged::new(&backup, copy.file.bytes(), Readers::Owner)?.commit()?;
    Err(Error::failed(
        format!(
            "{} now gives other values for {names} than when the plan was made",
            copy.file.name
        ),
        format!(
            "unless you have edited it since, compare it with {}, which has the old text",
            backup.display()
        ),
    ))
}

/// Adds Capy's crates to `Cargo.lock`, so that `cargo build --locked` goes on working. No other
/// crate's version changes.
fn update_cargo_lock(cx: &Context, plan: &Plan, root: &Path) {
    let shown = plan.shown(&root.with_file_name("Cargo.lock"));
    if cargo_lock::update(root, &["--workspace"]).is_ok() {
        cx.status("Updated", shown);
    } else {
        cx.warn(format_args!(
            "{shown} could not be updated; run `cargo update --workspace` to see why"
        ));
    }
}

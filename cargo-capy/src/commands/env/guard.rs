//! `env guard`: makes each use of an environment take a person's approval, or ends that.

use std::collections::BTreeSet;

use capy_core::{EnvId, EnvName, Name};
use clap::Args;

use crate::engine::guarded::{self, Reinstallation};
use crate::engine::rotation::{GuardChange, Plan};
use crate::engine::sync::{self, Intent, Request, Scope};
use crate::engine::{grants, passkeys, reading};
use crate::error::{Error, Result};
use crate::keys::{LazyOrg, PhraseHolder, UnlockedOrg, choose_passphrase};
use crate::server_url::ServerUrl;
use crate::text;
use crate::ui::options::checked;
use crate::ui::rotation::TerminalDialog;
use crate::ui::{questions, shell};
use crate::workspace::{Project, WritePermit};

#[derive(Args)]
pub(crate) struct Opts {
    /// Its name
    #[arg(value_parser = checked::<EnvName>)]
    name: EnvName,
    /// Keep this deploy code, or this device or person whom a former member brought in
    #[arg(long, value_name = "ID|EMAIL")]
    keep: Vec<String>,
    /// Make all but a read take the approval of another member too
    #[arg(long)]
    second_person: bool,
    /// Go back to one person's approval
    #[arg(long, conflicts_with = "second_person")]
    no_second_person: bool,
    /// After the server was restored from a backup, bring back the guard and the values in capy.lock
    #[arg(long)]
    accept_rollback: bool,
    /// In a conflict over NAME, keep capy.lock's side
    #[arg(long, value_name = "NAME", value_parser = checked::<Name>, requires = "accept_rollback")]
    ours: Vec<Name>,
    /// In a conflict over NAME, take the server's side
    #[arg(long, value_name = "NAME", value_parser = checked::<Name>, requires = "accept_rollback")]
    theirs: Vec<Name>,
    /// End the guard, which opens all of the environment's history to its members
    #[arg(long, conflicts_with_all = ["second_person", "no_second_person", "accept_rollback"])]
    off: bool,
}

impl Opts {
    /// `None` leaves the rule as it is, so that running the command again never weakens it.
    fn second_person(&self) -> Option<bool> {
        (self.second_person || self.no_second_person).then_some(self.second_person)
    }
}

pub(super) fn run(project: &Project, opts: &Opts) -> Result<()> {
    let env = &opts.name;
    if env.is_dev() {
        return Err(Error::failed(
            "dev cannot be guarded, since .env stands for it",
            "keep what needs a guard in another environment, such as production",
        ));
    }
    if opts.second_person && project.address == ServerUrl::Local {
        return Err(Error::failed(
            "this project is in local mode, which has no second person",
            "take the org to a server with `cargo capy move --server URL`",
        ));
    }

    let permit = project.permit_writes(project.as_member()?)?;
    let access = UnlockedOrg::unlock(project)?;
    Plan::require_right(&access)?;
    let covered = project.covered();
    let guarded = guarded_among(&covered, &access, env)?;
    if opts.off {
        end(&permit, project, access, &guarded, opts)
    } else {
        start(&permit, project, access, &guarded, opts)
    }
}

/// Those of `projects` in which `env` is guarded, or has been seen so.
fn guarded_among(
    projects: &[Project],
    access: &UnlockedOrg,
    env: &EnvName,
) -> Result<Vec<Project>> {
    let mut guarded = Vec::new();
    for project in projects {
        if let Some(section) = project.settled_lockfile()?.lockfile.sections.get(env) {
            access.heed_guard(&project.cx, section.revision())?;
        }
        if access.guards.has(&project.env_id(env)) {
            guarded.push(project.clone());
        }
    }
    Ok(guarded)
}

fn ids_of(projects: &[Project], env: &EnvName) -> BTreeSet<EnvId> {
    projects.iter().map(|project| project.env_id(env)).collect()
}

fn labels(project: &Project, ids: &BTreeSet<EnvId>) -> String {
    text::list(ids.iter().map(|id| project.label(id)))
}

/// The live environments of this name that have no guard yet.
fn unguarded_ids(
    project: &Project,
    access: &UnlockedOrg,
    guarded: &[Project],
    env: &EnvName,
) -> Result<BTreeSet<EnvId>> {
    let covered = project.covered();
    if guarded.is_empty() {
        return grants::scope_across(&covered, access, std::slice::from_ref(env));
    }
    let heads = access.client.all_heads(&access.org)?;
    let mut ids = &ids_of(&covered, env) - &ids_of(guarded, env);
    ids.retain(|id| heads.iter().any(|head| head.env_id == *id && !head.removed));
    Ok(ids)
}

/// Guards the environment in each project that has it. `guarded` are those where it is so already.
fn start(
    permit: &WritePermit,
    project: &Project,
    access: UnlockedOrg,
    guarded: &[Project],
    opts: &Opts,
) -> Result<()> {
    let cx = &project.cx;
    let env = &opts.name;
    let is_local = project.address == ServerUrl::Local;
    let new_ids = unguarded_ids(project, &access, guarded, env)?;
    let all_ids = &new_ids | &ids_of(guarded, env);
    if !is_local {
        passkeys::require_page(&access.client, &access.org)?;
    }
    let manifest = project.stage_guards_version(permit)?;

    let holder = PhraseHolder::ask(cx, &access, &format!("guarding {env}"))?;
    holder.prove_to(&access.client)?;
    name_passkeys(&access)?;
    choose_passphrase(cx, &project.address, &all_ids)?;

    let mut access = LazyOrg::from(Some(access));
    for owner in guarded {
        store_again(permit, owner, &mut access, &holder, opts)?;
    }
    if !new_ids.is_empty() {
        let unlocked = access.into_unlocked(project)?;
        let dialog = TerminalDialog::new(project, None);
        let change = GuardChange::Start {
            second_person: opts.second_person(),
        };
        let plan = Plan::for_guards(
            project,
            &unlocked,
            new_ids.clone(),
            (holder, change),
            &opts.keep,
            &dialog,
        )?;
        access = plan.commit(permit, project, unlocked, &dialog)?.access;
    }

    shell::status("Guarded", labels(project, &all_ids));
    if let Some(manifest) = manifest {
        manifest.commit()?;
        shell::status(
            "Updated",
            "Cargo.toml, so that earlier releases say to upgrade, in pipelines too; commit it",
        );
    }
    list_earlier_values(project, &new_ids, &opts.name)?;
    if is_local {
        return Ok(());
    }
    enrol_first_passkey(project, access.get(project)?, opts)
}

/// A passkey that a program has planted would approve whatever that program asks.
fn name_passkeys(access: &UnlockedOrg) -> Result<()> {
    let mut existing = access.client.passkeys(&access.org)?;
    existing.retain(|passkey| !passkey.is_suspended);
    for passkey in &existing {
        shell::warn(format_args!(
            "{} can approve; `cargo capy device passkey remove ID --phrase` ends one that you do not know",
            passkeys::describe(passkey)
        ));
    }
    Ok(())
}

/// Stores the box and the rule of a guard again, and brings the lockfile up to date.
fn store_again(
    permit: &WritePermit,
    project: &Project,
    access: &mut LazyOrg,
    holder: &PhraseHolder,
    opts: &Opts,
) -> Result<()> {
    let env = &opts.name;
    let unlocked = access.get(project)?;
    let again = Reinstallation::plan(project, unlocked, holder, env)?;
    if !again.fits_head() && !opts.accept_rollback {
        return Err(Error::integrity(
            format!(
                "the server does not have {} under the guarded key that has been seen here",
                project.env_label(env)
            ),
            "nothing was changed; if it was restored from a backup, pass --accept-rollback, which pushes back what capy.lock holds",
        ));
    }
    again.commit(project, unlocked, holder, opts.second_person())?;

    let mut request = Request::new(
        Scope::Header(env.clone()),
        Intent::Pull,
        project.cx.yes,
        questions::ask,
    );
    request.options.accept_rollback = opts.accept_rollback;
    request.options.ours = opts.ours.clone();
    request.options.theirs = opts.theirs.clone();
    sync::run(permit, project, access, &request)
}

/// Lists the values that were sealed under the members' key before the guard.
fn list_earlier_values(project: &Project, ids: &BTreeSet<EnvId>, env: &EnvName) -> Result<()> {
    let mut has_any = false;
    for id in ids {
        let Some(owner) = project.sibling(&id.project) else {
            continue;
        };
        reading::warn_of_unused_copy(&owner, &id.env);
        let sections = owner.settled_lockfile()?.lockfile.sections;
        let Some(section) = sections
            .get(&id.env)
            .filter(|section| !section.entries().is_empty())
        else {
            continue;
        };
        has_any = true;
        shell::line(format_args!(
            "every member can still read these in {}, from its history:",
            project.label(id)
        ))?;
        shell::table(section.entries().keys().map(|name| [format!("  {name}")]))?;
    }
    if has_any {
        shell::note(format_args!(
            "change each at its provider, and then with `cargo capy set NAME --env {env}`"
        ));
    }
    Ok(())
}

/// The guard stands whatever comes of this, since the phrase can add a passkey at any time.
fn enrol_first_passkey(project: &Project, access: &UnlockedOrg, opts: &Opts) -> Result<()> {
    if passkeys::active_of_caller(access)?.is_empty() {
        passkeys::add(&project.cx, access, passkeys::DEFAULT_NAME).map_err(|failure| Error {
            help: "run `cargo capy device passkey add --phrase` in a terminal".into(),
            ..failure.prefixed(&format!(
                "{} is guarded, but you have no passkey yet: ",
                opts.name
            ))
        })?;
    }
    if opts.second_person {
        let passkeys = access.client.passkeys(&access.org)?;
        let active = passkeys.iter().filter(|passkey| !passkey.is_suspended);
        if BTreeSet::from_iter(active.map(|passkey| &passkey.email)).len() < 2 {
            shell::warn(format_args!(
                "no second member has a passkey, so no change can be approved; run `cargo capy env guard {} --no-second-person`, approve a teammate's passkey, and then set the rule again",
                opts.name
            ));
        }
    }
    Ok(())
}

fn end(
    permit: &WritePermit,
    project: &Project,
    access: UnlockedOrg,
    guarded: &[Project],
    opts: &Opts,
) -> Result<()> {
    let env = &opts.name;
    let ids = ids_of(guarded, env);
    if ids.is_empty() {
        grants::scope_across(&project.covered(), &access, std::slice::from_ref(env))?;
        shell::status("Fresh", format_args!("{env} is not guarded"));
        return pull_end(permit, project, access, env);
    }

    let holder = PhraseHolder::ask(&project.cx, &access, &format!("ending the guard of {env}"))?;
    holder.open_listed(&access)?;
    shell::warn(format_args!(
        "every member of {env}, and any program of theirs, can then read all that it holds and has held under the guard"
    ));

    let dialog = TerminalDialog::new(project, None);
    let plan = Plan::for_guards(
        project,
        &access,
        ids.clone(),
        (holder, GuardChange::End),
        &opts.keep,
        &dialog,
    )?;
    plan.commit(permit, project, access, &dialog)?;
    shell::status("Unguarded", labels(project, &ids));
    Ok(())
}

/// Updates each lockfile that still has `env` guarded, as after a run that was cut off.
fn pull_end(
    permit: &WritePermit,
    project: &Project,
    access: UnlockedOrg,
    env: &EnvName,
) -> Result<()> {
    let mut behind = project.covered();
    behind.retain(|owner| owner.has_seen_guard(env));
    let scope = Scope::Header(env.clone());
    let request = Request::without_yes(scope, Intent::Pull, questions::ask);
    sync::run_in_each(permit, &behind, &mut Some(access).into(), &request)
}

/// For `env add`. A guard outlives its environment, which comes back only under its next guarded key.
pub(super) fn renew_after_removal(
    project: &Project,
    access: &UnlockedOrg,
    env: &EnvName,
) -> Result<()> {
    let id = project.env_id(env);
    if !access.guards.has(&id) || access.guards.is_lost(&id) {
        return Ok(());
    }
    let heads = access.client.heads(&access.org, &id.project)?;
    if heads.get(env).is_some_and(|head| !head.removed) {
        return Err(guarded::exists(env));
    }
    let holder = PhraseHolder::ask(&project.cx, access, &format!("adding {env} again"))?;
    holder.prove_to(&access.client)?;
    let again = Reinstallation::plan(project, access, &holder, env)?.after_removal()?;
    again.commit(project, access, &holder, None)
}

//! Pushes and pulls values. A run takes these steps, and starts over if it loses a race:
//!
//! 1. [`files`] reads the lockfile, the bases and the working copies.
//! 2. [`verify`] fetches the server's heads, and [`head_trust`] decides whether to trust each.
//! 3. [`decide`] merges, and collects the questions that a flag or a person must answer.
//! 4. [`apply`] stages the new files, pushes, and replaces the old ones.

mod apply;
mod decide;
mod env;
mod files;
mod head_trust;
mod lineage;
mod lock_changes;
mod locked;
mod pending;
mod plaintext;
mod report;
mod request;
mod rollback;
#[cfg(test)]
pub(super) mod samples;
mod verify;

use std::collections::{BTreeMap, BTreeSet};

use capy_core::EnvId;
use capy_core::wire::Reason;
use capy_core::{EnvName, Name, ProjectId, Revision, Values};

pub(crate) use decide::{Answer, Question};
pub(crate) use env::Env;
pub(crate) use files::{Files, Scope};
pub(crate) use pending::{Change, changes};
pub(crate) use plaintext::{check_first_values, refuse_foreign};
pub(crate) use request::{Ask, Changes, Intent, Options, Request};
pub(crate) use rollback::put;
pub(crate) use verify::{Chain, OnRollback};

use crate::engine::difference::Difference;
use crate::engine::races::Races;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::{LazyOrg, Member, UnlockedOrg, is_overtaken};
use crate::report::Notice;
use crate::workspace::{DotenvFile, Project, WritePermit};
use apply::Applied;
use decide::{Answers, Decider, Decision};

/// The most bytes in a message, which keeps a seal within its limit.
const MAX_MESSAGE_BYTES: usize = 500;

/// The changes that an earlier attempt of this run got onto the server.
type AlreadyPushed = BTreeMap<EnvName, Changes>;

/// Pushes changes that the user has been shown, as one revision. It makes no working copy but dev's.
pub(crate) fn push_reviewed(
    permit: &WritePermit,
    project: &Project,
    access: &mut LazyOrg,
    env: &EnvName,
    differences: &[Difference],
    message: Option<String>,
    ask: Ask,
) -> Result<()> {
    let mut changes = Changes::new();
    let mut reviewed = Changes::new();
    for Difference { name, old, new } in differences {
        changes.insert(name.clone(), new.clone());
        reviewed.insert(name.clone(), old.clone());
    }
    let intent = Intent::Set {
        changes,
        reviewed: Some(reviewed),
    };
    let mut request = Request::new(Scope::as_kept(project, env), intent, project.cx.yes, ask);
    request.options.message = message;
    run(permit, project, access, &request)
}

/// Runs a request in one project.
pub(crate) fn run(
    permit: &WritePermit,
    project: &Project,
    access: &mut LazyOrg,
    request: &Request,
) -> Result<()> {
    run_in_each(permit, std::slice::from_ref(project), access, request)
}

/// Runs a request in several projects. One that fails does not hold up the others, unless the server
/// is unreachable. The last failure is returned, and those before it are reported.
pub(crate) fn run_in_each(
    permit: &WritePermit,
    projects: &[Project],
    access: &mut LazyOrg,
    request: &Request,
) -> Result<()> {
    let mut settled = BTreeSet::new();
    let mut last_failure = None;
    for project in projects {
        match run_in(permit, project, projects, access, request) {
            Ok(names) => settled.extend(names),
            Err(failure) if failure.kind == ErrorKind::Unreachable => return Err(failure),
            // The other projects would each ask again for what has just been refused.
            Err(failure) if projects.len() > 1 && lacks_approval(projects, access, request) => {
                return Err(failure);
            }
            Err(failure) => {
                if let Some(earlier) = last_failure {
                    project.cx.report(Notice::Error(earlier));
                }
                last_failure = Some(project.blame(failure));
            }
        }
    }
    if let Some(failure) = last_failure {
        return Err(failure);
    }
    if let Some(project) = projects.first() {
        warn_of_idle_flags(project, &request.options, &settled);
    }
    Ok(())
}

/// The ids that the environment which a request names has in `projects`.
fn named_ids(projects: &[Project], request: &Request) -> Vec<EnvId> {
    let Some(env) = request.scope.only() else {
        return Vec::new();
    };
    projects.iter().map(|project| project.env_id(env)).collect()
}

fn lacks_approval(projects: &[Project], access: &LazyOrg, request: &Request) -> bool {
    let Some(access) = access.if_unlocked() else {
        return false;
    };
    named_ids(projects, request)
        .iter()
        .any(|id| access.guards.shuts_out(id) && !access.guards.is_lost(id))
}

fn warn_of_idle_flags(project: &Project, options: &Options, settled: &BTreeSet<Name>) {
    for name in options.ours.iter().chain(&options.theirs) {
        if !settled.contains(name) {
            project.cx.warn(format_args!(
                "{name} is not in question, so --ours or --theirs had no effect on it"
            ));
        }
    }
}

/// Those of a workspace's projects that the caller holds a key for, and that have `env` if one is named.
/// If that leaves none it gives the first, which will explain why.
pub(crate) fn within_reach(
    mut projects: Vec<Project>,
    access: &mut LazyOrg,
    env: Option<&EnvName>,
) -> Result<Vec<Project>> {
    if projects.len() < 2 {
        return Ok(projects);
    }
    let first = projects[0].clone();
    let access = access.get(&first)?;
    projects.retain(|project| match env {
        Some(env) => access.keyring.reaches(&project.env_id(env)),
        None => access.keyring.reaches_project(&project.settings.project),
    });
    if let Some(env) = env
        && !env.is_dev()
    {
        let heads = access.client.all_heads(&access.org)?;
        let is_on_server = |project: &Project| {
            let env_id = project.env_id(env);
            heads
                .iter()
                .any(|head| head.env_id == env_id && !head.removed)
        };
        let is_in_lockfile = |project: &Project| {
            let lockfile = project.lockfile();
            lockfile.is_ok_and(|lockfile| lockfile.into_live_sections().contains_key(env))
        };
        projects.retain(|project| is_on_server(project) || is_in_lockfile(project));
    }
    if projects.is_empty() {
        projects.push(first);
    }
    Ok(projects)
}

/// Checks the server's history against all that this checkout holds, in every project within reach.
///
/// Gives the heads that passed.
pub(crate) fn verify_workspace(
    any_project: &Project,
    access: &UnlockedOrg,
) -> Result<Vec<Revision>> {
    verify_projects(any_project, access, |_| true)
}

/// Like [`verify_workspace`], for each project that `is_wanted`.
pub(crate) fn verify_projects(
    any_project: &Project,
    access: &UnlockedOrg,
    is_wanted: impl Fn(&ProjectId) -> bool,
) -> Result<Vec<Revision>> {
    let mut heads = Vec::new();
    for project in any_project.all() {
        let id = &project.settings.project;
        if is_wanted(id) && access.keyring.reaches_project(id) {
            let verified =
                verify_project(&project, access).map_err(|failure| project.blame(failure))?;
            heads.extend(verified);
        }
    }
    Ok(heads)
}

fn verify_project(project: &Project, access: &UnlockedOrg) -> Result<Vec<Revision>> {
    let files = Files::read(project, &Scope::Headers)?;
    let envs = files.verify(project, access, OnRollback::Refuse)?;
    let heads = envs.iter().filter_map(|env| env.head.as_deref());
    Ok(heads.map(|head| head.revision().clone()).collect())
}

/// Runs a request in one project, and gives the names that `--ours` or `--theirs` settled. One
/// approval covers `all` the projects of the command.
fn run_in(
    permit: &WritePermit,
    project: &Project,
    all: &[Project],
    access: &mut LazyOrg,
    request: &Request,
) -> Result<BTreeSet<Name>> {
    refuse_long_message(&request.options)?;
    let mut run = Run {
        permit,
        project,
        request,
        races: Races::new(),
        pushed: AlreadyPushed::new(),
        read_only_pull: None,
        has_verified: false,
    };
    let mut needs_approval = true;
    loop {
        // The files are read before the unlock, so that a typo is reported even with the server down.
        let mut files = Files::read(project, &request.scope)?;
        // One value in an emptied file would make it look like a decision to run without the others.
        files.refills_empty_copies = matches!(request.intent, Intent::Set { .. });
        let unlocked = access.get(project)?;
        if needs_approval {
            unlocked.approve(project, request.action(), named_ids(all, request))?;
            needs_approval = false;
        }
        match run.attempt(unlocked, files) {
            Ok(Some(settled)) => return Ok(settled),
            Ok(None) => {}
            // An approval gave a key that the rotation has replaced, so it cannot serve again.
            Err(rotated) if is_overtaken(&rotated) && !names_guard(project, unlocked, request) => {
                project
                    .cx
                    .status("Retrying", "since the keys were just rotated");
                *access = LazyOrg::default();
                needs_approval = true;
            }
            Err(failure) => return Err(failure),
        }
        if !run.races.may_try_again() {
            return Err(Error::failed(
                "the server or the working copy kept changing while this ran",
                "no edit was lost; run the command again",
            ));
        }
        run.races.back_off();
    }
}

fn names_guard(project: &Project, access: &UnlockedOrg, request: &Request) -> bool {
    let env = request.scope.only();
    env.is_some_and(|env| access.guards.has(&project.env_id(env)))
}

/// A request in one project, with what lasts from one attempt to the next.
struct Run<'a> {
    permit: &'a WritePermit,
    project: &'a Project,
    request: &'a Request,
    races: Races,
    pushed: AlreadyPushed,
    read_only_pull: Option<Request>,
    has_verified: bool,
}

impl Run<'_> {
    /// Gives the names that were settled, or `None` if the run must start over.
    fn attempt(
        &mut self,
        access: &UnlockedOrg,
        mut files: Files,
    ) -> Result<Option<BTreeSet<Name>>> {
        let Self {
            permit,
            project,
            request,
            ..
        } = *self;
        files.catch_up_with_guards(project, access, &request.scope)?;
        let envs = files.verify(project, access, request.options.on_rollback())?;
        let heads = envs.iter().filter_map(|env| env.head.as_deref());
        self.races.saw(heads.map(|head| head.revision()));

        let is_first_attempt = !self.has_verified;
        self.has_verified = true;
        if is_first_attempt {
            self.read_only_pull = as_pull_if_read_only(project, access, request, &envs)?;
        }
        let request = self.read_only_pull.as_ref().unwrap_or(request);
        let decision = decide_with_answers(project, access.member(), request, &envs, &self.pushed)?;
        let (outcomes, settled) = decision.finish(request)?;

        if is_first_attempt && !matches!(request.intent, Intent::Set { .. }) {
            let copies = envs.iter().filter_map(|env| env.copy);
            for warning in copies.flat_map(DotenvFile::warnings) {
                project.cx.warn(warning);
            }
        }
        if request.options.locked {
            locked::refuse_changes(files.lockfile.had_merge_markers, &outcomes)?;
        }
        if is_first_attempt {
            for warning in report::still_required(project, &outcomes) {
                project.cx.warn(warning);
            }
        }
        if request.options.dry_run {
            for outcome in &outcomes {
                let mut notices = lock_changes::describe(project, access, outcome, "To lock");
                notices.extend(report::dry_run(project, outcome));
                for notice in notices {
                    project.cx.report(notice);
                }
            }
            return Ok(Some(settled));
        }

        let lockfile = &files.lockfile;
        let applied = apply::apply(
            permit,
            project,
            access,
            lockfile,
            &outcomes,
            &mut self.pushed,
        );
        // A failed attempt may have made `.capy/` too, so that is tidied before any error is returned.
        let tidied = project.settle_state_dir();
        let refusal = applied.as_ref().err().and_then(|refused| refused.reason);
        if refusal == Some(Reason::NeedsApproval) {
            project.cx.approvals.give_up_tickets();
        }
        if refusal == Some(Reason::StaleKey) {
            access.require_present_phrase(project)?;
        }
        if applied? == Applied::StartOver {
            return Ok(None);
        }
        tidied?;
        Ok(Some(settled))
    }
}

fn refuse_long_message(options: &Options) -> Result<()> {
    match &options.message {
        Some(message) if message.len() > MAX_MESSAGE_BYTES => Err(Error::usage(
            "the message is longer than 500 bytes",
            "shorten it",
        )),
        _ => Ok(()),
    }
}

/// Turns a read-only member's sync into a pull, since an edit must not keep them from pulling.
/// It asks the server for their rights only if there is an edit.
fn as_pull_if_read_only(
    project: &Project,
    access: &UnlockedOrg,
    request: &Request,
    envs: &[Env<'_>],
) -> Result<Option<Request>> {
    let is_plain_sync = matches!(request.intent, Intent::Sync) && !request.options.locked;
    if !is_plain_sync {
        return Ok(None);
    }
    let warnings: Vec<String> = envs.iter().filter_map(report::unpushable).collect();
    if warnings.is_empty() || !access.grant()?.read_only {
        return Ok(None);
    }
    for warning in warnings {
        project.cx.warn(warning);
    }
    Ok(Some(Request {
        scope: request.scope.clone(),
        options: request.options.clone(),
        intent: Intent::Pull,
        first_values: Values::new(),
        ..*request
    }))
}

/// Decides anew after each answer, since what is asked next can depend on it.
fn decide_with_answers<'e>(
    project: &Project,
    member: Member<'_>,
    request: &Request,
    envs: &'e [Env<'e>],
    pushed: &AlreadyPushed,
) -> Result<Decision<'e>> {
    let may_ask = !request.options.dry_run && !request.options.locked;
    let mut answers = Answers::new();
    let mut warned = BTreeSet::new();
    loop {
        let decision = Decider::new(project, member, request, &answers).decide(envs, pushed);
        // Warnings come before the question, so that the person can still stop the run.
        for warning in &decision.warnings {
            let is_new = warned.insert(warning.clone());
            if is_new {
                project.cx.warn(warning);
            }
        }
        if !may_ask {
            return Ok(decision);
        }
        let Some(question) = decision.unasked(&answers) else {
            return Ok(decision);
        };
        let Some(answer) = (request.ask)(question)? else {
            return Ok(decision);
        };
        answers.push((question.clone(), answer));
    }
}

//! The one path by which anything is pushed or pulled: load, verify, decide, stage, push, replace.

mod decide;
mod exposure;
mod report;
mod rollback;
mod survey;

use std::collections::{BTreeMap, BTreeSet};

use capy_core::workspace::LOCK_FILE;
use capy_core::{EnvName, Name, Value};

pub(crate) use exposure::{warn_of_git, warn_of_plaintext};
pub(crate) use report::{Change, changes};
pub(crate) use survey::{Env, Files, Scope, no_such_env};

use crate::access::{Access, LazyAccess};
use crate::checkout::{Checkout, LockFile};
use crate::cli::SyncOpts;
use crate::client::Pushed;
use crate::difference::Difference;
use crate::failure::{Exit, Result};
use crate::shell;
use decide::{Decider, Outcome};

/// How often a lost race or a saved edit makes sync start over before it gives up.
const ATTEMPTS: u32 = 20;

/// `None` deletes.
pub(crate) type Changes = BTreeMap<Name, Option<Value>>;

/// The most bytes in a message, which keeps a seal within its limit.
const MAX_MESSAGE_BYTES: usize = 500;

/// What a run is for.
pub(crate) enum Intent {
    /// Push every edit, and pull every change.
    Sync,
    /// Push these changes. Other edits stay in the working copy.
    Set {
        changes: Changes,
        /// What the user was shown that they replace. With this, nothing else is overwritten.
        reviewed: Option<Changes>,
    },
    /// Push nothing. Edits stay in the working copy.
    Pull,
    /// Create the environment, with what its working copy holds.
    Add,
    /// Remove the environment.
    Remove,
}

pub(crate) struct Request {
    pub(crate) scope: Scope,
    pub(crate) intent: Intent,
    pub(crate) opts: SyncOpts,
    pub(crate) yes: bool,
    /// Whether the user has agreed to a plan that names these files, and what stays public in them.
    pub(crate) is_planned: bool,
}

impl Request {
    pub(crate) fn new(scope: Scope, intent: Intent, yes: bool) -> Self {
        Self { scope, intent, opts: SyncOpts::default(), yes, is_planned: false }
    }
}

/// The changes that an earlier attempt of this run got onto the server.
type AlreadyPushed = BTreeMap<EnvName, Changes>;

/// Pushes changes that the user has been shown, as one revision. It makes no working copy but dev's.
pub(crate) fn push_reviewed(
    checkout: &Checkout,
    access: Option<Access>,
    env: &EnvName,
    differences: &[Difference],
    message: Option<String>,
    yes: bool,
) -> Result<()> {
    let (changes, reviewed) = differences
        .iter()
        .cloned()
        .map(|Difference { name, old, new }| ((name.clone(), new), (name, old)))
        .unzip();
    let _exclusive = crate::checkout::Exclusive::acquire(checkout.workspace_dir());
    let mut request = Request::new(
        Scope::as_kept(checkout, env),
        Intent::Set { changes, reviewed: Some(reviewed) },
        yes,
    );
    request.opts.message.text = message;
    run(checkout, &mut access.into(), &request)
}

/// Runs a request. The caller holds the workspace's [`crate::checkout::Exclusive`].
pub(crate) fn run(checkout: &Checkout, access: &mut LazyAccess, request: &Request) -> Result<()> {
    run_in_each(std::slice::from_ref(checkout), access, request)
}

/// Runs a request in several projects. One that fails does not hold up the others.
pub(crate) fn run_in_each(
    projects: &[Checkout],
    access: &mut LazyAccess,
    request: &Request,
) -> Result<()> {
    let (mut answered, mut failed) = (BTreeSet::new(), None);
    for checkout in projects {
        match run_in(checkout, access, request) {
            Ok(names) => answered.extend(names),
            Err(failure) if failure.exit == Exit::Unreachable => return Err(failure),
            Err(failure) => failed.replace(checkout.blame(failure)).iter().for_each(shell::failure),
        }
    }
    failed.map_or(Ok(()), Err)?;
    let opts = &request.opts;
    for name in opts.ours.iter().chain(&opts.theirs).filter(|name| !answered.contains(*name)) {
        shell::warn(format_args!(
            "{name} is not in question, so --ours or --theirs had no effect on it"
        ));
    }
    Ok(())
}

/// Those of a workspace's projects that the caller holds a key for, and that have `env` if one is named.
/// If that leaves none it gives the first, which will explain why.
pub(crate) fn within_reach(
    mut projects: Vec<Checkout>,
    access: &mut LazyAccess,
    env: Option<&EnvName>,
) -> Result<Vec<Checkout>> {
    let [first, _, ..] = &projects[..] else { return Ok(projects) };
    let (first, access) = (first.clone(), first.unlock_once(access)?);
    projects.retain(|each| match env {
        Some(env) => access.keyring.reaches(&each.project_id(env)),
        None => access.keyring.reaches_project(&each.settings.project),
    });
    if let Some(env) = env.filter(|env| !env.is_dev()) {
        let heads = access.client.all_heads(&access.org)?;
        projects.retain(|each| {
            heads.iter().any(|head| head.project_id == each.project_id(env) && !head.removed)
                || each.lock().is_ok_and(|lock| lock.into_live_sections().contains_key(env))
        });
    }
    Ok(if projects.is_empty() { vec![first] } else { projects })
}

/// Checks the server's history against all that this checkout holds, in every project within reach.
pub(crate) fn verify_workspace(checkout: &Checkout, access: &Access) -> Result<()> {
    let mut projects = checkout.all();
    projects.retain(|each| access.keyring.reaches_project(&each.settings.project));
    projects.iter().try_for_each(|each| {
        let verify = || Files::read(each, &Scope::Headers)?.survey(each, access, false).map(drop);
        verify().map_err(|failure| each.blame(failure))
    })
}

/// Gives the names that `--ours` or `--theirs` settled.
fn run_in(
    checkout: &Checkout,
    access: &mut LazyAccess,
    request: &Request,
) -> Result<BTreeSet<Name>> {
    if request.opts.message.text.as_ref().is_some_and(|text| text.len() > MAX_MESSAGE_BYTES) {
        return Err(Exit::Usage.because("the message is longer than 500 bytes", "shorten it"));
    }
    // Before the network, so that a typo in a file is reported even with the server down.
    let mut files = Files::read(checkout, &request.scope)?;
    let access = checkout.unlock_once(access)?;
    let mut pushed = AlreadyPushed::new();
    for attempt in 0..ATTEMPTS {
        if attempt > 0 {
            // A random wait, so that racing writers do not meet again.
            let [random] = capy_core::random_bytes();
            std::thread::sleep(std::time::Duration::from_micros(
                u64::from(random) * 40 * u64::from(attempt),
            ));
            files = Files::read(checkout, &request.scope)?;
        }
        let envs = files.survey(checkout, access, request.opts.accept_rollback)?;
        let (outcomes, answered) =
            Decider::new(checkout, access, request).decide(&envs, &pushed)?;
        if attempt == 0 && !matches!(request.intent, Intent::Set { .. }) {
            envs.iter().filter_map(|env| env.copy).for_each(|copy| copy.show_warnings());
        }
        if request.opts.locked {
            refuse_if_not_locked(&files.lock, &outcomes)?;
        }
        if request.opts.dry_run {
            outcomes.iter().for_each(|outcome| report::dry_run(checkout, outcome));
            return Ok(answered);
        }
        let applied = apply(checkout, access, &files.lock, &outcomes, &mut pushed);
        let settled = checkout.settle_state_dir();
        if applied? {
            return settled.map(|()| answered);
        }
    }
    Err(Exit::Failed.because(
        "the server or the working copy kept changing while this ran",
        "no edit was lost; run the command again",
    ))
}

fn refuse_if_not_locked(lock: &LockFile, outcomes: &[Outcome<'_>]) -> Result<()> {
    let mut needed =
        Vec::from_iter(lock.had_merge_markers.then(|| "capy.lock has merge markers".to_owned()));
    for outcome in outcomes {
        let (env, revision) = (&outcome.env.name, outcome.result.revision());
        if outcome.is_push {
            needed.push(format!("{env} has changes to push"));
        } else if outcome.env.locked.as_ref().is_none_or(|locked| locked.revision() != revision) {
            needed.push(format!(
                "capy.lock does not have {env} at the server's revision {}",
                revision.seq
            ));
        }
    }
    if needed.is_empty() {
        return Ok(());
    }
    let help = "run `cargo capy sync` without --locked, and commit capy.lock";
    Err(Exit::Failed
        .because("a push or a new capy.lock is needed, but --locked was passed", help)
        .listing(needed))
}

/// Gives false if the server or a working copy moved meanwhile, and the run must start over.
fn apply(
    checkout: &Checkout,
    access: &Access,
    lock: &LockFile,
    outcomes: &[Outcome<'_>],
    pushed: &mut AlreadyPushed,
) -> Result<bool> {
    // Stage before pushing: a full disk or a read-only folder then changes nothing anywhere.
    let mut staged = Vec::new();
    for Outcome { env, result, entries, .. } in outcomes {
        let copy = env
            .copy
            .zip(entries.as_ref())
            .map(|(copy, entries)| copy.stage(entries))
            .transpose()?;
        // Without a working copy the base stays behind, since it also records what was agreed to here.
        let keeps_base = entries.is_some();
        let is_behind = env.is_new_place
            || env.base.as_ref().is_none_or(|base| base.revision() != result.revision());
        staged.push((
            copy.flatten(),
            (keeps_base && is_behind).then(|| checkout.stage_base(result)).transpose()?,
        ));
    }
    let sections =
        outcomes.iter().map(|outcome| (outcome.env.name.clone(), outcome.result.to_section()));
    let staged_lock = checkout.stage_lock(lock, sections.collect())?;

    // Push before rewriting: a crash in between leaves the edit in place.
    for outcome in outcomes.iter().filter(|outcome| outcome.is_push) {
        let has_new_snippets = outcome.pushes.values().any(Option::is_some);
        if access.client.push(&access.org, &outcome.result, has_new_snippets)? == Pushed::LostRace {
            shell::status(
                "Retrying",
                format_args!("since somebody else just pushed to {}", outcome.env.name),
            );
            return Ok(false);
        }
        pushed.entry(outcome.env.name.clone()).or_default().extend(outcome.pushes.clone());
    }

    // The working copy before its base: the other way round, a crash would make old text an edit.
    for (outcome, (copy, base)) in outcomes.iter().zip(staged) {
        if let (Some(file), Some(copy)) = (outcome.env.copy, copy) {
            let leaves_plaintext = file.is_hard_linked() && file.plaintext_names().next().is_some();
            if file.changed_on_disk() {
                shell::status("Retrying", format_args!("since {} was saved meanwhile", file.name));
                return Ok(false);
            }
            copy.commit()?;
            if leaves_plaintext {
                shell::warn(format_args!(
                    "{} had another hard link, which still holds its plaintext",
                    file.name
                ));
            }
        }
        base.map(|base| base.commit()).transpose()?;
        if outcome.result.revision().removed {
            checkout.remove_base(&outcome.env.name)?;
        }
        report::applied(checkout, outcome);
    }
    if let Some(staged_lock) = staged_lock {
        staged_lock.commit()?;
        let next = if lock.had_merge_markers {
            "its merge is settled, so `git add` it"
        } else {
            "commit it"
        };
        shell::status("Updated", format_args!("{}; {next}", checkout.shown(LOCK_FILE)));
    }
    Ok(true)
}

/// Checks the limits that a file which is wholly plaintext would meet only once it is encrypted.
pub(crate) fn check_first_values(file: &crate::checkout::DotenvFile) -> Result<()> {
    let values: capy_core::Values =
        file.plaintext().map(|(name, value)| (name.clone(), value.clone())).collect();
    let resolved =
        capy_core::resolve(&values, &|name| std::env::var_os(name), capy_core::Precedence::Stored);
    Ok(resolved.map(drop).map_err(|error| error.in_file(&file.name))?)
}

/// Another tool's ciphertext would become the values, and that tool could then no longer open the file.
pub(crate) fn refuse_foreign(
    file: &crate::checkout::DotenvFile,
    env: &EnvName,
    synced: Option<&capy_core::Values>,
) -> Result<()> {
    let origin = crate::exchange::Origin { file: Some(file.name.as_ref()), env };
    crate::exchange::refuse_encrypted_values(
        file.plaintext()
            .filter(|(name, value)| synced.and_then(|synced| synced.get(*name)) != Some(value))
            .map(|(_, value)| value),
        origin,
    )
    .map_err(|found| {
        Exit::NeedsDecision.because(
            found.cause,
            format!("{}; or `--yes` stores that ciphertext as it is", found.help),
        )
    })
}

//! `adopt`: moves an existing repository to Capy, and keeps its programs working.

mod show;

use std::path::Path;
use std::process::Stdio;

use capy_core::EnvName;
use capy_core::dotenv::Entry;
use capy_core::workspace::Location;

use super::init;
use crate::access::LazyAccess;
use crate::adopt::{Plan, WorkingCopy, Workspace};
use crate::checkout::{Checkout, Exclusive, start_dir};
use crate::cli::{AdoptOpts, Global, InitOpts};
use crate::failure::{Exit, Failure, Result};
use crate::sync::{self, Intent, Request, Scope};
use crate::{given_code, prompt, shell};

pub(super) fn run(global: &Global, opts: &AdoptOpts) -> Result<()> {
    if global.env.is_some() {
        return Err(
            Exit::Usage.because("adopt takes every environment that it finds", "leave out --env")
        );
    }
    let mut access = LazyAccess::default();
    let plan = Plan::make(&start_dir(global)?, opts.embed, &mut access)?;
    show::plan(&plan, &opts.format)?;
    if opts.dry_run {
        shell::status("Dry run", "nothing was written");
        return Ok(());
    }
    if !plan.has_changes() {
        return report_left(&plan)
            .map(|()| shell::status("Fresh", "there is nothing more to adopt"));
    }
    if !global.yes && !prompt::confirm("Go ahead?")? {
        return Err(Exit::NeedsDecision
            .because("this plan needs a yes, so nothing was changed", "pass --yes"));
    }
    apply(&plan, opts, global.yes, &mut access)
}

/// Offers the plan in place of a first sync, if it would do more. Gives whether it was taken.
pub(super) fn offer(global: &Global, phrase_file: Option<&Path>) -> Result<bool> {
    let mut access = LazyAccess::default();
    // Whatever stands in the way of a plan is either no obstacle to a sync, or is reported by it.
    let plan = Plan::make(&start_dir(global)?, false, &mut access).ok();
    let Some(plan) = plan.filter(|plan| plan.has_changes() && plan.goes_beyond_sync()) else {
        return Ok(false);
    };
    prompt::tell("This is the first sync here. `cargo capy adopt` would do this in its place:");
    show::lines(&plan).iter().for_each(|line| prompt::tell(line));
    if !prompt::confirm(
        "Adopt the project? (no encrypts all of the root's .env, and nothing else)",
    )? {
        return Ok(false);
    }
    let opts = AdoptOpts { phrase_file: phrase_file.map(Path::to_owned), ..AdoptOpts::default() };
    apply(&plan, &opts, false, &mut access).map(|()| true)
}

/// Each step leaves the repository working, and a second run takes up what is left. So the
/// dependencies are swapped before anything is encrypted, and `embed()` comes once there is a lock.
fn apply(plan: &Plan, opts: &AdoptOpts, yes: bool, access: &mut LazyAccess) -> Result<()> {
    let _exclusive: Vec<_> =
        plan.workspaces.iter().map(|each| Exclusive::acquire(each.dir())).collect();
    set_up(plan, opts, yes, access)?;
    if let Some(origin) = &plan.origin {
        for swap in &plan.swaps {
            swap.apply(origin)?;
            shell::status(
                "Swapped",
                format_args!(
                    "{} for capy-dotenv in {}",
                    swap.replaces(),
                    plan.shown(swap.manifest())
                ),
            );
        }
    }
    let mut failures = Vec::new();
    for workspace in plan.workspaces.iter().filter(|each| each.is_pending()) {
        if workspace.write_settings()? {
            shell::status("Updated", plan.shown(workspace.manifest()));
        }
        sync_workspace(workspace, access, &mut failures)?;
    }
    if let Some(origin) = plan.origin.as_ref().filter(|_| failures.is_empty()) {
        plan.embeddings.iter().try_for_each(|each| each.apply(origin))?;
    }
    plan.stale_cargo_locks.iter().for_each(|root| update_cargo_lock(plan, root));
    for cache in &plan.query_caches {
        shell::status("Saving", format_args!("the queries of {}", cache.package));
        failures.extend(cache.make(&open(&cache.root)?.nearest(&cache.dir)?, access).err());
    }
    show::next_steps(plan, failures.is_empty());
    let last = failures.pop();
    failures.iter().for_each(shell::failure);
    last.map_or_else(|| report_left(plan), Err)
}

fn open(root: &Path) -> Result<Checkout> {
    Checkout::at(Location::of_manifest(root)?)?.ok_or_else(|| {
        Exit::Failed
            .because(format!("{} lost its settings meanwhile", root.display()), "run this again")
    })
}

/// Gives each workspace a project, all in the org of the first.
fn set_up(plan: &Plan, opts: &AdoptOpts, yes: bool, access: &mut LazyAccess) -> Result<()> {
    let mut init = InitOpts {
        server: opts.server.clone(),
        phrase_file: opts.phrase_file.clone(),
        ..InitOpts::default()
    };
    for workspace in &plan.workspaces {
        let location = Location::of_manifest(workspace.manifest())?;
        let org = location.root.settings()?.map(|settings| settings.org);
        given_code::refuse_push(org.as_ref())?;
        if org.is_none() {
            *access = Some(init::set_up(&location, &init, yes)?).into();
        }
        let checkout = open(workspace.manifest())?;
        init::refuse_other_org(
            &checkout,
            &InitOpts { server: opts.server.clone(), ..InitOpts::default() },
        )?;
        // Before any file changes, so that someone without a key changes none.
        checkout.unlock_once(access)?;
        if init.org.is_none() {
            init = InitOpts {
                server: Some(checkout.address.to_string()),
                org: Some(checkout.settings.org),
                ..InitOpts::default()
            };
        }
    }
    Ok(())
}

/// A file that fails does not hold up the others.
fn sync_workspace(
    workspace: &Workspace,
    access: &mut LazyAccess,
    failures: &mut Vec<Failure>,
) -> Result<()> {
    let root = open(workspace.manifest())?;
    init::ignore_working_copies(&root)?;
    for project in root.covered() {
        let copies = workspace.copies.iter().filter(|copy| copy.folder == project.settings.folder);
        let mut outcomes: Vec<_> = copies
            .filter(|copy| copy.is_pending())
            .map(|copy| sync_copy(&project, copy, access))
            .collect();
        // Every project has a dev, even without a file for it.
        let dev = EnvName::dev();
        if !project.settled_lock()?.lock.sections.contains_key(&dev) {
            let scope = if project.working_copy_path(&dev).exists() {
                Scope::Header(dev)
            } else {
                Scope::One(dev)
            };
            outcomes.push(sync::run(&project, access, &Request::new(scope, Intent::Pull, false)));
        }
        for failure in outcomes.into_iter().filter_map(Result::err) {
            if failure.exit == Exit::Unreachable {
                return Err(failure);
            }
            failures.push(failure);
        }
    }
    sync::warn_of_git(&root, true);
    Ok(())
}

fn sync_copy(project: &Checkout, copy: &WorkingCopy, access: &mut LazyAccess) -> Result<()> {
    if !copy.additions.is_empty() {
        let file = project.working_copy(&copy.env)?;
        let mut entries = file.entries().clone();
        entries.extend(
            copy.additions.iter().map(|(name, value)| (name.clone(), Entry::Plain(value.clone()))),
        );
        file.stage(&entries)?.map(|staged| staged.commit()).transpose()?;
    }
    let unlocked = project.unlock_once(access)?;
    let heads = unlocked.client.heads(&unlocked.org, &project.settings.project)?;
    let exists = copy.env.is_dev() || heads.get(&copy.env).is_some_and(|head| !head.removed);
    // The yes was for the plan. It does not delete for everyone, or pull what steers programs.
    let request = Request::new(
        Scope::One(copy.env.clone()),
        if exists { Intent::Sync } else { Intent::Add },
        false,
    );
    sync::run(project, access, &Request { is_planned: true, ..request }).map_err(|failure| {
        match failure.exit {
            Exit::NeedsDecision => Failure {
                help: format!("run `cargo capy sync --env {}`, where {}", copy.env, failure.help),
                ..failure
            },
            _ => failure,
        }
    })
}

/// So that `cargo build --locked` goes on working. No other crate's version changes.
fn update_cargo_lock(plan: &Plan, root: &Path) {
    let update = |flags: &[&str]| {
        let mut cargo = crate::cargo::command();
        cargo.args(["update", "--workspace"]).args(flags).current_dir(root.with_file_name(""));
        cargo.stdin(Stdio::null()).output().is_ok_and(|output| output.status.success())
    };
    let lock = plan.shown(&root.with_file_name("Cargo.lock"));
    match update(&["--offline"]) || update(&[]) {
        true => shell::status("Updated", lock),
        false => shell::warn(format_args!(
            "{lock} could not be updated; run `cargo update --workspace` to see why"
        )),
    }
}

fn report_left(plan: &Plan) -> Result<()> {
    let faults: Vec<String> =
        plan.left.iter().filter(|each| each.is_fault).map(|each| plan.shown(&each.path)).collect();
    match faults.len() {
        0 => Ok(()),
        count => Err(Exit::Failed
            .because(
                format!("{} could not be adopted", shell::counted(count, "file")),
                "mend each as the plan says and run this again, or list it under `exempt` in Cargo.toml",
            )
            .listing(faults)),
    }
}

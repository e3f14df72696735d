//! `sync`, which sets the workspace up first if nobody has.

use std::path::{Path, PathBuf};

use capy_core::EnvName;
use capy_core::workspace::Location;

use super::init;
use crate::checkout::{Checkout, DotenvFile, Exclusive, locate};
use crate::cli::{Global, InitOpts, SyncOpts};
use crate::failure::{Exit, Result};
use crate::sync::{self, Intent, Request};
use crate::{adopt, given_code, prompt, shell};

pub(super) fn run(global: &Global, opts: SyncOpts, phrase_file: Option<PathBuf>) -> Result<()> {
    if let Some(name) = opts.ours.iter().find(|name| opts.theirs.contains(name)) {
        return Err(Exit::Usage
            .because(format!("{name} is given to both --ours and --theirs"), "choose one"));
    }
    let mut location = locate(global)?;
    let org = location.root.settings()?.map(|settings| settings.org);
    if let Some(given) = given_code::in_force(org.as_ref()).filter(|_| opts.locked) {
        return super::deploy::check_lock(&Checkout::open(global)?, given, global.env.as_ref());
    }
    given_code::refuse_push(org.as_ref())?;
    if org.is_none()
        && !opts.locked
        && !opts.dry_run
        && offer_adopt(global, phrase_file.as_deref())?
    {
        return Ok(());
    }
    let _exclusive = Exclusive::acquire(location.root.dir());
    if org.is_none() {
        // Another command may have set it up while this one waited.
        location = locate(global)?;
    }
    let mut access = None;
    if location.root.settings()?.is_none() && !opts.locked {
        let file = check_first_file(global, &location)?;
        if opts.dry_run {
            shell::status(
                "To encrypt",
                format_args!("{} in {}", shell::counted(file.entries().len(), "value"), file.name),
            );
            shell::status("Dry run", "this workspace would be set up first; nothing was written");
            return Ok(());
        }
        access = Some(init::set_up(
            &location,
            &InitOpts { phrase_file, ..InitOpts::default() },
            global.yes,
        )?);
    }

    let (checkout, mut access) = (Checkout::open(global)?, access.into());
    if !opts.locked && !opts.dry_run {
        init::exclude_state_dir(&checkout)?;
    }
    let projects = sync::within_reach(checkout.covered(), &mut access, global.env.as_ref())?;
    let synced = || projects.iter().map(Checkout::synced_envs).collect::<Vec<_>>();
    let is_new = !checkout.has_lock();
    let (before, dry_run) = (synced(), opts.dry_run);
    let request =
        Request { opts, ..Request::new(global.env.clone().into(), Intent::Sync, global.yes) };
    sync::run_in_each(&projects, &mut access, &request)?;
    if !dry_run {
        sync::warn_of_plaintext(&checkout, synced() != before)?;
    }
    if is_new && !dry_run {
        adopt::raw_readers(&checkout).iter().for_each(shell::warn);
    }
    Ok(())
}

/// Gives whether `adopt` has done the work. A script, also one with a terminal and `--yes`, gets a plain sync.
fn offer_adopt(global: &Global, phrase_file: Option<&Path>) -> Result<bool> {
    if !prompt::is_possible() || prompt::is_in_ci() || global.yes || global.env.is_some() {
        return Ok(false);
    }
    super::adopt::offer(global, phrase_file)
}

/// Finds the faults of a first `.env` before an org is made for it.
fn check_first_file(global: &Global, location: &Location) -> Result<DotenvFile> {
    if let Some(env) = global.env.as_ref().filter(|env| !env.is_dev()) {
        let help = format!("run `cargo capy init`, and then `cargo capy env add {env}`");
        return Err(
            Exit::Failed.because("Capy is not set up here, so there are no environments yet", help)
        );
    }
    let file = DotenvFile::read(location.root.dir().join(".env"), ".env".into())?;
    if file.has_snippets() {
        return Err(Exit::Failed.because(
            ".env holds snippets, but Cargo.toml names no Capy project that could open them",
            "restore the metadata in Cargo.toml from git, or replace the snippets with their values",
        ));
    }
    if !global.yes {
        sync::refuse_foreign(&file, &EnvName::dev(), None)?;
    }
    sync::check_first_values(&file)?;
    Ok(file)
}

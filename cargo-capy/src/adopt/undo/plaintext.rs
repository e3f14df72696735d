//! Writes each environment's values back into its working copy, in plaintext.

use capy_core::dotenv::{Entries, Entry, can_hold};
use capy_core::{EnvName, Values};
use zeroize::Zeroizing;

use super::rewriting;
use crate::adopt::packages::Manifests;
use crate::engine::reading::{ReadKeys, Reader, ValueFiles};
use crate::error::{Error, Result};
use crate::keys::LazyOrg;
use crate::workspace::{Before, DotenvFile, Project, Rewrite, Rewritten, WritePermit};
use crate::{git, text};

/// The project's environments. It refuses if one could not be given back, since its values would
/// be out of reach afterwards.
pub(super) fn environments(project: &Project, access: &mut LazyOrg) -> Result<Vec<EnvName>> {
    let access = access.get(project)?;
    let mut envs = Vec::new();
    for (env, head) in access
        .client
        .heads(&access.org, &project.settings.project)?
    {
        if head.removed {
            continue;
        }
        let label = project.env_label(&env);
        if access.guards.has(&head.env_id) {
            return Err(Error::failed(
                format!("{label} is guarded, so its values are not written to a file"),
                format!("run `cargo capy env guard {env} --off` first"),
            ));
        }
        if !access.keyring.reaches(&head.env_id) {
            return Err(Error::denied(
                format!("you hold no key for {label}"),
                "have a member who holds every key run this",
            ));
        }
        envs.push(env);
    }
    Ok(envs)
}

/// Refuses what the last sync has left that no `.env` file can hold, before anybody is shown a plan.
pub(super) fn check_synced(project: &Project, access: &mut LazyOrg) -> Result<()> {
    let lockfile = project.lockfile()?;
    for env in environments(project, access)? {
        if !lockfile.sections.contains_key(&env) {
            continue;
        }
        let synced = decrypt(project, ValueFiles::synced(project, &env)?, access)?;
        refuse_unwritable(project, &env, &synced)?;
    }
    Ok(())
}

fn decrypt(project: &Project, files: ValueFiles, access: &mut LazyOrg) -> Result<Values> {
    Reader::new(project, files, ReadKeys::OfMember(access.get(project)?))?.values()
}

/// A file in plaintext that is not yet in its place.
pub(super) struct Decrypted {
    file: DotenvFile,
    old: DotenvFile,
    rewrite: Rewrite,
    warnings: Vec<String>,
}

impl Decrypted {
    pub(super) fn commit(self, permit: &WritePermit, project: &Project) -> Result<()> {
        if self.rewrite.commit(permit, project, &self.old)? == Rewritten::SavedMeanwhile {
            let cause = format!("{} was saved while this ran", self.old.name);
            return Err(Error::failed(cause, "run this again"));
        }
        let cx = &project.cx;
        let count = text::counted(self.file.entries().len(), "value");
        cx.status("Decrypted", format_args!("{count} in {}", self.file.name));
        for warning in &self.warnings {
            cx.warn(warning);
        }
        Ok(())
    }
}

pub(super) fn stage(
    project: &Project,
    packages: &Manifests,
    before: Option<&Before>,
    access: &mut LazyOrg,
) -> Result<Vec<Decrypted>> {
    let mut decrypted = Vec::new();
    for env in environments(project, access)? {
        check_personal_files(project, &env)?;
        let values = present_values(project, &env, access)?;
        refuse_unwritable(project, &env, &values)?;
        let copy = project.working_copy(&env)?;
        let entries = Entries::from_iter(
            values
                .into_iter()
                .map(|(name, value)| (name, Entry::Plain(value))),
        );

        let mut warnings = Vec::new();
        let file = match before.and_then(|before| text_before(before, &copy, &entries)) {
            Some(bytes) => rewriting::with_bytes(&copy, bytes)?,
            None => rewriting::for_other_readers(&copy, &entries, packages, &mut warnings)?,
        };
        if file.bytes() == copy.bytes() {
            continue;
        }
        let is_in_git =
            |before: &Before| before.contents_of(file.path()).as_deref() == Some(file.bytes());
        if git::tracks_path(file.path()) && !before.is_some_and(is_in_git) {
            warnings.push(format!(
                "git tracks {}, which is in plaintext now; check it before you commit",
                file.name
            ));
        }
        decrypted.push(Decrypted {
            rewrite: Rewrite::new(file.path(), file.bytes().to_vec().into())?,
            old: copy,
            file,
            warnings,
        });
    }
    Ok(decrypted)
}

/// The values of the working copy. It refuses if a synced value is not among them, since that one
/// would be out of reach afterwards.
fn present_values(project: &Project, env: &EnvName, access: &mut LazyOrg) -> Result<Values> {
    let values = decrypt(project, ValueFiles::shared(project, env)?, access)?;
    let synced = decrypt(project, ValueFiles::synced(project, env)?, access)?;
    let lost = synced
        .iter()
        .filter(|(name, value)| values.get(*name) != Some(value));
    let lost = text::list(lost.map(|(name, _)| name));
    if lost.is_empty() {
        return Ok(values);
    }
    let file = project.working_copy_name(env);
    Err(Error::needs_decision(
        format!("{file} has changed or removed {lost} since its last sync, so nothing was undone"),
        format!(
            "run `cargo capy sync` to keep those edits, or delete {file} to get the synced values; then run this again"
        ),
    ))
}

fn refuse_unwritable(project: &Project, env: &EnvName, values: &Values) -> Result<()> {
    let unwritable = values
        .iter()
        .filter(|(_, value)| !can_hold(value, |name| values.contains_key(name)));
    let unwritable = text::list(unwritable.map(|(name, _)| name));
    if unwritable.is_empty() {
        return Ok(());
    }
    Err(Error::failed(
        format!(
            "a .env file cannot hold {unwritable} of {} in plaintext",
            project.env_label(env)
        ),
        format!("save each with `cargo capy get NAME --env {env}`, `unset` it, and run this again"),
    ))
}

/// Without Capy, nothing decrypts a personal file, and dotenvy does not read one.
fn check_personal_files(project: &Project, env: &EnvName) -> Result<()> {
    for file in project.overrides(env)? {
        if file.has_snippets() {
            return Err(Error::failed(
                format!(
                    "{} holds snippets, which nothing could decrypt afterwards",
                    file.name
                ),
                "replace them with their values, and run this again",
            ));
        }
        if !file.entries().is_empty() {
            project.cx.warn(format_args!(
                "{} will override {} only where your program loads it",
                file.name,
                project.working_copy_name(env)
            ));
        }
    }
    Ok(())
}

/// What git had of a tracked file, with its own quotes, if nothing but the encryption has changed it.
fn text_before(
    before: &Before,
    copy: &DotenvFile,
    entries: &Entries,
) -> Option<Zeroizing<Vec<u8>>> {
    let bytes = Zeroizing::new(before.contents_of(copy.path())?);
    let old =
        DotenvFile::of_bytes(copy.path().to_owned(), String::new(), Some(bytes.clone())).ok()?;
    let is_same =
        old.entries() == entries && **old.with_entries(copy.entries()).ok()? == *copy.bytes();
    is_same.then_some(bytes)
}

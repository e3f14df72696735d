//! The guarded environments that a command has passed over, and the storing of a guard apart from a rotation.

use capy_core::{EnvId, EnvName, Generation, Revision};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::keys::{PhraseHolder, UnlockedOrg};
use crate::workspace::Project;

/// A guarded environment, as far as it can be seen with no approval. The server's part is unverified.
#[derive(Serialize)]
pub(crate) struct PassedOver {
    pub(crate) name: EnvName,
    #[serde(rename = "lock_revision")]
    pub(crate) lockfile_revision: Option<u32>,
    pub(crate) server_revision: Option<u32>,
    /// Whether the server lacks the guard that has been seen here.
    pub(crate) is_lost: bool,
    #[serde(skip)]
    pub(crate) head: Option<Revision>,
}

impl PassedOver {
    /// What somebody has to do about it, if anything.
    pub(crate) fn advice(&self) -> Option<String> {
        let env = &self.name;
        if self.is_lost {
            return Some(format!(
                "the server lacks its guard; unless capy.lock was altered, whoever has the phrase runs `cargo capy env guard {env} --accept-rollback`"
            ));
        }
        let server = self.server_revision?;
        if self.lockfile_revision == Some(server) {
            return None;
        }
        Some(format!(
            "capy.lock does not have the server's revision {server}; `cargo capy sync --env {env}` takes it"
        ))
    }

    pub(crate) fn how_to_read(&self) -> String {
        format!(
            "`cargo capy run --env {}` reads it with a passkey, which `cargo capy device passkey add` makes",
            self.name
        )
    }
}

/// The project's guarded environments that this command has no approval for. One whose removal has
/// reached the lockfile is left out.
pub(crate) fn passed_over(project: &Project, access: &UnlockedOrg) -> Result<Vec<PassedOver>> {
    let mut ids = access.guards.ids();
    ids.retain(|id| id.project == project.settings.project && access.guards.shuts_out(id));
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let mut heads = access
        .client
        .heads(&access.org, &project.settings.project)?;
    let sections = project.settled_lockfile()?.lockfile.sections;

    let mut passed = Vec::new();
    for id in ids {
        let head = heads.remove(&id.env);
        let in_lockfile = sections.get(&id.env).map(|section| section.revision());
        let is_gone = head.as_ref().is_some_and(|head| head.removed)
            && in_lockfile.is_none_or(|held| held.removed);
        if !is_gone {
            passed.push(PassedOver {
                lockfile_revision: in_lockfile.map(|held| held.seq),
                server_revision: head.as_ref().map(|head| head.seq),
                is_lost: access.guards.is_lost(&id),
                name: id.env,
                head,
            });
        }
    }
    Ok(passed)
}

/// A guard that is to be stored again, as after a restore, or for another rule or passphrase.
pub(crate) struct Reinstallation {
    id: EnvId,
    generation: Generation,
    head: Option<Revision>,
    /// The guarded revisions that the lockfile and this machine have, as far as the phrase opens them.
    seen: Vec<Revision>,
}

impl Reinstallation {
    /// Chooses the newest generation that is known to have been guarded, so that no retired key comes back.
    pub(crate) fn plan(
        project: &Project,
        access: &UnlockedOrg,
        holder: &PhraseHolder,
        env: &EnvName,
    ) -> Result<Self> {
        let id = project.env_id(env);
        let head = access.client.heads(&access.org, &id.project)?.remove(env);

        let mut seen = Vec::from_iter(project.cx.home()?.seen_guards(&access.org)?.remove(&id));
        let sections = project.settled_lockfile()?.lockfile.sections;
        let in_lockfile = sections.get(env).map(|section| section.revision());
        if head.is_none() && in_lockfile.is_some_and(|revision| !revision.guarded) {
            return Err(only_from_before_the_guard(project, access, env)?);
        }
        seen.extend(in_lockfile.cloned());
        seen.retain(|revision| holder.made(revision));

        let phrase = holder.root().key_check();
        let mut generation = Generation::FIRST;
        for revision in seen.iter().chain(&head) {
            let mut lowest = revision.generation_under(phrase);
            if !revision.guarded {
                lowest = lowest.next()?;
            }
            generation = generation.max(lowest);
        }
        // A later key that was never seen guarded is the members', from a lost end of the guard.
        // With the same number, the guarded key would hide it from every lockfile that it sealed.
        let verified_here = access.machine_generation(&id);
        if verified_here > generation {
            generation = verified_here.next()?;
        }
        Ok(Self {
            id,
            generation,
            head,
            seen,
        })
    }

    /// Whether the server's head is under the key that would be stored.
    pub(crate) fn fits_head(&self) -> bool {
        self.head
            .as_ref()
            .is_some_and(|head| head.guarded && head.generation == self.generation)
    }

    /// For an environment that is added again, which takes its next key.
    pub(crate) fn after_removal(mut self) -> Result<Self> {
        if let Some(head) = &self.head {
            self.generation = self.generation.max(head.generation.next()?);
        }
        Ok(self)
    }

    /// Stores the box, and opens the environment in `access`.
    pub(crate) fn commit(
        self,
        project: &Project,
        access: &UnlockedOrg,
        holder: &PhraseHolder,
        second_person: Option<bool>,
    ) -> Result<()> {
        let guard = holder.guard(
            &project.cx,
            &access.client,
            &self.id,
            self.generation,
            second_person,
        )?;
        access.client.put_guard(&access.org, &guard)?;
        holder.open(
            access,
            &self.id,
            self.generation,
            self.seen.iter().chain(&self.head),
        );
        Ok(())
    }
}

/// With no history to compare it with, such a lockfile would put values under the guard that any
/// program of a member can have sealed.
fn only_from_before_the_guard(
    project: &Project,
    access: &UnlockedOrg,
    env: &EnvName,
) -> Result<Error> {
    let record = project.cx.home()?.guards_path(&access.org);
    Ok(Error::integrity(
        format!(
            "{env} has been seen guarded, but capy.lock has it under the key that every member has, so it is from before the guard, or after its end, or was forged"
        ),
        format!(
            "check out a capy.lock that has it guarded; if this one is right, delete {}, and run this again",
            record.display()
        ),
    ))
}

pub(crate) fn exists(env: &EnvName) -> Error {
    Error::failed(
        format!("the environment {env} already exists"),
        format!("run `cargo capy sync --env {env}` to get its values"),
    )
}

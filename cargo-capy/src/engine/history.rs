//! An environment's revisions, each tied by hash to a head whose seal was opened.

use std::rc::Rc;

use capy_core::workspace::Section;
use capy_core::{EnvKeys, EnvName, Revision, Values, VerifiedRevision};

use crate::context::Context;
use crate::engine::sync::{Files, OnRollback, Scope};
use crate::error::{Error, Result};
use crate::keys::UnlockedOrg;
use crate::workspace::{Project, no_such_env};

pub(crate) struct History<'a> {
    access: &'a UnlockedOrg,
    keys: EnvKeys,
    /// Oldest first, and ending in the head.
    pub(crate) chain: Vec<Revision>,
}

/// The server's newest revision of `env`, once it is known to follow from this checkout.
pub(crate) fn head(
    project: &Project,
    access: &UnlockedOrg,
    env: &EnvName,
) -> Result<VerifiedRevision> {
    let Some(present) = present(project, access, env)? else {
        let lockfile = project.settled_lockfile()?.lockfile;
        let fix = "`cargo capy sync` makes dev, and `cargo capy env add NAME` another";
        let known = lockfile.live_sections().map(|(env, _)| env);
        return Err(no_such_env(env, known, fix));
    };
    Ok(present.head)
}

/// An environment as the server has it now.
pub(crate) struct Present {
    pub(crate) head: VerifiedRevision,
    pub(crate) keys: EnvKeys,
    /// Whether `capy.lock` has this head.
    pub(crate) is_in_lockfile: bool,
}

/// Verifies the server's head against this checkout. Gives `None` if the server has no such environment.
pub(crate) fn present(
    project: &Project,
    access: &UnlockedOrg,
    env: &EnvName,
) -> Result<Option<Present>> {
    Ok(all_present(project, access, std::slice::from_ref(env))?.pop())
}

/// Like [`present`], with one reading of the files and of the heads for all of `envs`. It leaves out
/// those that the server lacks.
pub(crate) fn all_present(
    project: &Project,
    access: &UnlockedOrg,
    envs: &[EnvName],
) -> Result<Vec<Present>> {
    let scope = match envs {
        [env] => Scope::Header(env.clone()),
        _ => Scope::Headers,
    };
    let files = Files::read(project, &scope)?;
    let mut found = Vec::new();
    for verified in files.verify_among(project, access, Some(envs), OnRollback::Refuse)? {
        let Some(head) = verified.head else { continue };
        let is_in_lockfile = verified
            .in_lockfile
            .is_some_and(|held| held.revision() == head.revision());
        found.push(Present {
            head: Rc::unwrap_or_clone(head),
            keys: verified.keys,
            is_in_lockfile,
        });
    }
    Ok(found)
}

impl<'a> History<'a> {
    /// Fetches every revision before `head`, and refuses a history that the server has changed.
    pub(crate) fn up_to(access: &'a UnlockedOrg, head: &Revision) -> Result<Self> {
        let mut keys = access.keys_of_head(head)?;
        let mut chain = access.client.revisions_between(&access.org, 0, head)?;
        chain.push(head.clone());
        check_links(&chain)?;
        keys.learn(chain.iter());
        Ok(Self {
            access,
            keys,
            chain,
        })
    }

    /// Decrypts one of the chain, or gives nothing if this member was never handed its key.
    pub(crate) fn open(&self, revision: &Revision) -> Result<Option<VerifiedRevision>> {
        let Ok(key) = self.keys.named_by(revision) else {
            return Ok(None);
        };
        let blob = self.access.client.blob(&self.access.org, revision)?;
        revision
            .verify(key, &blob)
            .map(Some)
            .map_err(Error::from_server)
    }

    /// Like [`History::open`], for a lockfile's section, which need not be on the chain.
    pub(crate) fn open_section(&self, section: &Section) -> Result<Option<VerifiedRevision>> {
        if self.keys.named_by(section.revision()).is_err() {
            return Ok(None);
        }
        Ok(Some(section.verify(&self.keys)?))
    }

    /// The revisions that repairs took off the chain and that a key holder made, oldest first.
    pub(crate) fn set_aside(&self) -> Result<Vec<Revision>> {
        let UnlockedOrg { client, org, .. } = self.access;
        let id = self.keys.current().id();
        let is_sealed = |revision: &Revision| {
            let key = self.keys.named_by(revision).cloned();
            let opened = key.and_then(|key| EnvKeys::for_revision(key, revision));
            revision.env_id == *id && opened.is_ok()
        };
        let mut revisions = client.set_aside(org, id)?;
        revisions.retain(is_sealed);
        revisions.sort_by_key(|revision| revision.seq);
        Ok(revisions)
    }

    /// The chain's revision of that number, or else one that was set aside.
    pub(crate) fn at(&self, cx: &Context, seq: u32) -> Result<VerifiedRevision> {
        let env = &self.keys.current().id().env;
        let found = match self.chain.iter().find(|revision| revision.seq == seq) {
            Some(revision) => Some(revision.clone()),
            None => self.set_aside_at(cx, seq)?,
        };
        let Some(revision) = &found else {
            return Err(Error::failed(
                format!("{env} has no revision {seq}"),
                format!("`cargo capy log --env {env}` lists them"),
            ));
        };
        self.open(revision)?.ok_or_else(|| {
            Error::denied(
                format!("you hold no key for revision {seq} of {env}"),
                "ask a member who is not limited to some environments",
            )
        })
    }

    /// No head vouches for a revision that was set aside, so one under a retired key gets a warning.
    fn set_aside_at(&self, cx: &Context, seq: u32) -> Result<Option<Revision>> {
        let set_aside = self.set_aside()?;
        let found = set_aside.into_iter().find(|revision| revision.seq == seq);
        if let Some(revision) = &found
            && !self.keys.is_current_key_of(revision)
        {
            cx.warn(format_args!(
                "revision {seq} was set aside and is under a retired key, so whoever kept that key could have made it"
            ));
        }
        Ok(found)
    }
}

/// Refuses a chain that does not lead by hashes from its last revision back to the first of all.
pub(super) fn check_links(chain: &[Revision]) -> Result<()> {
    let Some(broken) = first_broken_link(chain) else {
        return Ok(());
    };
    let cause = format!(
        "the server dropped or altered the history of {} before revision {}",
        broken.env_id.env, broken.seq
    );
    Err(Error::integrity(cause, "tell its operator"))
}

/// The first revision whose parent is not the one before it. The chain's first must have no parent.
fn first_broken_link(chain: &[Revision]) -> Option<&Revision> {
    let mut expected_parent = None;
    for revision in chain {
        if revision.parent != expected_parent {
            return Some(revision);
        }
        expected_parent = Some(revision.id());
    }
    None
}

/// The server's newest values. Only `dev` may be missing there, since its first push makes it.
pub(crate) fn present_values(
    project: &Project,
    access: &UnlockedOrg,
    env: &EnvName,
) -> Result<Values> {
    if env.is_dev() {
        let heads = access
            .client
            .heads(&access.org, &project.settings.project)?;
        if !heads.contains_key(env) {
            return Ok(Values::new());
        }
    }
    let head = head(project, access, env)?;
    Ok(head.variables().values().clone())
}

#[cfg(test)]
mod tests {
    use capy_core::Note;

    use super::*;
    use crate::engine::sync::samples::{self, seal};

    #[test]
    fn a_history_with_a_dropped_or_swapped_revision_is_broken_after_it() {
        let keys = samples::keys();
        let first = seal(&keys, None, "A=1", Note::default());
        let second = seal(&keys, Some(&first), "A=2", Note::default());
        let swapped = seal(&keys, Some(&first), "A=other", Note::default());
        let third = seal(&keys, Some(&second), "A=3", Note::default());
        let broken_at = |chain: &[&VerifiedRevision]| {
            let headers: Vec<_> = chain.iter().map(|link| link.revision().clone()).collect();
            first_broken_link(&headers).map(|revision| revision.seq)
        };
        assert_eq!(broken_at(&[&first, &second, &third]), None);
        assert_eq!(broken_at(&[&second, &third]), Some(2));
        assert_eq!(broken_at(&[&first, &third]), Some(3));
        assert_eq!(broken_at(&[&first, &swapped, &third]), Some(3));
    }
}

//! The keys for a working copy or a lockfile, which may be from before a rotation.
//!
//! Whoever kept a retired key can seal a lockfile with it and commit that. But they cannot put it on
//! the chain behind a head under the present key, so such a lockfile is read only if it is there.

use capy_core::workspace::Lockfile;
use capy_core::{Descent, EnvId, EnvKeys, Generation, Revision, verify_descent};

use super::org::{UnlockedOrg, check_head};
use crate::error::{Error, Result};
use crate::text;

/// What a command is about to read.
#[derive(Clone, Copy)]
pub(crate) enum Held<'a> {
    /// A working copy, with its base if it has one. That only says which keys its snippets are under.
    WorkingCopy(Option<&'a Revision>),
    /// A section of the lockfile. Anybody who can commit may have put it there.
    Lockfile(&'a Revision),
}

impl<'a> Held<'a> {
    pub(super) fn revision(self) -> Option<&'a Revision> {
        match self {
            Self::WorkingCopy(synced) => synced,
            Self::Lockfile(revision) => Some(revision),
        }
    }
}

impl UnlockedOrg {
    /// The keys that open what is `held`. Only a revision from before a rotation takes any request.
    pub(crate) fn keys_to_read(&self, id: &EnvId, held: Held<'_>) -> Result<EnvKeys> {
        let Some(past) = held.revision() else {
            return self.keys(id, Generation::FIRST);
        };
        self.refuse_from_before_guard(past)?;
        // Anybody who has had an approval can seal a lockfile, so that is read only if the server has
        // it too. The key of a guard that has ended is only in the notes of the server's history.
        if self.guards.has(id) || past.guarded {
            let head = self.head_of(id)?.ok_or_else(|| not_in_history(past))?;
            return self.keys_leading_to(past, head);
        }

        // The keys of an earlier phrase are not in the keyring, but in the notes of the server's history.
        let is_of_other_phrase = past.key_check != self.keyring.key_check();
        if is_of_other_phrase && self.keyring.reaches(id) {
            return match self.head_of(id)? {
                Some(head) => self.keys_leading_to(past, head),
                None => self.keys(id, past.generation),
            };
        }
        let is_unproved = self
            .newest_keys
            .replacing_key_of(past)
            .is_some_and(|newest| !newest.has_proved(past));
        if is_unproved && matches!(held, Held::Lockfile(_)) {
            let head = self.head_of(id)?.ok_or_else(|| not_in_history(past))?;
            return self.keys_leading_to(past, head);
        }
        self.keys(id, past.generation)
    }

    pub(crate) fn head_of(&self, id: &EnvId) -> Result<Option<Revision>> {
        Ok(self.client.heads(&self.org, &id.project)?.remove(&id.env))
    }

    /// The present key with the earlier ones that the history hands on, once the hashes from `head`
    /// have shown that `past` is no forgery under a retired key.
    fn keys_leading_to(&self, past: &Revision, head: Revision) -> Result<EnvKeys> {
        let id = &past.env_id;
        let mut keys = self.keys(id, head.generation)?;
        let mut chain = self.client.revisions_between(&self.org, past.seq, &head)?;
        chain.push(head);
        // A bad push must not stop an old commit from running, so the last sound revision serves as the head.
        let last_sound = chain
            .iter()
            .rposition(|revision| keys.open_head(revision).is_ok());
        if let Some(index) = last_sound {
            chain.truncate(index + 1);
        }
        keys.learn(chain.iter());
        let head = chain.pop().expect("a chain ends in its head");
        check_head(&keys, &head, &text::qualified(id))?;
        // A head under a retired key proves nothing, since whoever forged `past` could forge that too.
        self.refuse_retired_head(&head)?;
        let descent = verify_descent(past, &chain, &head, &keys).map_err(Error::from_server)?;
        if !descent.is_readable() {
            return Err(not_in_history(past));
        }
        let is_proved = !matches!(descent, Descent::Unproven { .. });
        if is_proved && self.newest_keys.replacing_key_of(past).is_some() {
            self.newest_keys.mark_proved(past);
        }
        Ok(keys)
    }
}

pub(super) fn not_in_history(past: &Revision) -> Error {
    let why = if past.guarded {
        "is guarded"
    } else {
        "is under a retired key or another phrase than yours"
    };
    let cause = format!(
        "revision {} of {} here {why}, and is not in the server's history",
        past.seq, past.env_id.env
    );
    Error::integrity(cause, Lockfile::REPAIR)
}

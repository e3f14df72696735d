//! Moves an environment to its next key, or the whole org to a new phrase.

use capy_core::wire::{NewRecord, Reason, Roster, Rotation, Teammate};
use capy_core::{
    Draft, EnvId, EnvKeys, EnvName, Generation, Keyring, Note, Phrase, Revision, Variables,
    VerifiedRevision, WrappedKeyring,
};

use crate::api::Pushed;
use crate::context::Context;
use crate::engine::sync::{self, Ask, Files, Intent, Request, Scope};
use crate::error::{Error, Result};
use crate::home::{Home, Slot};
use crate::keys::{UnlockedOrg, promote};
use crate::workspace::Checkout;

/// How often somebody else's push may make the re-encryption start over.
const ATTEMPTS: usize = 5;

/// A new master key, and this machine's `key.enc` for it. Nothing has changed until it is committed.
pub(crate) struct NewSeed {
    pub(crate) phrase: Phrase,
    pub(crate) keyring: Keyring,
    next: WrappedKeyring,
}

impl NewSeed {
    pub(crate) fn generate(home: &Home, access: &UnlockedOrg) -> Result<Self> {
        let phrase = Phrase::generate();
        let keyring = Keyring::full(access.org.clone(), phrase.master_key());
        let next = access.wrap_for_device(home, &keyring, NewRecord::NextDevice)?;
        Ok(Self { phrase, keyring, next })
    }

    /// The phrase must be safe by now. Gives the environments that are not removed.
    pub(crate) fn commit(&self, cx: &Context, access: &UnlockedOrg) -> Result<Vec<EnvId>> {
        let home = cx.home()?;
        // The key is safe before the server can come to need it.
        home.save_wrapped_keyring(
            &access.org,
            &access.client.session().user,
            Slot::Next,
            &self.next,
        )?;
        let live = commit(cx, access, &self.keyring, &self.next).map_err(|failure| Error {
            help: format!("{}; keep both phrases: after a sync, `cargo capy recover --print` accepts only the one in force", failure.help),
            ..failure
        })?;
        promote(home, &access.client, &access.org, &self.next)?;
        Ok(live)
    }
}

/// The members, and those who are invited.
pub(crate) fn everyone(roster: Roster) -> Vec<Teammate> {
    let invited = roster.invites.into_iter().map(|invite| Teammate {
        email: invite.email,
        grant: invite.grant,
        joined: 0,
        devices: 0,
    });
    roster.members.into_iter().chain(invited).collect()
}

/// Pulls a rotation that has taken effect, so a failure here is only a warning.
pub(crate) fn catch_up(
    cx: &Context,
    projects: &[Checkout],
    access: UnlockedOrg,
    scope: Scope,
    ask: Ask,
) {
    if let Err(failure) = sync::run_in_each(
        projects,
        &mut Some(access).into(),
        &Request::new(scope, Intent::Pull, false, ask),
    ) {
        cx.warn(format_args!(
            "this checkout was not updated ({}); run `cargo capy sync`",
            failure.cause
        ));
    }
}

/// Re-encrypts every head and commits them together. Gives the environments that are not removed.
fn commit(
    cx: &Context,
    access: &UnlockedOrg,
    new: &Keyring,
    next: &WrappedKeyring,
) -> Result<Vec<EnvId>> {
    for _ in 0..ATTEMPTS {
        let heads = access.client.all_heads(&access.org)?;
        let progress = cx.progress("Encrypting", Some(heads.len()));
        let revisions = heads
            .iter()
            .map(|head| reencrypt(access, new, head))
            .inspect(|_| progress.step())
            .collect::<Result<_>>()?;
        drop(progress);
        match access.client.rotate(
            &access.org,
            &Rotation { key_check: new.key_check(), device: next.device.clone(), revisions },
        ) {
            Err(stale) if stale.reason == Some(Reason::StaleParent) => {
                cx.status("Retrying", "since somebody else just pushed")
            }
            other => {
                return other.map(|()| {
                    heads
                        .into_iter()
                        .filter(|head| !head.removed)
                        .map(|head| head.project_id)
                        .collect()
                });
            }
        }
    }
    Err(Error::failed("others kept pushing, so the seed was not rotated", "run this again"))
}

fn reencrypt(access: &UnlockedOrg, new: &Keyring, head: &Revision) -> Result<Revision> {
    let (old_keys, verified) = access.open_head(head)?;
    let keys =
        new.env_keys(&head.project_id, head.generation).expect("a master key gives every key");
    let next = reencrypted(access, &verified, &old_keys, &keys)?;
    Ok(next.revision().clone())
}

/// The revision after `head`: the same values under `new`, with a note that hands `old` on.
/// Its blob is uploaded.
fn reencrypted(
    access: &UnlockedOrg,
    head: &VerifiedRevision,
    old: &EnvKeys,
    new: &EnvKeys,
) -> Result<VerifiedRevision> {
    let mut variables = Variables::default();
    for (name, value) in head.variables().values() {
        variables.set(new.current(), name, Some(value));
    }
    let note = Note {
        removed: head.revision().removed,
        previous: old.hand_on(),
        ..access.member().note()
    };
    let next = Draft { parent: Some(head.revision()), note, variables }.seal(new)?;
    access.client.put_rotated_blob(&access.org, next.blob()).map(|()| next)
}

/// Pushes the head again under the next key. Edits in the working copy cannot hold this up.
pub(crate) fn rotate_env(
    checkout: &Checkout,
    access: &UnlockedOrg,
    env: &EnvName,
) -> Result<Generation> {
    let files = Files::read(checkout, &Scope::Header(env.clone()))?;
    for _ in 0..ATTEMPTS {
        let verified = files.verify(checkout, access, false)?;
        let Some((old, head)) =
            verified.first().and_then(|env| Some((&env.keys, env.live_head()?)))
        else {
            break;
        };
        let keys = access.keys(&checkout.env_id(env), old.generation().next()?)?;
        if access.client.push(&access.org, &reencrypted(access, head, old, &keys)?, false)?
            == Pushed::Yes
        {
            return Ok(keys.generation());
        }
        checkout.cx.status("Retrying", "since somebody else just pushed");
    }
    Err(Error::failed(
        format!("others kept changing {env}, so it was not rotated"),
        "run this again",
    ))
}

//! Replaces a head that does not verify with one that has the last sound revision's values.

use capy_core::wire::{Repair, Role};
use capy_core::{Draft, EnvKeys, Note, Revision, Variables, VerifiedRevision};

use crate::engine::sync::{Files, Scope};
use crate::error::{Error, ErrorKind, Result};
use crate::keys::UnlockedOrg;
use crate::workspace::Checkout;

/// The revisions at the end of a chain that do not verify.
pub(crate) struct Damage {
    pub(crate) head: Revision,
    /// How many there are.
    pub(crate) count: usize,
    /// Whether one of them says that a later release made it, which may be true.
    pub(crate) may_be_newer: bool,
    /// The revision before them, unless they are all that there is.
    pub(crate) sound: Option<VerifiedRevision>,
    keys: EnvKeys,
}

pub(crate) fn require_right(access: &UnlockedOrg) -> Result<()> {
    let grant = access.grant()?;
    if grant.role < Role::Admin || grant.read_only {
        return Err(Error::denied("a repair takes an admin who may push", "ask one"));
    }
    access.client.key_holders(&access.org).map(drop)
}

impl Damage {
    /// Nothing, if `head` verifies.
    pub(crate) fn find(access: &UnlockedOrg, head: Revision) -> Result<Option<Self>> {
        let mut keys = access.keys(&head.project_id, head.generation)?;
        let mut chain = access.client.revisions_between(&access.org, 0, &head)?;
        chain.push(head.clone());
        keys.learn(chain.iter());
        let (mut count, mut may_be_newer, mut sound) = (0, false, None);
        for revision in chain.iter().rev() {
            // Whoever kept a retired phrase could have sealed what lies before this.
            if revision.key_check != *keys.key_check() {
                return Err(Error::integrity(
                    format!("no revision of {} verifies under your phrase", head.project_id.env),
                    "nothing was changed; have the operator restore the server from a backup",
                ));
            }
            let verify =
                |blob| revision.verify_as_history(&keys, &blob).map_err(Error::from_server);
            match access.client.blob(&access.org, revision).and_then(verify) {
                Ok(verified) => {
                    sound = Some(verified);
                    break;
                }
                Err(bad) if bad.kind == ErrorKind::TooNew => may_be_newer = true,
                Err(bad) if bad.kind == ErrorKind::Integrity => {}
                Err(other) => return Err(other),
            }
            count += 1;
        }
        Ok((count > 0).then_some(Self { head, count, may_be_newer, sound, keys }))
    }

    /// A server could pass sound revisions off as damaged, to have an admin seal its rollback.
    pub(crate) fn check_against(&self, project: &Checkout, access: &UnlockedOrg) -> Result<()> {
        let (env, parent) =
            (&self.head.project_id.env, self.sound.as_ref().map(VerifiedRevision::revision));
        let files = Files::read(project, &Scope::Header(env.clone()))?;
        let Some(lost) = files.verify_env(project, access, env, parent)?.lost else {
            return Ok(());
        };
        Err(Error::integrity(
            format!(
                "this checkout holds revision {} of {env}, which verifies, and the repair would leave it out",
                lost.held.revision().seq
            ),
            "nothing was changed; the server lost or hides it, so tell its operator; `--accept-rollback` repairs, and pushes that revision's values back",
        ))
    }

    /// Gives the new head.
    pub(crate) fn mend(&self, access: &UnlockedOrg) -> Result<Revision> {
        let (keys, parent) = (&self.keys, self.sound.as_ref().map(VerifiedRevision::revision));
        let is_rotated = parent.is_some_and(|parent| !keys.made(parent));
        let variables = match &self.sound {
            Some(sound) if is_rotated => {
                Variables::encrypt(keys.current(), sound.variables().values())
            }
            sound => sound.as_ref().map(|sound| sound.variables().clone()).unwrap_or_default(),
        };
        let note = Note {
            repair: true,
            removed: parent.is_some_and(|parent| parent.removed),
            previous: if is_rotated { keys.hand_on() } else { Vec::new() },
            ..access.member().note()
        };
        let parent_seq = parent.map_or(0, |parent| parent.seq);
        let skipped = self.head.seq.min(parent_seq.saturating_add(Revision::MAX_STEP - 1));
        let next = Draft { parent, note, variables }.seal_past(skipped, keys)?;
        access.client.put_rotated_blob(&access.org, next.blob())?;
        let repair = Repair { head: self.head.id(), parent_seq, revision: next.revision().clone() };
        access.client.repair(&access.org, &repair).map(|()| repair.revision)
    }
}

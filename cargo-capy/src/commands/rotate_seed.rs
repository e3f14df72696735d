//! `rotate-seed`: moves the whole org to a new phrase.

use std::path::Path;

use capy_core::wire::{NewRecord, Reason, Role, Roster, Rotation, Teammate};
use capy_core::{
    Draft, EnvId, EnvKeys, Keyring, Note, Phrase, Revision, Variables, VerifiedRevision,
    WrappedKeyring,
};

use super::deploy;
use super::init::stage_ignore;
use crate::access::{Access, promote};
use crate::checkout::{Checkout, Exclusive};
use crate::cli::Global;
use crate::failure::{Exit, Failure, Result};
use crate::home::{Home, Slot};
use crate::phrase::Destination;
use crate::sync::{self, Intent, Request, Scope};
use crate::{prompt, shell};

/// How often somebody else's push may make the re-encryption start over.
pub(super) const ATTEMPTS: usize = 5;

pub(super) fn run(global: &Global, phrase_file: Option<&Path>) -> Result<()> {
    let checkout = Checkout::open(global)?;
    let (home, _exclusive) = (Home::locate()?, Exclusive::acquire(checkout.workspace_dir()));
    let destination = Destination::choose(phrase_file)?;
    let access = checkout.unlock()?;
    if !access.keyring.is_full() {
        return Err(Exit::Denied
            .because("only an owner, with every key, may rotate the seed", "ask an owner"));
    }
    // A history that the server altered must not be sealed under the new phrase.
    sync::verify_workspace(&checkout, &access)?;
    let roster = access.client.roster(&access.org)?;

    let tokens =
        deploy::describe(&checkout, &deploy::matching(&checkout, &access.client, |_| true)?);
    let phrase = Phrase::generate();
    let keyring = Keyring::full(access.org.clone(), phrase.master_key());
    let next = access.wrap_for_device(&home, &keyring, NewRecord::NextDevice)?;
    let question = "This ends every other device, and every invite, deploy code and key file of the org. Go on?";
    if prompt::is_possible() && !global.yes && !prompt::confirm(question)? {
        return Err(Exit::NeedsDecision.because("nothing was changed", ""));
    }
    let inside = destination.within(checkout.workspace_dir());
    stage_ignore(checkout.workspace_dir(), inside.as_deref())?
        .map(|ignore| ignore.commit())
        .transpose()?;

    // The phrase and the key are both safe before the server can come to need either.
    destination.deliver(&phrase, global.yes)?;
    shell::note(
        "keep the old phrase too, until every repository of the org has synced and committed its capy.lock",
    );
    home.save_key_file(&access.org, &access.client.session().user, Slot::Next, &next)?;
    let live = commit(&access, &keyring, &next).map_err(|failure| Failure {
        help: format!("{}; keep both phrases: after a sync, `cargo capy recover --print` accepts only the one in force", failure.help),
        ..failure
    })?;
    promote(&home, &access.client, &access.org, &next)?;
    shell::status(
        "Rotated",
        format_args!("the seed, and re-encrypted {}", shell::counted(live.len(), "environment")),
    );

    tokens.iter().for_each(|token| shell::status("Revoked", token));
    let you = access.client.session().email.clone();
    let mut others = everyone(roster);
    others.retain(|each| each.email != you);
    if !others.is_empty() {
        shell::note(
            "every other key is dead; invite these again, and run `cargo capy device add` for your own machines:",
        );
    }
    others.iter().try_for_each(|teammate| print_invites(&checkout, teammate, &live))?;
    shell::warn(
        "the values themselves are unchanged; change them at their providers, since the old phrase still opens old copies of capy.lock",
    );

    let projects: Vec<_> = checkout.all().into_iter().filter(|each| each.dir().is_dir()).collect();
    catch_up(&projects, Access { keyring, ..access }, Scope::All);
    Ok(())
}

/// The members, and those who are invited.
pub(super) fn everyone(roster: Roster) -> Vec<Teammate> {
    let invited = roster.invites.into_iter().map(|invite| Teammate {
        email: invite.email,
        grant: invite.grant,
        joined: 0,
        devices: 0,
    });
    roster.members.into_iter().chain(invited).collect()
}

/// Pulls a rotation that has taken effect, so a failure here is only a warning.
pub(super) fn catch_up(projects: &[Checkout], access: Access, scope: Scope) {
    if let Err(failure) = sync::run_in_each(
        projects,
        &mut Some(access).into(),
        &Request::new(scope, Intent::Pull, false),
    ) {
        shell::warn(format_args!(
            "this checkout was not updated ({}); run `cargo capy sync`",
            failure.cause
        ));
    }
}

/// Re-encrypts every head and commits them together. Gives the environments that are not removed.
fn commit(access: &Access, new: &Keyring, next: &WrappedKeyring) -> Result<Vec<EnvId>> {
    for _ in 0..ATTEMPTS {
        let heads = access.client.all_heads(&access.org)?;
        let progress = crate::progress::Progress::new("Encrypting", Some(heads.len()));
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
                shell::status("Retrying", "since somebody else just pushed")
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
    Err(Exit::Failed.because("others kept pushing, so the seed was not rotated", "run this again"))
}

fn reencrypt(access: &Access, new: &Keyring, head: &Revision) -> Result<Revision> {
    let (old_keys, verified) = access.open_head(head)?;
    let keys =
        new.env_keys(&head.project_id, head.generation).expect("a master key gives every key");
    let next = reencrypted(access, &verified, &old_keys, &keys)?;
    Ok(next.revision().clone())
}

/// The revision after `head`: the same values under `new`, with a note that hands `old` on.
/// Its blob is uploaded.
pub(super) fn reencrypted(
    access: &Access,
    head: &VerifiedRevision,
    old: &EnvKeys,
    new: &EnvKeys,
) -> Result<VerifiedRevision> {
    let mut variables = Variables::default();
    for (name, value) in head.variables().values() {
        variables.set(new.current(), name, Some(value));
    }
    let note = Note { removed: head.revision().removed, previous: old.hand_on(), ..access.note() };
    let next = Draft { parent: Some(head.revision()), note, variables }.seal(new)?;
    access.client.put_rotated_blob(&access.org, next.blob()).map(|()| next)
}

/// Prints the commands that give a person back exactly what they had.
pub(super) fn print_invites(
    checkout: &Checkout,
    Teammate { email, grant, .. }: &Teammate,
    live: &[EnvId],
) -> Result<()> {
    let address = shell::quoted(email.as_str());
    let role = if grant.role >= Role::Admin { " --role admin" } else { "" };
    let start =
        format!("cargo capy invite{role}{}", if grant.read_only { " --read-only" } else { "" });
    let guard = if address.starts_with('-') { " --" } else { "" };
    let Some(scope) = &grant.scope else {
        return shell::line(format_args!("{start}{guard} {address}"));
    };
    let scope = Vec::from_iter(scope.iter().filter(|id| live.contains(id)));
    for ids in scope.chunk_by(|a, b| a.project == b.project) {
        let envs: String = ids.iter().map(|id| format!(" --env {}", id.env)).collect();
        // From the root, `--env` would cover the workspace's other projects too.
        let (only, place) = match checkout.sibling(&ids[0].project) {
            Some(_) if !checkout.has_siblings() => (String::new(), String::new()),
            Some(project) => {
                (format!(" --project {}", shell::quoted(project.folder_label())), String::new())
            }
            None => (String::new(), format!("  # in project {}", ids[0].project)),
        };
        shell::line(format_args!("{start}{only}{envs}{guard} {address}{place}"))?;
    }
    Ok(())
}

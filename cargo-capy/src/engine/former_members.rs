//! The values that former members know, or can still decrypt with a key that they kept.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::wire::{Exposure, Teammate};
use capy_core::{Email, EnvId, EnvName, Name, ProjectId, Revision};
use serde::Serialize;

use crate::engine::seen_values::{Fingerprint, SeenValues, files, fingerprints, texts};
use crate::error::{ErrorKind, Result};
use crate::keys::UnlockedOrg;
use crate::secrecy;
use crate::sys::os;
use crate::workspace::{Project, Readable};

/// The variables of one environment whose values one former member may know.
#[derive(Serialize)]
pub(crate) struct KnownValues {
    pub(crate) email: Email,
    pub(crate) project: ProjectId,
    pub(crate) environment: EnvName,
    pub(crate) names: Vec<Name>,
    /// Whether they held the environment's present key, so that changing a value does not help.
    pub(crate) key_held: bool,
}

/// One environment's present values, apart from the empty ones and the plain settings.
struct PresentSecrets<'a> {
    head: &'a Revision,
    /// Each variable, with the fingerprints of its value and of any password within that.
    secrets: Vec<(Name, Vec<Fingerprint>)>,
}

/// An environment that a person may no longer read.
struct Loss<'a> {
    email: &'a Email,
    env: &'a PresentSecrets<'a>,
    /// Whether they held its present key, and so can decrypt all of it.
    key_held: bool,
}

/// The values that each environment has had.
type Pasts<'a> = BTreeMap<&'a EnvId, SeenValues>;

/// Whether the person had the key that made `head`, or the master key that gives it.
pub(super) fn had_key_of(exposure: &Exposure, head: &Revision) -> bool {
    let held = &exposure.revision;
    held.env_id == head.env_id
        && held.key_check == head.key_check
        && held.guarded == head.guarded
        && (exposure.held_master || held.generation == head.generation)
}

/// The command that replaces every key that a person held, as a message quotes it.
pub(crate) fn offboarding_command(email: &Email) -> String {
    let address = os::quoted(email.as_str());
    if address.starts_with('-') {
        format!("`cargo capy kick --rotate -- {address}`")
    } else {
        format!("`cargo capy kick {address} --rotate`")
    }
}

/// Compares values, whatever their names, with all that a person could read in any environment.
pub(crate) fn find(
    project: &Project,
    access: &UnlockedOrg,
    whose: &Email,
    is_shown: impl Fn(&EnvId) -> bool,
) -> Result<Vec<KnownValues>> {
    let mut exposures = access.client.exposures(&access.org)?;
    exposures.retain(|exposure| exposure.email == *whose);
    find_among(project, access, &exposures, is_shown)
}

/// Like [`find`], for the people of `exposures`.
pub(crate) fn find_among(
    project: &Project,
    access: &UnlockedOrg,
    exposures: &[Exposure],
    is_shown: impl Fn(&EnvId) -> bool,
) -> Result<Vec<KnownValues>> {
    if exposures.is_empty() {
        return Ok(Vec::new());
    }
    let mut heads = access.client.all_heads(&access.org)?;
    heads.retain(|head| access.keys(&head.env_id, head.generation).is_ok());
    let members = access.client.roster(&access.org)?.members;

    let mut present = Vec::new();
    let mut undamaged = Vec::new();
    for head in &heads {
        if !head.removed && is_shown(&head.env_id) {
            let Some(env) = unless_damaged(project, present_secrets(project, access, head))? else {
                continue;
            };
            present.push(env);
        }
        undamaged.push(head);
    }

    let losses = losses(exposures, &members, &present);
    // A history takes a request for each revision, and adds nothing where the present key was held.
    let mut pasts = if losses.iter().all(|loss| loss.key_held) {
        Pasts::new()
    } else {
        read_pasts(project, access, &undamaged, exposures)?
    };
    // Most of a long history is values that have been replaced, which each person would go through again.
    let secrets = present.iter().flat_map(|env| &env.secrets);
    let in_use = BTreeSet::from_iter(secrets.flat_map(|(_, parts)| parts));
    for past in pasts.values_mut() {
        past.retain(|value| in_use.contains(value));
    }

    let exposures = by_person(exposures);
    let mut found = Vec::new();
    for theirs in losses.chunk_by(|first, second| first.email == second.email) {
        let seen = seen_in(&exposures[theirs[0].email], &pasts);
        found.extend(theirs.iter().filter_map(|loss| loss.known_values(&seen)));
    }
    Ok(found)
}

/// One person's exposures, by environment.
type Exposed<'a> = BTreeMap<&'a EnvId, Vec<&'a Exposure>>;

fn by_person(exposures: &[Exposure]) -> BTreeMap<&Email, Exposed<'_>> {
    let mut people = BTreeMap::<_, Exposed<'_>>::new();
    for exposure in exposures {
        let theirs = people.entry(&exposure.email).or_default();
        theirs
            .entry(&exposure.revision.env_id)
            .or_default()
            .push(exposure);
    }
    people
}

/// Pairs each person of `exposures`, in order, with each environment that they may not read.
fn losses<'a>(
    exposures: &'a [Exposure],
    members: &[Teammate],
    present: &'a [PresentSecrets<'a>],
) -> Vec<Loss<'a>> {
    let grants = BTreeMap::from_iter(members.iter().map(|member| (&member.email, &member.grant)));
    let mut losses = Vec::new();
    for (email, exposed) in by_person(exposures) {
        let grant = grants.get(email);
        for env in present {
            let id = &env.head.env_id;
            // A narrowed member is still meant to read some environments.
            if grant.is_some_and(|grant| grant.reaches(id)) {
                continue;
            }
            let mut held = exposed.get(id).into_iter().flatten();
            let key_held = held.any(|exposure| had_key_of(exposure, env.head));
            losses.push(Loss {
                email,
                env,
                key_held,
            });
        }
    }
    losses
}

/// Every value that a person could read, in any environment.
fn seen_in(exposed: &Exposed<'_>, pasts: &Pasts<'_>) -> BTreeSet<Fingerprint> {
    let mut seen = BTreeSet::new();
    for exposure in exposed.values().flatten() {
        if let Some(past) = pasts.get(&exposure.revision.env_id) {
            seen.extend(past.up_to(exposure.revision.seq));
        }
    }
    seen
}

impl Loss<'_> {
    /// What the person knows of this environment, if anything, given the values that they have `seen`.
    fn known_values(&self, seen: &BTreeSet<Fingerprint>) -> Option<KnownValues> {
        let mut names = Vec::new();
        for (name, parts) in &self.env.secrets {
            if self.key_held || parts.iter().any(|part| seen.contains(part)) {
                names.push(name.clone());
            }
        }
        if names.is_empty() {
            return None;
        }
        let id = &self.env.head.env_id;
        Some(KnownValues {
            email: self.email.clone(),
            project: id.project.clone(),
            environment: id.env.clone(),
            names,
            key_held: self.key_held,
        })
    }
}

fn present_secrets<'a>(
    project: &Project,
    access: &UnlockedOrg,
    head: &'a Revision,
) -> Result<PresentSecrets<'a>> {
    let (_, verified) = access.open_head(head)?;
    // Which values are public is known only for the projects of this workspace.
    let owner = project.sibling(&head.env_id.project);
    let readable = match owner {
        Some(owner) if !head.guarded => owner.readable_unguarded(&head.env_id.env),
        Some(_) | None => Readable::default(),
    };
    let mut secrets = files(&verified);
    for (name, text) in texts(&verified) {
        let is_harmless = text.is_empty()
            || readable.shows_text(&name, &text)
            || secrecy::is_mere_setting(&name, &text);
        if !is_harmless {
            secrets.push((name, fingerprints(&text)));
        }
    }
    secrets.sort_unstable();
    Ok(PresentSecrets { head, secrets })
}

/// Each environment's history, as far as any of these people could read it.
fn read_pasts<'a>(
    project: &Project,
    access: &UnlockedOrg,
    heads: &[&'a Revision],
    exposures: &[Exposure],
) -> Result<Pasts<'a>> {
    let mut last_readable = BTreeMap::new();
    for Exposure { revision, .. } in exposures {
        let last = last_readable.entry(&revision.env_id).or_insert(revision);
        if revision.seq >= last.seq {
            *last = revision;
        }
    }
    let mut pasts = Pasts::new();
    for head in heads {
        let Some(last) = last_readable.get(&head.env_id) else {
            continue;
        };
        let read = SeenValues::read(&project.cx, access, head, last);
        if let Some(past) = unless_damaged(project, read)? {
            pasts.insert(&head.env_id, past);
        }
    }
    Ok(pasts)
}

/// One bad push, perhaps the leaver's last, must not hide the list for every other environment.
fn unless_damaged<T>(project: &Project, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(bad) if bad.kind == ErrorKind::Integrity => {
            project.cx.warn(format_args!(
                "the list is incomplete: {}; {}",
                bad.cause, bad.help
            ));
            Ok(None)
        }
        other => other.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::fixtures::{exposure, head, member};

    /// `A` has the value 1, and `B` the value 2, with the password 3 in it.
    fn secrets(head: &Revision) -> PresentSecrets<'_> {
        let secrets = vec![
            ("A".parse().unwrap(), vec![1]),
            ("B".parse().unwrap(), vec![2, 3]),
        ];
        PresentSecrets { head, secrets }
    }

    fn known(loss: &Loss<'_>, seen: &[Fingerprint]) -> String {
        let known = loss.known_values(&seen.iter().copied().collect());
        let names = known.iter().flat_map(|known| &known.names);
        names.map(Name::as_str).collect()
    }

    #[test]
    fn only_the_master_key_reaches_a_later_generation() {
        let mut held = exposure('l', head("dev", 1));
        assert!(had_key_of(&held, &head("dev", 1)));
        assert!(!had_key_of(&held, &head("dev", 2)));
        assert!(!had_key_of(&held, &head("production", 1)));
        held.held_master = true;
        assert!(had_key_of(&held, &head("dev", 2)));
    }

    #[test]
    fn a_narrowed_member_knows_all_of_the_environment_that_they_lost() {
        let heads = [head("dev", 1), head("production", 1)];
        let present = Vec::from_iter(heads.iter().map(secrets));
        let exposures = heads.clone().map(|head| exposure('l', head));
        let losses = losses(&exposures, &[member('l', "dev")], &present);
        assert_eq!(losses.len(), 1);
        assert_eq!(losses[0].env.head, &heads[1]);
        assert_eq!(known(&losses[0], &[]), "AB");
    }

    #[test]
    fn after_a_rotation_only_values_and_passwords_that_were_seen_are_known() {
        let rotated = head("dev", 2);
        let present = [secrets(&rotated)];
        let exposures = [exposure('l', head("dev", 1))];
        let losses = losses(&exposures, &[], &present);
        assert_eq!(known(&losses[0], &[]), "");
        assert_eq!(known(&losses[0], &[1]), "A");
        assert_eq!(known(&losses[0], &[3]), "B");
    }
}

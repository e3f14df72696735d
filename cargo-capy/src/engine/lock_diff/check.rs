//! Checks a comparison of lockfiles with a member's key, and adds who made each change.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::wire::Action;
use capy_core::{Values, VerifiedRevision};

use super::{EnvDiff, Event, Held, NameDiff, Unchecked};
use crate::engine::difference;
use crate::engine::history::History;
use crate::engine::last_changes;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::UnlockedOrg;
use crate::workspace::Project;

/// Checks each of `diffs` that this machine has a key for, and gives the failures, which leave their
/// environments unchecked. It fails itself only if a guarded environment is named and not approved.
pub(crate) fn with_key(any_project: &Project, diffs: &mut [EnvDiff<'_>]) -> Result<Vec<Error>> {
    if diffs.is_empty() || !any_project.holds_key() {
        return Ok(Vec::new());
    }
    for diff in diffs.iter_mut() {
        diff.unchecked = Some(Unchecked::Failed);
    }
    let access = match UnlockedOrg::unlock(any_project) {
        Ok(access) => access,
        Err(failure) => return Ok(vec![failure]),
    };
    let ids = diffs.iter().map(|diff| diff.id.clone());
    let named = ids.filter(|id| any_project.cx.envs.contains(&id.env));
    access.approve(any_project, Action::Read, named)?;

    let mut failures = Vec::new();
    for diff in diffs {
        match check(&access, diff) {
            Ok(unchecked) => diff.unchecked = unchecked,
            // Each further environment would wait for the same server.
            Err(outage) if outage.is_outage() => {
                failures.push(outage);
                break;
            }
            Err(failure) => match any_project.sibling(&diff.id.project) {
                Some(project) => failures.push(project.blame(failure)),
                None => failures.push(failure),
            },
        }
    }
    Ok(failures)
}

/// Replaces the names of `diff` with those whose plaintext differs, or says why it cannot.
fn check(access: &UnlockedOrg, diff: &mut EnvDiff<'_>) -> Result<Option<Unchecked>> {
    if !access.keyring.reaches(&diff.id) {
        return Ok(Some(Unchecked::NoKey));
    }
    if access.guards.shuts_out(&diff.id) {
        return Ok(Some(Unchecked::Guarded));
    }
    // The checkout plays no part, since it may lack the project or be on neither side.
    let Some(head) = access.head_of(&diff.id)? else {
        return Ok(Some(Unchecked::NotInHistory));
    };
    let history = History::up_to(access, &head)?;

    // Both seals are opened first, so that a forged side is an error whatever the other one is.
    let old = open(&history, diff.old, "first")?;
    let new = open(&history, diff.new, "second")?;
    for (held, opened) in [(diff.old, &old), (diff.new, &new)] {
        let Some(held) = held else { continue };
        if !history.chain.contains(held.revision()) {
            return Ok(Some(Unchecked::NotInHistory));
        }
        if opened.is_none() {
            return Ok(Some(Unchecked::NoKey));
        }
    }

    let nothing = Values::new();
    let differences = difference::between(
        old.as_ref()
            .and_then(difference::live_values)
            .unwrap_or(&nothing),
        new.as_ref()
            .and_then(difference::live_values)
            .unwrap_or(&nothing),
    );
    let mut last_changes = BTreeMap::new();
    // No revision made the changes of a lock that goes back or loses a section. A commit did.
    if let Some(new) = &new
        && !diff.events.contains(&Event::WentBack)
    {
        let end = history
            .chain
            .partition_point(|link| link.seq <= new.revision().seq);
        let names = BTreeSet::from_iter(differences.iter().map(|each| each.name.clone()));
        last_changes =
            last_changes::find(&history.chain[..end], &|link| history.open(link), &names)?;
    }
    diff.names.clear();
    for difference in differences {
        diff.names.push(NameDiff {
            name: difference.name.clone(),
            change: difference.kind().into(),
            is_file: difference.has_file(),
            last_change: last_changes.remove(&difference.name),
            values: Some(difference),
        });
    }
    Ok(None)
}

/// Decrypts one side, if it has the environment and the history gives its key.
fn open(
    history: &History<'_>,
    held: Option<Held<'_>>,
    side: &str,
) -> Result<Option<VerifiedRevision>> {
    let Some(held) = held else { return Ok(None) };
    history.open_section(held.section).map_err(|mut failure| {
        if failure.kind == ErrorKind::Integrity {
            failure.help =
                "do not merge or deploy that lock; `git log -- capy.lock` shows who committed it"
                    .to_owned();
        }
        failure.prefixed(&format!("on the {side} side, "))
    })
}

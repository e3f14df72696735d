//! Names what a sync brings into the lockfile from others, with who made each change.
//!
//! All branches share the server's history, so a change that was made for one branch reaches the
//! lockfile of whichever syncs next, and ships with its commit.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::{Name, Values, VerifiedRevision};

use super::decide::Outcome;
use crate::engine::difference::{self, Difference};
use crate::engine::history::History;
use crate::engine::last_changes::{self, LastChange};
use crate::engine::lock_diff::has_same_key;
use crate::error::Result;
use crate::keys::UnlockedOrg;
use crate::report::Notice;
use crate::workspace::Project;

/// How many revisions are searched for authors. Each takes a request, and a lockfile may be years old.
const MAX_SEARCHED: usize = 100;

/// A status line under `verb` for each name. The authors are fetched only if there is one, and a
/// failure to fetch them does not stop the sync.
pub(super) fn describe(
    project: &Project,
    access: &UnlockedOrg,
    outcome: &Outcome<'_>,
    verb: &'static str,
) -> Vec<Notice> {
    let env = outcome.env;
    // What dev pulls is reported with its working copy. A removal's own author knows what it does.
    let is_own_removal = outcome.is_push && outcome.result.revision().removed;
    if (env.name.is_dev() && env.copy.is_some()) || is_own_removal {
        return Vec::new();
    }
    let label = project.env_label(&env.name);
    let differences = from_others(outcome);
    if differences.is_empty() {
        if !is_rotation_alone(outcome) {
            return Vec::new();
        }
        let what = format!("{label}: a new key, with the same values");
        return vec![Notice::Status(verb, what)];
    }

    let mut notices = Vec::new();
    let authors = last_changes(access, outcome, &differences).unwrap_or_else(|failure| {
        notices.push(Notice::Warning(format!(
            "cannot tell who changed {label}: {}",
            failure.cause
        )));
        BTreeMap::new()
    });
    for difference in &differences {
        let what = match authors.get(&difference.name) {
            Some(change) => format!("{label}: {difference}  {}", change.credit()),
            None => format!("{label}: {difference}"),
        };
        notices.push(Notice::Status(verb, what));
    }
    notices
}

/// How the lockfile's values change, apart from what this run pushes.
fn from_others(outcome: &Outcome<'_>) -> Vec<Difference> {
    let held = outcome.env.in_lockfile.as_deref();
    if held.is_some_and(|held| held.revision() == outcome.result.revision()) {
        return Vec::new();
    }
    let nothing = Values::new();
    let old = held.and_then(difference::live_values);
    let new = difference::live_values(&outcome.result);
    let mut differences = difference::between(old.unwrap_or(&nothing), new.unwrap_or(&nothing));
    differences.retain(|difference| !outcome.pushes.contains_key(&difference.name));
    differences
}

/// Whether every snippet of the section is about to change although no value does.
fn is_rotation_alone(outcome: &Outcome<'_>) -> bool {
    let new = outcome.result.revision();
    let held = outcome
        .env
        .in_lockfile
        .as_deref()
        .map(VerifiedRevision::revision);
    let is_rekeyed = held.is_some_and(|old| !old.removed && !has_same_key(old, new));
    is_rekeyed && !outcome.is_push && !new.removed
}

fn last_changes(
    access: &UnlockedOrg,
    outcome: &Outcome<'_>,
    differences: &[Difference],
) -> Result<BTreeMap<Name, LastChange>> {
    let Some(head) = outcome.env.head.as_deref() else {
        return Ok(BTreeMap::new());
    };
    // A restore brings back values that the server's history lacks, and so has no author for.
    let head_values = difference::live_values(head);
    let mut names = BTreeSet::new();
    for Difference { name, new, .. } in differences {
        if head_values.and_then(|values| values.get(name)) == new.as_ref() {
            names.insert(name.clone());
        }
    }
    let history = History::up_to(access, head.revision())?;
    let recent = &history.chain[history.chain.len().saturating_sub(MAX_SEARCHED)..];
    let at_hand = [Some(head), outcome.env.in_lockfile.as_deref()];
    let open = |revision: &_| {
        let mut at_hand = at_hand.into_iter().flatten();
        match at_hand.find(|opened| opened.revision() == revision) {
            Some(opened) => Ok(Some(opened.clone())),
            None => history.open(revision),
        }
    };
    last_changes::find(recent, &open, &names)
}

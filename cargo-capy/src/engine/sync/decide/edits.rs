//! Finds the edits in a working copy, and what the file holds after the sync.

use std::collections::BTreeSet;

use capy_core::dotenv::{Entries, Entry, can_hold};
use capy_core::merge::{Plan, Step, merge};
use capy_core::{Name, Value, Variables};

use super::Decider;
use super::questions::{HeldIn, Side};
use crate::engine::sync::{Changes, Env, Intent};
use crate::secrecy;

/// What a run does with the user's changes to one environment.
#[derive(Default)]
pub(super) struct Edits {
    pub(super) pushes: Changes,
    /// The names whose lines stay as they are, without being pushed.
    pub(super) held_back: BTreeSet<Name>,
}

impl Decider<'_> {
    /// The changes to `remote`, from the working copy or from the request.
    pub(super) fn edits(
        &mut self,
        env: &Env<'_>,
        already_pushed: Option<&Changes>,
        remote: &Variables,
    ) -> Edits {
        let mut edits = match env.copy {
            Some(_) => self.working_copy_edits(env, already_pushed, remote),
            None => Edits::default(),
        };
        if let Intent::Set { changes, .. } = &self.request.intent
            && already_pushed.is_none()
        {
            edits.pushes = changes.clone();
        }
        if already_pushed.is_none() {
            for (name, value) in &self.request.first_values {
                edits.pushes.insert(name.clone(), Some(value.clone()));
            }
        }
        edits
            .pushes
            .retain(|name, value| remote.values().get(name) != value.as_ref());
        edits
    }

    fn working_copy_edits(
        &mut self,
        env: &Env<'_>,
        already_pushed: Option<&Changes>,
        remote: &Variables,
    ) -> Edits {
        let base = self.merge_base(env, already_pushed);
        let mut plan = merge(base.as_ref(), env.local.as_ref(), remote);
        if let Intent::Set { changes, .. } = &self.request.intent {
            plan.steps.retain(|name, _| !changes.contains_key(name));
        }
        self.check_old_backup(env, base.as_ref(), &plan);

        let holds_back = matches!(self.request.intent, Intent::Set { .. } | Intent::Pull);
        let mut changes = Changes::new();
        let mut removals = Vec::new();
        for (name, step) in plan.steps {
            match step {
                Step::Agree | Step::Pull => {}
                Step::Push(value) => {
                    changes.insert(name, Some(value));
                }
                // A removal that is not pushed needs no yes.
                Step::Removal if holds_back => {
                    changes.insert(name, None);
                }
                Step::Removal => removals.push(name),
                Step::Damaged => self.questions.damaged(env, &name),
                Step::Conflict(ours) => {
                    let theirs = remote.values().get(&name);
                    let held_in = HeldIn::WorkingCopy;
                    let winner =
                        self.questions
                            .conflict(env, &name, ours.as_ref(), theirs, held_in);
                    if winner == Side::Ours {
                        changes.insert(name, ours);
                    }
                }
            }
        }
        for name in self.questions.removals(env, removals) {
            changes.insert(name, None);
        }

        if holds_back {
            Edits {
                pushes: Changes::new(),
                held_back: changes.into_keys().collect(),
            }
        } else {
            Edits {
                pushes: changes,
                held_back: BTreeSet::new(),
            }
        }
    }

    /// What the working copy is compared with to find its edits.
    fn merge_base(&self, env: &Env<'_>, already_pushed: Option<&Changes>) -> Option<Variables> {
        let mut base = env.synced().cloned();
        // With an empty base, the snippets that a removed environment left behind count as deleted,
        // and so do not come back with its name.
        if base.is_none() && matches!(self.request.intent, Intent::Add) {
            base = Some(Variables::default());
        }
        // What this run has already pushed is no longer an edit, and no conflict with a later one.
        for (name, value) in already_pushed.into_iter().flatten() {
            base.get_or_insert_default()
                .set(env.keys.current(), name, value.as_ref());
        }
        base
    }

    /// Asks about plaintext that may come from an old copy of the file. It looks like an edit, and
    /// would put stale values back for everyone.
    fn check_old_backup(&mut self, env: &Env<'_>, base: Option<&Variables>, plan: &Plan) {
        let readable = self.project.readable_unguarded(&env.name);
        // A file with only public values is always wholly plaintext, so that says nothing of its age.
        let had_snippets = base.is_some_and(|base| {
            base.values()
                .iter()
                .any(|(name, value)| !readable.leaves(name, value))
        });
        let is_backup = plan.may_be_old_backup && had_snippets;
        let mut doubtful = Vec::new();
        for (name, step) in &plan.steps {
            let may_be_stale = is_backup || (plan.has_old_snippet && readable.lists(name));
            // Nothing is lost when a placeholder is filled in.
            let synced = base.and_then(|base| base.values().get(name));
            let fills_in = synced
                .and_then(|value| value.text())
                .is_some_and(secrecy::is_placeholder);
            if matches!(step, Step::Push(_)) && may_be_stale && !fills_in {
                doubtful.push(name.clone());
            }
        }
        self.questions.old_backup(env, doubtful);
    }

    /// What the working copy is to hold: `variables`, but its `current` lines for what is held back.
    pub(super) fn new_entries(
        &self,
        env: &Env<'_>,
        current: &Entries,
        variables: &Variables,
        edits: &Edits,
    ) -> Entries {
        let readable = self.project.readable_unguarded(&env.name);
        let mut entries = Entries::new();
        for (name, value) in variables.values() {
            if edits.held_back.contains(name) {
                continue;
            }
            let is_tolerated = readable.tolerates(name)
                && !edits.pushes.contains_key(name)
                && was_readable(env, name, value, current.get(name));
            let stays_plain = (is_tolerated || readable.shows(name, value))
                && can_hold(value, |name| variables.values().contains_key(name));
            let entry = if stays_plain {
                Entry::Plain(value.clone())
            } else {
                Entry::Snippet(variables.snippets()[name].clone())
            };
            entries.insert(name.clone(), entry);
        }
        for name in &edits.held_back {
            if let Some(entry) = current.get(name) {
                entries.insert(name.clone(), entry.clone());
            }
        }
        entries
    }
}

/// Whether a value under a public name may have been readable before values were judged. A checkout
/// that lacks its line cannot tell, and then does as an earlier release would.
fn was_readable(env: &Env<'_>, name: &Name, value: &Value, line: Option<&Entry>) -> bool {
    let is_unchanged = env
        .synced()
        .is_none_or(|base| base.values().get(name) == Some(value));
    is_unchanged && !matches!(line, Some(Entry::Snippet(_)))
}

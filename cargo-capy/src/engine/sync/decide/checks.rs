//! Checks the values that an environment would end up with: whether they resolve, and what they could do here.

use std::collections::BTreeSet;

use capy_core::merge::risks;
use capy_core::{Precedence, Resolved, Values, resolve, with_blank_paths};

use super::Decider;
use crate::engine::references;
use crate::engine::sync::{Changes, Env, put};
use crate::engine::value_warnings::unset_warning;
use crate::error::Result;
use crate::letter_case;
use crate::workspace::Reference;

impl Decider<'_> {
    /// Refuses a push whose values cannot be resolved, since no teammate's program could use them.
    pub(super) fn check_values(
        &mut self,
        env: &Env<'_>,
        values: &Values,
        pushes: &Changes,
    ) -> Result<()> {
        if pushes.is_empty() {
            return Ok(());
        }
        let resolved = resolve(
            &with_blank_paths(values),
            &|name| std::env::var_os(name),
            Precedence::Stored,
        )?;
        for unset in &resolved.unset {
            let (name, to) = unset;
            let is_touched = pushes.contains_key(name) || pushes.contains_key(to.as_str());
            let is_set_by_cargo = to.starts_with("CARGO_") || to == "OUT_DIR";
            if is_touched && !is_set_by_cargo {
                self.warnings.push(unset_warning(unset));
            }
        }
        self.warn_of_new_clashes(env, &resolved);
        Ok(())
    }

    /// Asks about pulled values with which a teammate could run code on this machine, or read its
    /// environment. Gives the new references that read nothing here now, but could in another shell.
    pub(super) fn check_risks(
        &mut self,
        env: &Env<'_>,
        values: &Values,
        pushes: &Changes,
    ) -> BTreeSet<Reference> {
        let in_use = values_in_use(env);
        let own = own_values(env, pushes);
        let mut accepted = in_use.clone();
        accepted.push(&own);
        let mut found = risks(values, &accepted);

        let mut unasked = references::new_in(values, &in_use);
        unasked.extend(references::still_in(values, &env.unasked));
        // Whoever typed a reference here has agreed to it.
        let untyped = references::new_in(values, &[&typed_values(env, pushes)]);
        unasked.retain(|reference| untyped.contains(reference));
        let risky = references::take_risky(&mut unasked, self.project, &env.name, values);
        found.extend(risky);

        let warnings = self.questions.risks(env, found, values);
        self.warnings.extend(warnings);
        if self.request.yes {
            unasked.clear();
        }
        // A fresh clone takes what was committed, so that a job can go on to override any of it.
        if env.base.is_none()
            && let Some(in_lockfile) = &env.in_lockfile
        {
            let uncommitted = references::new_in(values, &[in_lockfile.variables().values()]);
            unasked.retain(|reference| uncommitted.contains(reference));
        }
        unasked
    }

    /// Warns of names that Windows takes for one. Whoever makes such a clash may never run a program
    /// on Windows, so they are told at that push, and at no later one.
    fn warn_of_new_clashes(&mut self, env: &Env<'_>, resolved: &Resolved) {
        let mut clashes = letter_case::clashes(letter_case::texts(resolved));
        if !clashes.is_empty()
            && let Some(head) = env.head_values()
        {
            let before = resolve(
                &with_blank_paths(head),
                &|name| std::env::var_os(name),
                Precedence::Stored,
            );
            let old_clashes = letter_case::clashes(before.iter().flat_map(letter_case::texts));
            clashes.retain(|clash| !old_clashes.contains(clash));
        }
        let label = self.project.env_label(&env.name);
        self.warnings
            .extend(clashes.iter().map(|clash| clash.warning(&label)));
    }
}

/// The synced values that programs here already get. Git changes the lockfile without asking, so
/// that counts only where there is no working copy, and programs read it anyway.
fn values_in_use<'e>(env: &'e Env<'_>) -> Vec<&'e Values> {
    let mut in_use = Vec::new();
    if let Some(base) = &env.base {
        in_use.push(base.variables().values());
    }
    if env.copy.is_none()
        && let Some(in_lockfile) = &env.in_lockfile
    {
        in_use.push(in_lockfile.variables().values());
    }
    in_use
}

/// All that the working copy holds, with this run's pushes.
fn own_values(env: &Env<'_>, pushes: &Changes) -> Values {
    let mut own = Values::new();
    for (name, local) in env.local.iter().flatten() {
        if let Some(value) = local.value() {
            own.insert(name.clone(), value.clone());
        }
    }
    with_pushes(own, pushes)
}

/// What a person here has typed: the working copy's new plaintext, and this run's pushes.
fn typed_values(env: &Env<'_>, pushes: &Changes) -> Values {
    let mut typed = Values::new();
    for (name, value) in env.copy.iter().flat_map(|copy| copy.plaintext()) {
        // Sync itself writes the public values in plaintext.
        let synced = env.synced().and_then(|base| base.values().get(name));
        if synced != Some(value) {
            typed.insert(name.clone(), value.clone());
        }
    }
    with_pushes(typed, pushes)
}

fn with_pushes(mut values: Values, pushes: &Changes) -> Values {
    for (name, value) in pushes {
        put(&mut values, name.clone(), value.clone());
    }
    values
}

//! References from one stored value to another, which can read something of this machine's too.
//!
//! A program's environment and the personal files win over a stored value. So whoever pushes
//! `${GITHUB_TOKEN}` beside a dummy of that name gets a teammate's own token into the value.

use std::collections::BTreeSet;

use capy_core::merge::Risk;
use capy_core::{EnvName, Name, Precedence, Values, resolve, with_blank_paths};

use crate::error::{Error, Result};
use crate::text;
use crate::workspace::{Project, Reference};

/// The references among `values` that no value of the same name in `accepted` has.
pub(crate) fn new_in(values: &Values, accepted: &[&Values]) -> BTreeSet<Reference> {
    let mut found = BTreeSet::new();
    for (name, value) in values {
        for to in value.references() {
            // A reference to a name that is not stored, or to itself, is a risk of `merge::risks`.
            let Some((to, _)) = values.get_key_value(to) else {
                continue;
            };
            let mut earlier = accepted.iter().filter_map(|values| values.get(name));
            if to != name && !earlier.any(|value| value.references().contains(&to.as_str())) {
                found.insert(Reference {
                    name: name.clone(),
                    to: to.clone(),
                });
            }
        }
    }
    found
}

/// Takes out those of `references` that this process or a personal file would now answer.
pub(crate) fn take_risky(
    references: &mut BTreeSet<Reference>,
    project: &Project,
    env: &EnvName,
    values: &Values,
) -> Vec<Risk> {
    if references.is_empty() {
        return Vec::new();
    }
    let mut overridden = shadowed(values);
    // A program that needs a personal file reports one that does not parse.
    for file in project.overrides(env).unwrap_or_default() {
        overridden.extend(file.entries().keys().cloned());
    }
    let risks = risks_of(references, &overridden);
    references.retain(|reference| !overridden.contains(&reference.to));
    risks
}

/// The references among `values` that this process would now answer.
pub(crate) fn reading_process(values: &Values) -> Vec<Risk> {
    let references = new_in(values, &[]);
    if references.is_empty() {
        return Vec::new();
    }
    risks_of(&references, &shadowed(values))
}

/// Those of `references` that `values` still have.
pub(crate) fn still_in(values: &Values, references: &BTreeSet<Reference>) -> BTreeSet<Reference> {
    if references.is_empty() {
        return BTreeSet::new();
    }
    references
        .intersection(&new_in(values, &[]))
        .cloned()
        .collect()
}

/// Stops a program whose environment overrides the target of a reference that nobody here agreed to.
/// The sync that pulled it asked nothing, because that variable was not set in its shell.
pub(crate) fn refuse_unasked(
    project: &Project,
    env: &EnvName,
    values: &Values,
    shadowed: &[Name],
) -> Result<()> {
    if shadowed.is_empty() || project.cx.yes {
        return Ok(());
    }
    let unasked = still_in(values, &project.unasked_references(env)?);
    let risks = risks_of(&unasked, shadowed);
    if risks.is_empty() {
        return Ok(());
    }
    Err(Error::needs_decision(
        format!(
            "a teammate's change to {env} needs a yes: {}",
            text::list(risks)
        ),
        "run `cargo capy sync` with the same variables set, which asks once",
    ))
}

/// The stored names that this process's environment overrides.
fn shadowed(values: &Values) -> Vec<Name> {
    let is_set = |name: &&Name| std::env::var_os(name.as_str()).is_some();
    match resolve(
        &with_blank_paths(values),
        &|name| std::env::var_os(name),
        Precedence::Caller,
    ) {
        Ok(resolved) => resolved.shadowed,
        // A personal value could mend what does not resolve, so a failure must not hide a risk.
        Err(_) => values.keys().filter(is_set).cloned().collect(),
    }
}

/// A risk for each of `references` whose target is overridden.
fn risks_of(references: &BTreeSet<Reference>, overridden: &[Name]) -> Vec<Risk> {
    references
        .iter()
        .filter(|reference| overridden.contains(&reference.to))
        .map(|reference| Risk::ReadsProcess(reference.name.clone(), reference.to.to_string()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::sync::samples::values;

    /// `"A>B"` is A's reference to B.
    fn references(text: &str) -> BTreeSet<Reference> {
        let reference = |pair: &str| {
            let (name, to) = pair.split_once('>').unwrap();
            Reference {
                name: name.parse().unwrap(),
                to: to.parse().unwrap(),
            }
        };
        text.split_whitespace().map(reference).collect()
    }

    #[test]
    fn only_a_reference_to_another_stored_name_counts() {
        let stored = values("A=${B} B=1 OUTSIDE=${HOME} OWN=${OWN}");
        assert_eq!(new_in(&stored, &[]), references("A>B"));
    }

    #[test]
    fn a_reference_inside_a_default_counts() {
        let stored = values("A=${UNSET:-${B}} B=1");
        assert_eq!(new_in(&stored, &[]), references("A>B"));
    }

    #[test]
    fn a_yes_covers_a_reference_whatever_is_written_around_it() {
        let accepted = values("A=old/${B} B=1");
        let stored = values("A=new/${B}/${C} B=2 C=1");
        assert_eq!(
            new_in(&stored, &[&values(""), &accepted]),
            references("A>C")
        );
    }

    #[test]
    fn a_yes_for_one_variable_does_not_cover_another() {
        let accepted = values("A=${TOKEN} TOKEN=1");
        let stored = values("A=${TOKEN} LEAK=${TOKEN} TOKEN=1");
        assert_eq!(new_in(&stored, &[&accepted]), references("LEAK>TOKEN"));
    }

    #[test]
    fn an_unasked_reference_is_forgotten_once_the_values_drop_it() {
        let stored = values("A=${B} B=1 C=plain D=${B}");
        assert_eq!(still_in(&stored, &references("A>B C>B")), references("A>B"));
    }

    #[test]
    fn a_reference_is_a_risk_only_where_its_target_is_overridden() {
        let overridden = ["A", "D"].map(|name| name.parse().unwrap());
        assert_eq!(
            risks_of(&references("A>B C>D"), &overridden),
            [Risk::ReadsProcess("C".parse().unwrap(), "D".into())]
        );
    }
}

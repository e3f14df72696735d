//! How two sets of values differ.

use std::collections::BTreeSet;

use capy_core::{Name, Value, Values, VerifiedRevision};
use serde::Serialize;

#[derive(Clone, Copy, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Added,
    Changed,
    Removed,
}

#[derive(Clone)]
pub(crate) struct Difference {
    pub(crate) name: Name,
    pub(crate) old: Option<Value>,
    pub(crate) new: Option<Value>,
}

/// A difference for each name whose value is not the same, sorted by name.
pub(crate) fn between(old: &Values, new: &Values) -> Vec<Difference> {
    let names: BTreeSet<&Name> = old.keys().chain(new.keys()).collect();
    let differing = names
        .into_iter()
        .filter(|name| old.get(*name) != new.get(*name));
    differing
        .map(|name| Difference {
            name: name.clone(),
            old: old.get(name).cloned(),
            new: new.get(name).cloned(),
        })
        .collect()
}

/// A revision's values, unless it removes its environment.
pub(crate) fn live_values(revision: &VerifiedRevision) -> Option<&Values> {
    (!revision.revision().removed).then(|| revision.variables().values())
}

/// The names of one kind.
pub(crate) fn names(differences: &[Difference], kind: Kind) -> Vec<Name> {
    differences
        .iter()
        .filter(|difference| difference.kind() == kind)
        .map(|difference| difference.name.clone())
        .collect()
}

impl Difference {
    pub(crate) fn kind(&self) -> Kind {
        match (&self.old, &self.new) {
            (None, _) => Kind::Added,
            (_, None) => Kind::Removed,
            _ => Kind::Changed,
        }
    }

    pub(crate) fn has_file(&self) -> bool {
        let mut values = self.old.iter().chain(&self.new);
        values.any(|value| value.as_file().is_some())
    }
}

/// A sign and the name, and never a value.
impl std::fmt::Display for Difference {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let sign = match self.kind() {
            Kind::Added => '+',
            Kind::Changed => '~',
            Kind::Removed => '-',
        };
        write!(f, "{sign} {}", self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::sync::samples::values;

    #[test]
    fn differences_come_by_name_and_show_no_value() {
        let old = values("CHANGED=1 GONE=1 SAME=1");
        let new = values("CHANGED=2 NEW=1 SAME=1");
        let differences = between(&old, &new);
        let shown: Vec<String> = differences.iter().map(Difference::to_string).collect();
        assert_eq!(shown, ["~ CHANGED", "- GONE", "+ NEW"]);
    }

    #[test]
    fn an_emptied_value_is_changed_and_not_removed() {
        let differences = between(&values("A=1"), &values("A="));
        assert_eq!(names(&differences, Kind::Changed), ["A".parse().unwrap()]);
        assert!(names(&differences, Kind::Removed).is_empty());
    }

    #[test]
    fn a_template_differs_from_a_literal_with_the_same_text() {
        let literal = Values::from([("A".parse().unwrap(), Value::literal("${B}").unwrap())]);
        assert_eq!(between(&literal, &values("A=${B}")).len(), 1);
    }
}

//! The variables that have a text only where a program is given paths for files.

use crate::{Name, Value};

/// The files among variables that are sorted by name, and each template that refers to one, however
/// indirectly. Only a running program has a text for these. The result is sorted too.
pub fn needing_paths(sorted: &[(&Name, &Value)]) -> Vec<Name> {
    let mut pending =
        Vec::from_iter((0..sorted.len()).filter(|at| sorted[*at].1.as_file().is_some()));
    if pending.is_empty() {
        return Vec::new();
    }
    let mut referrers = vec![Vec::new(); sorted.len()];
    for (at, (_, value)) in sorted.iter().enumerate() {
        for to in value.references() {
            if let Ok(target) = sorted.binary_search_by(|(name, _)| name.as_str().cmp(to)) {
                referrers[target].push(at);
            }
        }
    }
    let mut needs_path = vec![false; sorted.len()];
    while let Some(at) = pending.pop() {
        needs_path[at] = true;
        pending.append(&mut referrers[at]);
    }
    let found = sorted.iter().zip(needs_path).filter(|(_, needs)| *needs);
    found.map(|((name, _), _)| (*name).clone()).collect()
}

/// `values` without those that are [`needing_paths`].
#[cfg(feature = "client")]
pub fn without_files(values: &crate::Values) -> crate::Values {
    let mut rest = values.clone();
    for name in needing_paths(&Vec::from_iter(values)) {
        rest.remove(&name);
    }
    rest
}

/// `values` with an empty text for each file, for a check that must see every other value resolved.
/// Nothing that comes of it may reach a program.
#[cfg(feature = "client")]
pub fn with_blank_paths(values: &crate::Values) -> std::borrow::Cow<'_, crate::Values> {
    let mut blanked = std::borrow::Cow::Borrowed(values);
    for (name, value) in values {
        if value.as_file().is_some() {
            let blank = Value::literal("").expect("an empty text is within every limit");
            blanked.to_mut().insert(name.clone(), blank);
        }
    }
    blanked
}

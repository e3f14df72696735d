//! Takes a part of a tree: one profile, or only some keys.

use std::collections::{BTreeSet, HashMap, HashSet};

use capy_core::Name;

use super::tree::{Field, Node};
use crate::error::{Error, Result};

/// Rocket has these profiles even where its file has no table for them.
const BUILT_IN_PROFILES: [&str; 2] = ["debug", "release"];
/// The table of Cargo's settings that holds variables.
pub(crate) const CARGO_ENV_TABLE: &str = "env";

#[derive(Default)]
pub(crate) struct Part {
    pub(crate) profile: Option<String>,
    /// Paths of keys, with dots between them. None means every key.
    pub(crate) only: Vec<String>,
}

impl Part {
    pub(super) fn take(&self, mut fields: Vec<Field>, label: &str) -> Result<Vec<Field>> {
        if let Some(profile) = &self.profile {
            fields = in_profile(&fields, profile, label)?;
        }
        if self.only.is_empty() {
            return Ok(fields);
        }
        let wanted = Vec::from_iter(self.only.iter().map(String::as_str).enumerate());
        let mut found = BTreeSet::new();
        keep_only(&mut fields, &wanted, &mut found);
        match wanted.iter().find(|(index, _)| !found.contains(index)) {
            Some((_, key)) => Err(no_such_key(key, label)),
            None => Ok(fields),
        }
    }
}

pub(super) fn no_such_key(key: &str, label: &str) -> Error {
    Error::failed(
        format!("{label} has no key {}", shown(key, "--only")),
        "write each key as the file does, with dots for nesting, as in database.password; in a file of profiles, pass --profile and leave that level out",
    )
}

/// What is not shaped like a name is not repeated, since it may be a value.
fn shown(word: &str, flag: &str) -> String {
    match word.parse::<Name>() {
        Ok(name) => name.to_string(),
        Err(_) => format!("like the one after {flag}"),
    }
}

/// Lays `default`, the profile and `global` over each other, as figment does.
fn in_profile(fields: &[Field], profile: &str, label: &str) -> Result<Vec<Field>> {
    let is_named = |field: &Field, name: &str| field.key.eq_ignore_ascii_case(name);
    let is_there = fields
        .iter()
        .any(|field| is_named(field, profile) && matches!(field.node, Node::Map(_)));
    if !is_there && !BUILT_IN_PROFILES.contains(&profile) {
        return Err(Error::failed(
            format!("{label} has no table {}", shown(profile, "--profile")),
            "name a table at the top of the file, or leave out --profile",
        ));
    }
    let mut merged = Vec::new();
    for name in ["default", profile, "global"] {
        // A table that stands twice is one layer, so that a key with two values is still seen.
        let tables = fields.iter().filter(|field| is_named(field, name));
        let layer = tables.flat_map(|table| table.node.fields()).cloned();
        merged = overlay(merged, layer.collect());
    }
    if profile == CARGO_ENV_TABLE {
        open_cargo_values(&mut merged);
    }
    Ok(merged)
}

fn overlay(lower: Vec<Field>, mut upper: Vec<Field>) -> Vec<Field> {
    let upper_keys: HashSet<String> = upper.iter().map(|field| field.key.clone()).collect();
    let mut covered = HashMap::<String, Vec<Field>>::new();
    let mut merged = Vec::new();
    for field in lower {
        if !upper_keys.contains(&field.key) {
            merged.push(field);
        } else if let Node::Map(inner) = field.node {
            covered.entry(field.key).or_default().extend(inner);
        }
    }
    for field in &mut upper {
        if let Node::Map(inner) = &mut field.node
            && let Some(below) = covered.remove(&field.key)
        {
            *inner = overlay(below, std::mem::take(inner));
        }
    }
    merged.extend(upper);
    merged
}

/// Cargo also takes a variable as `NAME = { value = "…", force = true }`.
pub(super) fn open_cargo_values(variables: &mut [Field]) {
    for variable in variables {
        let is_cargos = |field: &Field| ["value", "force", "relative"].contains(&&*field.key);
        if variable.node.fields().iter().all(is_cargos)
            && let Some(value) = variable.node.get("value")
        {
            variable.node = value.clone();
            variable.is_bare = false;
        }
    }
}

/// `wanted` has the rest of each path after its number, and `found` gains the numbers of those that exist.
fn keep_only(fields: &mut Vec<Field>, wanted: &[(usize, &str)], found: &mut BTreeSet<usize>) {
    fields.retain_mut(|field| {
        let mut is_wanted_whole = false;
        let mut below = Vec::new();
        for (index, path) in wanted {
            let Some(rest) = path.strip_prefix(&field.key) else {
                continue;
            };
            if rest.is_empty() {
                is_wanted_whole = true;
                found.insert(*index);
            } else if let Some(rest) = rest.strip_prefix('.') {
                below.push((*index, rest));
            }
        }
        let Node::Map(inner) = &mut field.node else {
            return is_wanted_whole;
        };
        if is_wanted_whole {
            // The table stays whole, but a key that is named inside it must still exist.
            keep_only(&mut inner.clone(), &below, found);
            return true;
        }
        keep_only(inner, &below, found);
        !inner.is_empty()
    });
}

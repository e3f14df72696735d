//! The three-way merge of a working copy with the server's head, as a pure function.

mod risk;

use std::collections::{BTreeMap, BTreeSet};

pub use risk::{Risk, risks};

use crate::dotenv::{Entries, Entry};
use crate::{EnvKeys, Name, Value, Values, Variables};

/// What a working copy holds under one name.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Local {
    /// Plaintext, which is an edit if it differs from the base.
    Plain(Value),
    /// This name's snippet, of any age. It is never an edit.
    Snippet(Value),
    /// Another name's snippet, which is a rename or a copy if this name is new.
    Moved(Value),
    /// A snippet that does not decrypt.
    Unreadable,
}

impl Local {
    /// The value, if it can be read.
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Plain(value) | Self::Snippet(value) | Self::Moved(value) => Some(value),
            Self::Unreadable => None,
        }
    }
}

/// A whole working copy, decrypted.
pub type WorkingCopy = BTreeMap<Name, Local>;

/// Decrypts a file's entries as far as the keys go.
pub fn open_working_copy(
    entries: &Entries,
    base: Option<&Variables>,
    keys: &EnvKeys,
) -> WorkingCopy {
    entries
        .iter()
        .map(|(name, entry)| (name.clone(), open_entry(name, entry, base, keys)))
        .collect()
}

fn open_entry(name: &Name, entry: &Entry, base: Option<&Variables>, keys: &EnvKeys) -> Local {
    match entry {
        Entry::Plain(value) if is_cut_snippet(name, value, base) => Local::Unreadable,
        Entry::Plain(value) => Local::Plain(value.clone()),
        Entry::Snippet(snippet) => match keys.open(snippet) {
            Ok((inner, value)) if inner == *name => Local::Snippet(value),
            Ok((_, value)) => Local::Moved(value),
            Err(_) => Local::Unreadable,
        },
    }
}

/// A snippet cut inside its resource id has lost its shape, and only the base gives it away.
fn is_cut_snippet(name: &Name, value: &Value, base: Option<&Variables>) -> bool {
    let synced = base.and_then(|base| base.snippets().get(name));
    let (Some(text), Some(synced)) = (value.text(), synced) else {
        return false;
    };
    text.starts_with(synced.holds().prefix()) && synced.as_str().starts_with(text)
}

/// What sync does about one name.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Step {
    /// Both sides have the same value.
    Agree,
    /// The working copy takes the server's value, or its deletion.
    Pull,
    /// The server takes this value.
    Push(Value),
    /// The line is gone from the working copy. With a yes, the variable is deleted for everyone.
    Removal,
    /// Both sides changed, differently. This is the working copy's side; `None` is a removed line.
    Conflict(Option<Value>),
    /// The line holds a snippet that is not this variable's. Only the server's side can be taken.
    Damaged,
}

/// The outcome of [`merge`].
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Plan {
    /// A step for each name that the working copy or the server has.
    pub steps: BTreeMap<Name, Step>,
    /// Whether a synced file came back wholly in plaintext and would change several values.
    pub may_be_old_backup: bool,
    /// Whether the file holds a snippet from before its base, so that its plaintext may be as old.
    pub has_old_snippet: bool,
}

/// Compares what this copy last synced, what it holds now, and the server's head.
///
/// `base` is `None` if it never synced, and `local` if its file is missing. Neither means a deletion.
pub fn merge(base: Option<&Variables>, local: Option<&WorkingCopy>, remote: &Variables) -> Plan {
    let never_synced = base.is_none();
    let no_values = Values::new();
    let no_entries = WorkingCopy::new();
    // A missing file is merged as if it had never synced. Against its base, every line would look removed.
    let base = match base {
        Some(base) if local.is_some() => base.values(),
        _ => &no_values,
    };
    let local = local.unwrap_or(&no_entries);
    let remote = remote.values();

    let names: BTreeSet<&Name> = local.keys().chain(remote.keys()).collect();
    let mut steps = BTreeMap::new();
    for name in names {
        let step = match (local.get(name), remote.get(name)) {
            // With no base, nothing shows that the server's side deleted this variable. A pull
            // would remove what may be its last copy.
            (Some(Local::Snippet(value)), None) if never_synced => {
                Step::Conflict(Some(value.clone()))
            }
            (local, remote) => step(base.get(name), local, remote),
        };
        steps.insert(name.clone(), step);
    }
    Plan {
        may_be_old_backup: may_be_old_backup(base, local, &steps),
        has_old_snippet: has_old_snippet(base, local, remote),
        steps,
    }
}

/// Whether a synced file looks as if a copy from before its encryption was put in its place.
/// Pushing such a copy would bring old values back for everyone.
fn may_be_old_backup(base: &Values, local: &WorkingCopy, steps: &BTreeMap<Name, Step>) -> bool {
    let mut pushes = 0;
    let mut overwrites = 0;
    for (name, step) in steps {
        if matches!(step, Step::Push(_)) {
            pushes += 1;
            if base.contains_key(name) {
                overwrites += 1;
            }
        }
    }
    let is_all_plaintext = local.values().all(|entry| matches!(entry, Local::Plain(_)));
    // A file with a single value is all plaintext after an ordinary edit. So one edit and one new
    // line raise no suspicion.
    let changes_several = overwrites > 1 || pushes > 2;
    !base.is_empty() && is_all_plaintext && changes_several
}

/// Whether any snippet holds a value that neither the base nor the server has.
fn has_old_snippet(base: &Values, local: &WorkingCopy, remote: &Values) -> bool {
    local.iter().any(|(name, entry)| {
        let Local::Snippet(value) = entry else {
            return false;
        };
        base.get(name) != Some(value) && remote.get(name) != Some(value)
    })
}

/// Merges one name. Each side is `None` where it lacks the name.
fn step(base: Option<&Value>, local: Option<&Local>, remote: Option<&Value>) -> Step {
    let ours = match local {
        Some(Local::Unreadable) => return Step::Damaged,
        Some(Local::Moved(value)) if base.is_some_and(|base| base != value) => {
            return Step::Damaged;
        }
        Some(Local::Snippet(value)) if Some(value) == remote => return Step::Agree,
        Some(Local::Snippet(_)) => return Step::Pull,
        Some(Local::Plain(value) | Local::Moved(value)) => Some(value),
        None => None,
    };
    if ours == remote {
        return Step::Agree;
    }
    // A new line with an empty value only holds a place, so it gives way to the server's value.
    let is_placeholder = base.is_none() && ours.is_some_and(Value::is_empty);
    if ours == base || (is_placeholder && remote.is_some()) {
        return Step::Pull;
    }
    if base != remote {
        return Step::Conflict(ours.cloned());
    }
    match ours {
        Some(value) => Step::Push(value.clone()),
        None => Step::Removal,
    }
}

//! The revision that last changed each value of an environment.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::{Name, Revision, Value, VerifiedRevision};

use crate::error::{ErrorKind, Result};

/// What a revision says of itself is the word of whoever pushed it, so escape it before it is shown.
#[derive(Clone)]
pub(crate) struct LastChange {
    pub(crate) seq: u32,
    /// Empty unless `is_exact`.
    pub(crate) author: String,
    /// Milliseconds since 1970, by the author's clock.
    pub(crate) time: u64,
    /// Empty unless `is_exact`.
    pub(crate) message: String,
    /// The value that was replaced, if there was one and it can be read.
    pub(crate) before: Option<Value>,
    /// False if the change was made in this revision or in an earlier one that cannot be read.
    pub(crate) is_exact: bool,
}

impl LastChange {
    fn new(revision: &VerifiedRevision, before: Option<&Value>, is_exact: bool) -> Self {
        let note = revision.note();
        let mut change = Self {
            seq: revision.revision().seq,
            author: String::new(),
            time: note.time,
            message: String::new(),
            before: before.cloned(),
            is_exact,
        };
        if is_exact {
            change.author.clone_from(&note.author);
            change.message.clone_from(&note.message);
        }
        change
    }
}

/// Walks back from the end of `chain`, which is oldest first, until each of `names` was added,
/// changed or removed. It compares plaintext, so a rotation is no change.
///
/// A name that the environment never had is left out. So are all, if the last revision cannot be read.
pub(crate) fn find(
    chain: &[Revision],
    open: &dyn Fn(&Revision) -> Result<Option<VerifiedRevision>>,
    names: &BTreeSet<Name>,
) -> Result<BTreeMap<Name, LastChange>> {
    let mut found = BTreeMap::new();
    let mut sought: Vec<&Name> = names.iter().collect();
    let mut unread = chain.iter().rev();
    let mut opened = match unread.next() {
        Some(last) if !sought.is_empty() => open(last)?,
        _ => None,
    };
    while let Some(revision) = opened
        && !sought.is_empty()
    {
        let parent = match unread.next() {
            Some(parent) => unless_damaged(open(parent))?,
            None => None,
        };
        let is_past_known = parent.is_some() || revision.revision().parent.is_none();
        // A restore brings back the changes of lost revisions, which others may have made.
        let is_exact = is_past_known && revision.note().abandoned.is_none();
        let mut unchanged = Vec::new();
        for name in sought {
            let before = parent.as_ref().and_then(|parent| value_in(parent, name));
            if is_past_known && before == value_in(&revision, name) {
                unchanged.push(name);
            } else {
                found.insert(name.clone(), LastChange::new(&revision, before, is_exact));
            }
        }
        sought = unchanged;
        opened = parent;
    }
    Ok(found)
}

/// Damage in the past hides only what came before it. Any other failure, such as an outage, stays one.
fn unless_damaged(opened: Result<Option<VerifiedRevision>>) -> Result<Option<VerifiedRevision>> {
    match opened {
        Err(error) if error.kind == ErrorKind::Integrity => Ok(None),
        other => other,
    }
}

fn value_in<'a>(revision: &'a VerifiedRevision, name: &Name) -> Option<&'a Value> {
    if revision.revision().removed {
        return None;
    }
    revision.variables().values().get(name)
}

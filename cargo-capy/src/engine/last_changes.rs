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

    /// False if the change was made in this revision or in an earlier one that cannot be read.
    pub(crate) is_exact: bool,
}

impl LastChange {
    fn new(revision: &VerifiedRevision, is_exact: bool) -> Self {
        let note = revision.note();
        let mut change = Self {
            seq: revision.revision().seq,
            author: String::new(),
            time: note.time,
            message: String::new(),
            is_exact,
        };
        if is_exact {
            change.author.clone_from(&note.author);
            change.message.clone_from(&note.message);
        }
        change
    }

    /// Who made the change and why, to follow its name on a line.
    pub(crate) fn credit(&self) -> String {
        if !self.is_exact {
            return format!("in revision {} or earlier", self.seq);
        }
        let credit = format!("{}  {}", self.author, self.message);
        credit.trim().to_owned()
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
                found.insert(name.clone(), LastChange::new(&revision, is_exact));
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

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use capy_core::{Abandoned, Note};

    use super::*;
    use crate::engine::sync::samples::{self, seal};
    use crate::error::Error;

    fn by(author: &str) -> Note {
        Note {
            author: author.to_owned(),
            ..Note::default()
        }
    }

    /// The credit for each of A, B, GONE and NEVER, where opening revision 1 gives `first`.
    fn credits(
        history: &[Rc<VerifiedRevision>],
        first: &Result<Option<VerifiedRevision>>,
    ) -> Result<String> {
        let chain = Vec::from_iter(history.iter().map(|link| link.revision().clone()));
        let open = |revision: &Revision| match revision.seq {
            1 => first.clone(),
            _ => {
                let found = history.iter().find(|link| link.revision() == revision);
                Ok(found.map(|link| VerifiedRevision::clone(link)))
            }
        };
        let names = ["A", "B", "GONE", "NEVER"].map(|name| name.parse().unwrap());
        let found = find(&chain, &open, &names.into())?;
        let credits = found
            .iter()
            .map(|(name, change)| format!("{name}: {}", change.credit()));
        Ok(Vec::from_iter(credits).join(", "))
    }

    /// Ann makes it, Bob changes A and removes GONE, and Cy rotates the key.
    fn history() -> Vec<Rc<VerifiedRevision>> {
        let keys = samples::keys();
        let first = seal(&keys, None, "A=1 B=1 GONE=1", by("ann"));
        let second = seal(&keys, Some(&first), "A=2 B=1", by("bob"));
        let third = seal(&samples::keys(), Some(&second), "A=2 B=1", by("cy"));
        vec![first, second, third]
    }

    #[test]
    fn a_rotation_is_no_change() {
        let history = history();
        let first = Ok(Some(VerifiedRevision::clone(&history[0])));
        assert_eq!(
            credits(&history, &first).unwrap(),
            "A: bob, B: ann, GONE: bob"
        );
    }

    #[test]
    fn nobody_is_credited_where_the_past_cannot_be_read_and_an_outage_is_an_error() {
        let history = history();
        for first in [Ok(None), Err(Error::integrity("damaged", ""))] {
            let credits = credits(&history, &first).unwrap();
            assert!(credits.starts_with("A: in revision 2 or earlier, B: in revision 2 or"));
        }
        let outage = Err(Error::new(ErrorKind::Unreachable, "down", ""));
        assert_eq!(credits(&history, &outage).unwrap_err().cause, "down");
    }

    #[test]
    fn whoever_restores_a_change_is_not_its_author() {
        let keys = samples::keys();
        let first = seal(&keys, None, "A=1 B=1", by("ann"));
        let note = Note {
            abandoned: Some(Abandoned::unnamed(1)),
            ..by("bob")
        };
        let restore = seal(&keys, Some(&first), "A=2 B=1", note);
        let opened = Ok(Some(VerifiedRevision::clone(&first)));
        assert_eq!(
            credits(&[first, restore], &opened).unwrap(),
            "A: in revision 2 or earlier, B: ann"
        );
    }
}

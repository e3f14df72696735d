//! What becomes of a revision that this machine holds and the server has lost.

use std::collections::BTreeSet;
use std::rc::Rc;

use capy_core::{Name, RevisionId, Value, Values, VerifiedRevision};

/// A revision here that the server's head does not descend from.
pub(crate) struct Lost {
    pub(crate) held: Rc<VerifiedRevision>,
    /// What it is known to descend from, newest first.
    pub(crate) ancestors: Vec<RevisionId>,
    /// The values from before the two histories parted, if they can be told.
    pub(crate) common: Option<Values>,
    /// Whether only git vouches for it, under a key that a leaver may have kept.
    pub(crate) may_be_forged: bool,
}

/// Names where either side may be the newer one, with this side's value. `None` is a deletion.
pub(super) type Disputed = Vec<(Name, Option<Value>)>;

/// The state to put back, before the working copy's own edits.
pub(super) struct Restoration {
    /// For a disputed name, this has the server's side.
    pub(super) values: Values,
    pub(super) removed: bool,
    pub(super) disputed: Disputed,
}

impl Lost {
    /// What it has changed since the histories parted, as far as `theirs` lacks that change.
    pub(super) fn changes_missing_from(&self, theirs: &Values) -> Disputed {
        let ours = self.held.variables().values();
        let nothing = Values::new();
        let common = self.common.as_ref().unwrap_or(&nothing);
        let names: BTreeSet<&Name> = ours.keys().chain(common.keys()).collect();
        let mut missing = Disputed::new();
        for name in names {
            let our_value = ours.get(name);
            if our_value != common.get(name) && our_value != theirs.get(name) {
                missing.push((name.clone(), our_value.cloned()));
            }
        }
        missing
    }

    /// What `--accept-rollback` pushes.
    pub(super) fn restoration(&self, head: Option<&VerifiedRevision>) -> Restoration {
        match head {
            Some(head) if !self.supersedes(head) => self.merged_with(head),
            _ => Restoration {
                values: self.held.variables().values().clone(),
                removed: self.held.revision().removed,
                disputed: Vec::new(),
            },
        }
    }

    /// Whether there is no common revision to merge from, and `head` is older by number and time.
    /// Such a head is the backup itself. Replacing it loses nothing, as it stays in the history.
    fn supersedes(&self, head: &VerifiedRevision) -> bool {
        self.common.is_none()
            && !self.may_be_forged
            && head.revision().seq < self.held.revision().seq
            && head.note().time <= self.held.note().time
    }

    /// Puts each lost change onto `head`, unless the server has changed that name too. A revision
    /// that may be forged changes nothing without an answer, and cannot remove the environment.
    fn merged_with(&self, head: &VerifiedRevision) -> Restoration {
        let theirs = head.variables().values();
        let mut values = theirs.clone();
        let mut disputed = Disputed::new();
        for (name, ours) in self.changes_missing_from(theirs) {
            // With nothing in common, only a name that the server lacks counts as untouched there.
            let before = self.common.as_ref().and_then(|common| common.get(&name));
            let is_untouched = theirs.get(&name) == before;
            if is_untouched && !self.may_be_forged {
                put(&mut values, name, ours);
            } else {
                disputed.push((name, ours));
            }
        }
        // A lost removal must not wipe out what was pushed after the server went back.
        let follows_head = !self.may_be_forged && self.ancestors.contains(&head.revision().id());
        let removed = self.held.revision().removed && (follows_head || head.revision().removed);
        Restoration {
            values,
            removed,
            disputed,
        }
    }
}

/// Sets a value, or removes it for `None`.
pub(crate) fn put(values: &mut Values, name: Name, value: Option<Value>) {
    match value {
        Some(value) => values.insert(name, value),
        None => values.remove(&name),
    };
}

#[cfg(test)]
mod tests {
    use capy_core::Note;

    use super::*;
    use crate::engine::sync::samples::{self, removal, seal, values};

    /// A revision with this number and these values.
    fn revision(seq: u32, text: &str, note: Note) -> Rc<VerifiedRevision> {
        let keys = samples::keys();
        let mut parent = None;
        for _ in 1..seq {
            parent = Some(seal(&keys, parent.as_deref(), "", Note::default()));
        }
        seal(&keys, parent.as_deref(), text, note)
    }

    fn head(seq: u32, text: &str) -> Rc<VerifiedRevision> {
        revision(seq, text, Note::default())
    }

    /// A lost revision 3.
    fn lost(text: &str, common: Option<&str>) -> Lost {
        Lost {
            held: revision(3, text, Note::default()),
            ancestors: Vec::new(),
            common: common.map(values),
            may_be_forged: false,
        }
    }

    /// A lost revision 3 that removed the environment, and was built on `parent`.
    fn lost_removal(parent: &VerifiedRevision) -> Lost {
        Lost {
            held: revision(3, "", removal()),
            ancestors: vec![parent.revision().id()],
            common: Some(parent.variables().values().clone()),
            may_be_forged: false,
        }
    }

    /// Each as `NAME=value`, or as `-NAME` for a deletion.
    fn shown(changes: &Disputed) -> Vec<String> {
        let show = |(name, value): &(Name, Option<Value>)| match value {
            Some(value) => format!("{name}={}", *value.shown()),
            None => format!("-{name}"),
        };
        changes.iter().map(show).collect()
    }

    #[track_caller]
    fn assert_restores(restoration: Restoration, expected: &str, disputed: &[&str]) {
        assert_eq!(restoration.values, values(expected));
        assert_eq!(shown(&restoration.disputed), disputed);
        assert!(!restoration.removed);
    }

    #[test]
    fn only_a_change_that_the_server_lacks_is_missing() {
        let lost = lost(
            "BOTH=2 NEW=1 OURS=2 THEIRS=1",
            Some("BOTH=1 GONE=1 OURS=1 THEIRS=1"),
        );
        let missing = lost.changes_missing_from(&values("BOTH=2 GONE=1 OURS=1 THEIRS=2"));
        assert_eq!(shown(&missing), ["-GONE", "NEW=1", "OURS=2"]);
    }

    #[test]
    fn a_server_without_the_environment_gets_the_lost_values() {
        assert_restores(lost("A=1", None).restoration(None), "A=1", &[]);
    }

    #[test]
    fn an_older_head_with_nothing_in_common_is_replaced() {
        let restoration = lost("A=new", None).restoration(Some(&head(1, "A=old B=old")));
        assert_restores(restoration, "A=new", &[]);
    }

    #[test]
    fn a_head_that_is_not_older_by_both_number_and_time_is_not_replaced() {
        let later = Note {
            time: 1,
            ..Note::default()
        };
        for head in [head(3, "A=theirs B=1"), revision(1, "A=theirs B=1", later)] {
            let restoration = lost("A=ours C=1", None).restoration(Some(&head));
            assert_restores(restoration, "A=theirs B=1 C=1", &["A=ours"]);
        }
    }

    #[test]
    fn changes_to_different_names_are_merged() {
        let lost = lost("A=ours B=1", Some("A=1 B=1 GONE=1"));
        let restoration = lost.restoration(Some(&head(2, "A=1 B=theirs GONE=1")));
        assert_restores(restoration, "A=ours B=theirs", &[]);
    }

    #[test]
    fn a_name_that_both_sides_changed_is_disputed_and_keeps_the_servers_value() {
        let lost = lost("A=ours", Some("A=1 B=1"));
        let restoration = lost.restoration(Some(&head(2, "A=theirs B=theirs")));
        assert_restores(restoration, "A=theirs B=theirs", &["A=ours", "-B"]);
    }

    #[test]
    fn a_revision_that_may_be_forged_changes_no_value_unasked() {
        for common in [None, Some("A=1")] {
            let forged = Lost {
                may_be_forged: true,
                ..lost("A=evil B=evil", common)
            };
            let restoration = forged.restoration(Some(&head(1, "A=1")));
            assert_restores(restoration, "A=1", &["A=evil", "B=evil"]);
        }
    }

    #[test]
    fn a_lost_removal_is_repeated_only_if_no_value_was_pushed_since() {
        let backup = head(2, "A=1");
        let lost = lost_removal(&backup);
        assert!(lost.restoration(Some(&backup)).removed);
        assert!(lost.restoration(Some(&revision(3, "", removal()))).removed);
        assert_restores(lost.restoration(Some(&head(3, "A=1 B=new"))), "B=new", &[]);
    }

    #[test]
    fn a_removal_that_may_be_forged_is_not_repeated() {
        let backup = head(2, "A=1");
        let forged = Lost {
            may_be_forged: true,
            ..lost_removal(&backup)
        };
        assert_restores(forged.restoration(Some(&backup)), "A=1", &["-A"]);
    }
}

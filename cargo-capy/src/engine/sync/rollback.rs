//! What `--accept-rollback` puts back on a server that was restored from a backup.

use capy_core::{Name, Value, Values, VerifiedRevision};

/// The state to put back, before the working copy's own edits.
pub(super) struct Restoration {
    pub(super) values: Values,
    pub(super) removed: bool,
    /// Names where the server's value may be the newer one. `values` has the server's; this is ours.
    pub(super) disputed: Vec<(Name, Value)>,
}

pub(super) fn restoration(lost: &VerifiedRevision, head: Option<&VerifiedRevision>) -> Restoration {
    let ours = lost.variables().values();
    // An older head is the backup itself. Replacing it loses nothing: it stays in the history.
    let is_newer = |head: &&VerifiedRevision| {
        head.revision().seq >= lost.revision().seq || head.note().time > lost.note().time
    };
    let Some(head) = head.filter(is_newer) else {
        return Restoration {
            values: ours.clone(),
            removed: lost.revision().removed,
            disputed: Vec::new(),
        };
    };
    // Somebody pushed after the restore. With no common base, nothing counts as a deletion.
    let theirs = head.variables().values();
    let differs =
        |(name, value): &(&Name, &Value)| theirs.get(*name).is_some_and(|theirs| theirs != *value);
    Restoration {
        values: ours.clone().into_iter().chain(theirs.clone()).collect(),
        removed: lost.revision().removed && head.revision().removed,
        disputed: ours
            .iter()
            .filter(differs)
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect(),
    }
}

//! What two lockfiles show without a key.

use capy_core::workspace::Lockfile;
use capy_core::{Generation, Note, VerifiedRevision};

use super::*;
use crate::engine::sync::samples::{self, seal};

fn lock(folder: &str, revision: &VerifiedRevision) -> [ProjectLock; 1] {
    let EnvId { project, env } = samples::dev_id();
    let lockfile = Lockfile {
        org: "1".repeat(32).parse().unwrap(),
        project,
        sections: BTreeMap::from([(env, revision.to_section())]),
    };
    [ProjectLock {
        folder: folder.to_owned(),
        lockfile: Some(lockfile),
    }]
}

/// The events, and then each name with its change.
fn summary(old: &VerifiedRevision, new: &VerifiedRevision) -> String {
    let old = lock("", old);
    let new = lock("", new);
    let mut words = Vec::new();
    for diff in between(&old, &new) {
        words.extend(diff.events.iter().map(|event| format!("{event:?}")));
        if diff.looks_like_rotation() {
            words.push("alone".to_owned());
        }
        words.extend(
            diff.names
                .iter()
                .map(|name| format!("{}:{:?}", name.name, name.change)),
        );
    }
    words.join(" ")
}

#[test]
fn under_one_key_every_change_shows_and_so_does_a_fork_or_a_step_back() {
    let keys = samples::keys();
    let first = seal(&keys, None, "A=1 B=1 SAME=1", Note::default());
    let second = seal(&keys, Some(&first), "A=2 C=1 SAME=1", Note::default());
    let fork = seal(&keys, Some(&first), "A=1 B=1 SAME=1", Note::default());
    let after_fork = seal(&keys, Some(&fork), "A=1 B=1 SAME=1", Note::default());
    let removal = seal(&keys, Some(&first), "", samples::removal());
    for (old, new, expected) in [
        (&first, &first, ""),
        (&first, &second, "A:Changed B:Removed C:Added"),
        (&second, &first, "WentBack A:Changed B:Added C:Removed"),
        (&second, &fork, "Diverged A:Changed B:Added C:Removed"),
        (&second, &after_fork, "Diverged A:Changed B:Added C:Removed"),
        (&first, &removal, "Removed A:Removed B:Removed SAME:Removed"),
        (
            &removal,
            &first,
            "Added WentBack A:Added B:Added SAME:Added",
        ),
    ] {
        assert_eq!(summary(old, new), expected);
    }
}

#[test]
fn under_another_key_no_value_is_called_unchanged() {
    let old_keys = samples::keys();
    let keyring = samples::keyring();
    let keys = keyring
        .env_keys(&samples::dev_id(), Generation::FIRST)
        .unwrap();
    let first = seal(&old_keys, None, "A=1 B=1", Note::default());
    let rekeyed = |text: &str| seal(&keys, Some(&first), text, Note::default());
    let later = seal(&keys, Some(&rekeyed("A=1 B=1")), "A=2 B=1", Note::default());
    let longer = format!("A={} B=1", "x".repeat(40));
    for (new, expected) in [
        (rekeyed("A=1 B=1"), "Rekeyed alone A:Unknown B:Unknown"),
        (rekeyed("A=2 B=1"), "Rekeyed alone A:Unknown B:Unknown"),
        (later, "Rekeyed A:Unknown B:Unknown"),
        (rekeyed(&longer), "Rekeyed A:Changed B:Unknown"),
        (rekeyed("A=${B} B=1"), "Rekeyed A:Changed B:Unknown"),
        (rekeyed("A=1 C=1"), "Rekeyed A:Unknown B:Removed C:Added"),
    ] {
        assert_eq!(summary(&first, &new), expected);
    }
}

#[test]
fn a_project_in_another_folder_keeps_its_values() {
    let revision = seal(&samples::keys(), None, "A=1", Note::default());
    let old = lock("api", &revision);
    let new = lock("services/api", &revision);
    let diffs = between(&old, &new);
    assert_eq!(diffs[0].events, [Event::Moved]);
    assert!(diffs[0].names.is_empty());
}

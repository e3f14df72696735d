//! How Capy's entry in pre-commit's configuration names the stage before a commit.
//!
//! No name suits every release. Those before 3.2 reject the whole file for `pre-commit`, and those
//! from 4.0 warn of `commit` at each run. So the entry adds neither to a file that can do without.

use saphyr_parser::{Event, Parser};

const NEW_NAMES: [&str; 4] = ["pre-commit", "pre-merge-commit", "pre-push", "pre-rebase"];
const OLD_NAMES: [&str; 3] = ["commit", "merge-commit", "push"];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Stage {
    /// The entry runs in the file's `default_stages`, or else in every stage.
    Unnamed,
    OldName,
    NewName,
}

impl Stage {
    pub(super) const ALL: [Self; 3] = [Self::Unnamed, Self::OldName, Self::NewName];

    /// The stage for an entry in `config`, which must not name one for that entry already.
    pub(super) fn suiting(config: &str) -> Self {
        let mut named = items_under(config, "stages").unwrap_or_default();
        named.extend(items_under(config, "default_stages").unwrap_or_default());
        let has_any = |names: &[&str]| named.iter().any(|name| names.contains(&name.as_str()));
        if has_any(&NEW_NAMES) {
            Self::NewName
        } else if has_any(&OLD_NAMES) || !runs_before_commit_by_default(config) {
            Self::OldName
        } else {
            Self::Unnamed
        }
    }

    pub(super) fn line(self) -> Option<&'static str> {
        match self {
            Self::Unnamed => None,
            Self::OldName => Some("stages: [commit]"),
            Self::NewName => Some("stages: [pre-commit]"),
        }
    }
}

/// Whether a hook that names no stage runs before a commit.
pub(super) fn runs_before_commit_by_default(config: &str) -> bool {
    let Some(stages) = items_under(config, "default_stages") else {
        return true;
    };
    stages
        .iter()
        .any(|stage| stage == "commit" || stage == "pre-commit")
}

/// The items of every list that stands under `key`, at any depth, or `None` if there is no such key.
fn items_under(config: &str, key: &str) -> Option<Vec<String>> {
    let parsed = Parser::new_from_str(config).map_while(Result::ok);
    let mut events = parsed.map(|(event, _)| event);
    let mut found = None;
    while let Some(event) = events.next() {
        if !matches!(event, Event::Scalar(text, ..) if text == key) {
            continue;
        }
        let items = found.get_or_insert_with(Vec::new);
        if matches!(events.next(), Some(Event::SequenceStart(..))) {
            while let Some(Event::Scalar(item, ..)) = events.next() {
                items.push(item.into_owned());
            }
        }
    }
    found
}

#[test]
fn stage_is_named_only_in_a_way_that_the_file_has_or_needs() {
    for (config, stage) in [
        ("repos:\n- repo: https://x/pre-commit\n", Stage::Unnamed),
        ("# stages: [pre-push]\nrepos:\n", Stage::Unnamed),
        ("default_install_hook_types: [pre-push]\n", Stage::Unnamed),
        (
            "repos:\n- hooks:\n  - stages: [commit-msg]\n",
            Stage::Unnamed,
        ),
        ("repos:\n- hooks:\n  - stages: [push]\n", Stage::OldName),
        (
            "repos:\n- hooks:\n  - stages:\n    - pre-push\n",
            Stage::NewName,
        ),
        ("default_stages: [manual]\n", Stage::OldName),
        ("a: &a [manual]\ndefault_stages: *a\n", Stage::OldName),
        ("default_stages: ['pre-push']\n", Stage::NewName),
    ] {
        assert_eq!(Stage::suiting(config), stage, "{config}");
    }
}

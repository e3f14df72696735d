//! How two sets of lockfiles differ, as far as that shows without a key. [`check`] adds what a key tells.
//!
//! Whoever can commit can write any header, so nothing here calls a value unchanged unless its
//! snippet and its key are the same.

pub(crate) mod check;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use capy_core::workspace::{Section, SectionEntry};
use capy_core::{EnvId, EnvName, Name, Revision};
use serde::Serialize;

use super::difference::{Difference, Kind};
use super::last_changes::LastChange;
use crate::workspace::ProjectLock;

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Added,
    Changed,
    Removed,
    /// It is under another key, and only that key tells whether the value is the same.
    Unknown,
}

impl From<Kind> for Change {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Added => Self::Added,
            Kind::Changed => Self::Changed,
            Kind::Removed => Self::Removed,
        }
    }
}

/// What happened to an environment, apart from its values.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Event {
    Added,
    Removed,
    /// Its project is in another folder.
    Moved,
    /// The second side has an earlier revision.
    WentBack,
    /// The second side's revision cannot follow from the first's.
    Diverged,
    Rekeyed,
    Guarded,
    Unguarded,
}

/// Why no key has confirmed a comparison.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unchecked {
    NoKey,
    Guarded,
    NotInHistory,
    Failed,
}

pub(crate) struct NameDiff {
    pub(crate) name: Name,
    pub(crate) change: Change,
    pub(crate) is_file: bool,
    /// The plaintext, once a key has opened both sides.
    pub(crate) values: Option<Difference>,
    pub(crate) last_change: Option<LastChange>,
}

/// One environment on one side.
#[derive(Clone, Copy)]
pub(crate) struct Held<'a> {
    pub(crate) lock: &'a ProjectLock,
    pub(crate) section: &'a Section,
}

/// One environment that is not the same on both sides. At least one side has it.
pub(crate) struct EnvDiff<'a> {
    pub(crate) id: EnvId,
    /// The project on the second side, or else on the first.
    pub(crate) lock: &'a ProjectLock,
    pub(crate) old: Option<Held<'a>>,
    pub(crate) new: Option<Held<'a>>,
    pub(crate) events: Vec<Event>,
    pub(crate) names: Vec<NameDiff>,
    pub(crate) unchecked: Option<Unchecked>,
}

impl<'a> Held<'a> {
    pub(crate) fn revision(self) -> &'a Revision {
        self.section.revision()
    }

    fn is_live(&self) -> bool {
        !self.revision().removed
    }
}

impl EnvDiff<'_> {
    /// Whether a program may get other values, or may no longer get them in the same way.
    pub(crate) fn is_difference(&self) -> bool {
        let matters = |event: &Event| match event {
            Event::Added | Event::Removed | Event::Moved | Event::Guarded | Event::Unguarded => {
                true
            }
            Event::WentBack | Event::Diverged | Event::Rekeyed => false,
        };
        !self.names.is_empty() || self.events.iter().any(matters)
    }

    /// Whether one revision replaced the key and shows no other change, as a rotation does.
    pub(crate) fn looks_like_rotation(&self) -> bool {
        let (Some(old), Some(new)) = (self.old, self.new) else {
            return false;
        };
        self.events.contains(&Event::Rekeyed)
            && new.revision().parent == Some(old.revision().id())
            && self.names.iter().all(|name| name.change == Change::Unknown)
    }
}

/// The environments that differ, by folder and name. Projects are paired by their ids.
pub(crate) fn between<'a>(old: &'a [ProjectLock], new: &'a [ProjectLock]) -> Vec<EnvDiff<'a>> {
    let old = by_id(old);
    let new = by_id(new);
    let ids = BTreeSet::from_iter(old.keys().chain(new.keys()));
    let mut diffs = Vec::new();
    for id in ids {
        diffs.extend(compare(id, old.get(id).copied(), new.get(id).copied()));
    }
    diffs.sort_by_key(|diff| &diff.lock.folder);
    diffs
}

/// The environments that `locks` have, removed ones too.
pub(crate) fn envs(locks: &[ProjectLock]) -> impl Iterator<Item = &EnvName> {
    let lockfiles = locks.iter().filter_map(|lock| lock.lockfile.as_ref());
    lockfiles.flat_map(|lockfile| lockfile.sections.keys())
}

fn by_id(locks: &[ProjectLock]) -> BTreeMap<&EnvId, Held<'_>> {
    let mut held = BTreeMap::new();
    for lock in locks {
        let Some(lockfile) = &lock.lockfile else {
            continue;
        };
        for section in lockfile.sections.values() {
            held.insert(&section.revision().env_id, Held { lock, section });
        }
    }
    held
}

fn compare<'a>(id: &EnvId, old: Option<Held<'a>>, new: Option<Held<'a>>) -> Option<EnvDiff<'a>> {
    let live_old = old.filter(Held::is_live);
    let live_new = new.filter(Held::is_live);
    let mut events = match (live_old, live_new) {
        (None, None) => return None,
        (None, Some(new)) if new.revision().guarded => vec![Event::Added, Event::Guarded],
        (None, Some(_)) => vec![Event::Added],
        (Some(_), None) => vec![Event::Removed],
        (Some(old), Some(new)) => key_events(old.revision(), new.revision()),
    };
    if let (Some(old), Some(new)) = (old, new) {
        if old.lock.folder != new.lock.folder {
            events.push(Event::Moved);
        } else if old.section == new.section {
            return None;
        }
        events.extend(lineage_event(old.revision(), new.revision()));
    }
    Some(EnvDiff {
        id: id.clone(),
        lock: new.or(old)?.lock,
        old,
        new,
        names: compare_names(live_old, live_new, events.contains(&Event::Rekeyed)),
        events,
        unchecked: Some(Unchecked::NoKey),
    })
}

pub(crate) fn has_same_key(old: &Revision, new: &Revision) -> bool {
    old.generation == new.generation && old.key_check == new.key_check && old.guarded == new.guarded
}

fn key_events(old: &Revision, new: &Revision) -> Vec<Event> {
    match (old.guarded, new.guarded) {
        _ if has_same_key(old, new) => Vec::new(),
        (false, true) => vec![Event::Rekeyed, Event::Guarded],
        (true, false) => vec![Event::Rekeyed, Event::Unguarded],
        _ => vec![Event::Rekeyed],
    }
}

/// Two headers show a fork only if they are at most one revision apart.
fn lineage_event(old: &Revision, new: &Revision) -> Option<Event> {
    match new.seq.checked_sub(old.seq) {
        None => Some(Event::WentBack),
        Some(0) if new != old => Some(Event::Diverged),
        Some(1) if new.parent != Some(old.id()) => Some(Event::Diverged),
        Some(_) => None,
    }
}

fn compare_names(old: Option<Held<'_>>, new: Option<Held<'_>>, is_rekeyed: bool) -> Vec<NameDiff> {
    let nothing = BTreeMap::new();
    let old = old.map_or(&nothing, |held| held.section.entries());
    let new = new.map_or(&nothing, |held| held.section.entries());
    let mut names = Vec::new();
    for name in BTreeSet::from_iter(old.keys().chain(new.keys())) {
        let sides = [old.get(name), new.get(name)];
        let change = match sides {
            [None, _] => Change::Added,
            [_, None] => Change::Removed,
            [Some(old), Some(new)] if is_rekeyed && has_same_shape(old, new) => Change::Unknown,
            [Some(old), Some(new)] if old == new => continue,
            [Some(_), Some(_)] => Change::Changed,
        };
        names.push(NameDiff {
            name: name.clone(),
            change,
            is_file: sides.iter().flatten().any(|entry| entry.snippet.is_file()),
            values: None,
            last_change: None,
        });
    }
    names
}

/// A value keeps its snippet's length, its kind and its references under every key.
fn has_same_shape(old: &SectionEntry, new: &SectionEntry) -> bool {
    old.snippet.as_str().len() == new.snippet.as_str().len()
        && old.snippet.is_file() == new.snippet.is_file()
        && old.references == new.references
}

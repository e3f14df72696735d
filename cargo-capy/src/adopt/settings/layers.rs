//! Which environment each value of a program's settings is for, and which value wins there.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use capy_core::EnvName;

use super::find::{Group, Reader, stem_of};
use crate::adopt::placement::to_env_name;
use crate::formats::{CARGO_ENV_TABLE, Setting, SettingsFile};
use crate::workspace::is_named_like_production;

/// The names that mean dev, of which an earlier one has the better claim.
const DEV_NAMES: [&str; 4] = ["dev", "development", "debug", "local"];
const PRODUCTION_NAMES: [&str; 3] = ["production", "prod", "release"];
#[rustfmt::skip]
const OTHER_ENV_NAMES: [&str; 9] = [
    "test", "testing", "ci", "staging", "stage", "qa", "preview", "sandbox", "docker",
];

/// A later rank wins over an earlier one.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
enum Rank {
    /// One person's own values, which take no part in what is shared.
    Personal,
    /// A file that may be one more environment, or another program's. It takes no part either.
    Unplaced,
    Default,
    /// A file such as `secrets.toml`, which fills in what the defaults leave open.
    Shared,
    Environment,
    Global,
}

/// One value in one file.
pub(super) struct Place<'a> {
    pub(super) path: &'a Path,
    pub(super) file: &'a SettingsFile,
    pub(super) index: usize,
    /// The table that `import` takes as `--profile`.
    pub(super) profile: Option<&'a str>,
    /// Its keys, without the profile.
    pub(super) keys: &'a [String],
    /// It is `None` for a value that every environment gets.
    pub(super) env: Option<EnvName>,
    rank: Rank,
}

impl<'a> Place<'a> {
    pub(super) fn setting(&self) -> &'a Setting {
        &self.file.entries[self.index]
    }

    pub(super) fn is_personal(&self) -> bool {
        self.rank == Rank::Personal
    }

    pub(super) fn is_unplaced(&self) -> bool {
        self.rank == Rank::Unplaced
    }

    pub(super) fn text(&self) -> Option<&'a str> {
        self.setting().text.as_deref().map(String::as_str)
    }
}

/// Every value of a group's files. `known` has the project's environments.
pub(super) fn places<'a>(
    group: &Group,
    files: &'a [(PathBuf, SettingsFile)],
    known: &BTreeSet<EnvName>,
) -> Vec<Place<'a>> {
    let mut places = Vec::new();
    let labels = Vec::from_iter(files.iter().map(|(path, _)| label_of(path)));
    for ((path, file), label) in files.iter().zip(&labels) {
        let profiles = Vec::from_iter(file.tables.iter().map(|table| table.to_lowercase()));
        let mut whole_file = layer_of_file(group, label, &labels, known);
        if whole_file.1 == Rank::Shared && label != "secrets" && group.unmentioned.contains(path) {
            whole_file.1 = Rank::Unplaced;
        }
        for (index, setting) in file.entries.iter().enumerate() {
            let mut keys = &setting.path[..];
            let mut profile = None;
            let mut layer = whole_file.clone();
            if group.has_profiles || group.reader == Reader::Cargo {
                let [table, _, ..] = keys else { continue };
                profile = Some(table.as_str());
                keys = &keys[1..];
                if group.reader != Reader::Cargo {
                    layer = layer_of_profile(&table.to_lowercase(), &profiles, known);
                } else if table != CARGO_ENV_TABLE {
                    continue;
                }
            }
            let (env, rank) = layer;
            places.push(Place {
                path,
                file,
                index,
                profile,
                keys,
                env,
                rank,
            });
        }
    }
    places
}

/// The part of a file's name that may be an environment, as in `production.yaml` or `Secrets.dev.toml`.
fn label_of(path: &Path) -> String {
    let stem = stem_of(path);
    stem.rsplit('.').next().unwrap_or_default().to_owned()
}

type Layer = (Option<EnvName>, Rank);

fn layer_of_file(
    group: &Group,
    label: &str,
    labels: &[String],
    known: &BTreeSet<EnvName>,
) -> Layer {
    // Shuttle deploys with the plain file, and runs with it only where there is none for dev.
    let is_shuttles_live = group.reader == Reader::Shuttle
        && label == "secrets"
        && labels.iter().any(|label| label == "dev");
    if is_shuttles_live {
        return layer_of_env("production", labels, known);
    }
    let names_env = group.reader == Reader::Loco
        || [&DEV_NAMES[..], &PRODUCTION_NAMES, &OTHER_ENV_NAMES]
            .concat()
            .contains(&label)
        || to_env_name(label)
            .is_some_and(|env| known.contains(&env) || is_named_like_production(&env));
    if names_env {
        layer_of_env(label, labels, known)
    } else if ["default", "defaults", "base"].contains(&label) {
        (None, Rank::Default)
    } else {
        (None, Rank::Shared)
    }
}

fn layer_of_profile(name: &str, all: &[String], known: &BTreeSet<EnvName>) -> Layer {
    match name {
        "default" => (None, Rank::Default),
        "global" => (None, Rank::Global),
        _ => layer_of_env(name, all, known),
    }
}

/// Where two of `all` mean the same, as `prod` and `production` do, the second keeps its own name.
fn layer_of_env(name: &str, all: &[String], known: &BTreeSet<EnvName>) -> Layer {
    let is_there = |other: &&str| *other == name || all.iter().any(|label| label == other);
    let is_first_of = |names: &[&str]| names.iter().copied().find(is_there) == Some(name);
    let own = env_named_after(name);
    let env = if known.contains(&own) {
        own
    } else if is_first_of(&DEV_NAMES) {
        EnvName::dev()
    } else if name == "local" {
        // Beside a file for dev, this one is laid over the others on one machine.
        return (Some(EnvName::dev()), Rank::Personal);
    } else if is_first_of(&PRODUCTION_NAMES) {
        let names = PRODUCTION_NAMES.map(env_named_after);
        let present = names.iter().find(|env| known.contains(env));
        present.unwrap_or(&names[0]).clone()
    } else {
        own
    };
    (Some(env), Rank::Environment)
}

/// Some names are reserved or unfit for an environment, and their secrets must not be passed over.
fn env_named_after(name: &str) -> EnvName {
    let candidates = [name.to_owned(), format!("env-{name}"), "other".into()];
    let env = candidates.iter().find_map(|name| to_env_name(name));
    env.expect("the last one is a valid name")
}

/// The indexes of the places whose values a program gets in `env`.
pub(super) fn winners(places: &[Place<'_>], env: &EnvName) -> Vec<usize> {
    let applies = |place: &Place<'_>| {
        place.rank > Rank::Unplaced && place.env.as_ref().is_none_or(|own| own == env)
    };
    let mut highest = BTreeMap::new();
    for place in places.iter().filter(|place| applies(place)) {
        let rank = highest.entry(place.keys).or_insert(place.rank);
        *rank = place.rank.max(*rank);
    }
    let wins = |place: &Place<'_>| applies(place) && highest[place.keys] == place.rank;
    (0..places.len())
        .filter(|index| wins(&places[*index]))
        .collect()
}

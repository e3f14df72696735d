//! Decides which variable takes the place of each secret, and in which environments.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use capy_core::{EnvName, Name};

use super::find::{Group, Reader};
use super::judge::{self, Kind};
use super::layers::{self, Place};
use super::{Read, Target};

/// The variable that holds Shuttle's whole file.
const SHUTTLE_VARIABLE: &str = "SHUTTLE_SECRETS";
const BAD_NAME: &str = "no variable can have its name; rename the key";
const UNPLACED: &str = "the code does not name its file; if that is an environment's, run `cargo capy env add` with its name, and this again";
const NESTED: &str = "Rocket before 0.5 takes only a whole table from a variable";
const UNUSED: &str = "every environment here overrides it; if a profile with no file of its own uses it, run `cargo capy env add` for that, and this again";
const SHARED_NAME: &str = "its variable would also replace another file's value; keep one of them, or give each package a .env, which makes it a project of its own";

/// One program's settings, with the secrets among them.
pub(super) struct Program<'a> {
    pub(super) group: &'a Group,
    pub(super) places: Vec<Place<'a>>,
    /// The secrets, by their index in `places`.
    pub(super) moves: BTreeMap<usize, Move>,
}

pub(super) struct Move {
    pub(super) kind: Kind,
    pub(super) variable: Result<Name, &'static str>,
    /// The environments in which the program gets this value.
    pub(super) envs: Vec<EnvName>,
}

pub(super) fn decide<'a>(target: &Target<'_>, groups: &'a [Read]) -> Vec<Program<'a>> {
    let mut programs = Vec::from_iter(groups.iter().map(|read| Program::of(target, read)));
    let mut envs = target.envs.clone();
    for program in &programs {
        envs.extend(program.envs_in_need());
    }
    for env in &envs {
        assign(&mut programs, env);
    }
    // No command would store such a secret, and its file may be the only copy.
    for found in programs
        .iter_mut()
        .flat_map(|program| program.moves.values_mut())
    {
        if found.envs.is_empty() && found.variable.is_ok() {
            found.variable = Err(UNUSED);
        }
    }
    programs
}

impl<'a> Program<'a> {
    fn of(target: &Target<'_>, read: &'a Read) -> Self {
        let group = &read.group;
        let places = layers::places(group, &read.files, &target.envs);
        let mut moves = BTreeMap::new();
        for (index, place) in places.iter().enumerate() {
            if let Some(kind) = judge::kind_of(place, group, target.top) {
                let variable = variable_for(place, &kind, group);
                let envs = Vec::new();
                moves.insert(
                    index,
                    Move {
                        kind,
                        variable,
                        envs,
                    },
                );
            }
        }
        Self {
            group,
            places,
            moves,
        }
    }

    /// The environment of its settings for tests, if it has such.
    pub(super) fn test_env(&self) -> Option<&EnvName> {
        let mut envs = self.places.iter().filter_map(|place| place.env.as_ref());
        envs.find(|env| ["test", "testing"].contains(&env.as_str()))
    }

    /// The environments with a secret of their own. If a shared secret leaves the files, every one needs it.
    fn envs_in_need(&self) -> BTreeSet<EnvName> {
        let own = Vec::from_iter(self.moves.keys().map(|index| &self.places[*index].env));
        if own.iter().any(|env| env.is_none()) {
            let all = self.places.iter().filter_map(|place| place.env.clone());
            return all.collect();
        }
        own.into_iter().flatten().cloned().collect()
    }
}

fn variable_for(place: &Place<'_>, kind: &Kind, group: &Group) -> Result<Name, &'static str> {
    let reader = &group.reader;
    if place.is_unplaced() {
        return Err(UNPLACED);
    }
    if group.is_flat && place.keys.len() > 1 {
        return Err(NESTED);
    }
    if let Kind::Fallback(name) = kind {
        return Ok(name.clone());
    }
    if *reader == Reader::Shuttle {
        return SHUTTLE_VARIABLE.parse().map_err(|_| BAD_NAME);
    }
    if let Some(obstacle) = judge::obstacle(place, reader) {
        return Err(obstacle);
    }
    let name = judge::naming_for(reader).name_of(place.keys);
    name.parse().map_err(|_| BAD_NAME)
}

/// Gives `env` each secret that wins there. All programs of a project get the same variables, so a
/// secret stays where its variable would also stand for a different value.
fn assign(programs: &mut [Program<'_>], env: &EnvName) {
    let mut values_by_name = BTreeMap::<String, BTreeSet<_>>::new();
    let mut winners_of_each = Vec::new();
    for program in programs.iter() {
        let winners = layers::winners(&program.places, env);
        let naming = judge::naming_for(&program.group.reader);
        for index in &winners {
            let place = &program.places[*index];
            let (name, value) = match program.moves.get(index).map(|found| &found.kind) {
                _ if program.group.reader == Reader::Shuttle => (
                    SHUTTLE_VARIABLE.to_owned(),
                    Some(Identity::File(place.path)),
                ),
                Some(Kind::KeyFile(_)) => (
                    naming.name_of(place.keys),
                    place
                        .text()
                        .map(|text| Identity::Pointer(&program.group.dir, text)),
                ),
                Some(Kind::Text | Kind::Fallback(_)) | None => {
                    (naming.name_of(place.keys), place.text().map(Identity::Text))
                }
            };
            values_by_name.entry(name).or_default().extend(value);
        }
        winners_of_each.push(winners);
    }
    let is_shared = |name: &Name| {
        values_by_name
            .get(name.as_str())
            .is_some_and(|values| values.len() > 1)
    };
    for (program, winners) in programs.iter_mut().zip(winners_of_each) {
        for index in winners {
            let Some(found) = program.moves.get_mut(&index) else {
                continue;
            };
            found.envs.push(env.clone());
            if found.variable.as_ref().is_ok_and(is_shared) {
                found.variable = Err(SHARED_NAME);
            }
        }
    }
}

/// What tells two values apart.
#[derive(Eq, Ord, PartialEq, PartialOrd)]
enum Identity<'a> {
    Text(&'a str),
    File(&'a Path),
    /// A path, after the folder that it starts from.
    Pointer(&'a Path, &'a str),
}

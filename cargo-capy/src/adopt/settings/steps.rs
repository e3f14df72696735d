//! Turns the moves of a project's secrets into commands and edits.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use capy_core::{EnvName, Name};

use super::find::Reader;
use super::judge::{self, Kind};
use super::layers::Place;
use super::moves::{self, Move, Program};
use super::{Advice, Change, Read, Remark, Secret, Target};
use crate::git;

/// A secret that can move.
struct Moved<'a> {
    place: &'a Place<'a>,
    kind: &'a Kind,
    name: &'a Name,
    envs: &'a [EnvName],
}

/// `compiled_in` gives the names that the workspace's builds read.
pub(super) fn add(
    advice: &mut Advice,
    target: &Target<'_>,
    groups: &[Read],
    compiled_in: &dyn Fn() -> BTreeSet<Name>,
) {
    let programs = moves::decide(target, groups);
    let all_moved = Vec::from_iter(programs.iter().map(moved_of));
    let envs = all_moved.iter().flatten().flat_map(|moved| moved.envs);
    // Dev's variables would win over the settings for tests, which may then empty dev's database.
    let moving = programs
        .iter()
        .zip(&all_moved)
        .filter(|(_, moved)| !moved.is_empty());
    let test_env = moving.filter_map(|(program, _)| program.test_env()).next();
    advice.test_env = test_env.cloned();
    for env in BTreeSet::from_iter(envs.chain(test_env)) {
        if !target.envs.contains(env) {
            let command = ["env", "add", env.as_str()].map(String::from);
            advice.commands.push(command.into());
        }
    }

    let mut from_cargo = BTreeSet::new();
    for (program, moved) in programs.iter().zip(&all_moved) {
        name_secrets(advice, program);
        if moved.is_empty() {
            continue;
        }
        let names = moved.iter().map(|moved| moved.name.clone());
        match program.group.reader {
            Reader::Shuttle => {
                move_whole_files(advice, moved);
                continue;
            }
            Reader::Cargo => from_cargo.extend(names),
            Reader::Unknown => {
                advice.edit(&program.group.dir, Change::ReadVariables(names.collect()))
            }
            Reader::Library(_) | Reader::Loco => {}
        }
        move_values(advice, target, program, moved);
    }
    if !from_cargo.is_empty() {
        show_to_builds(advice, target, &from_cargo & &compiled_in());
    }
}

fn moved_of<'a>(program: &'a Program<'a>) -> Vec<Moved<'a>> {
    let moved = |(index, found): (&usize, &'a Move)| {
        Some(Moved {
            place: &program.places[*index],
            kind: &found.kind,
            name: found.variable.as_ref().ok()?,
            envs: &found.envs,
        })
    };
    program.moves.iter().filter_map(moved).collect()
}

fn name_secrets(advice: &mut Advice, program: &Program<'_>) {
    let mut tracked = BTreeMap::new();
    for (index, found) in &program.moves {
        let place = &program.places[*index];
        let (file, line) = match &found.kind {
            Kind::KeyFile(file) if program.group.reader != Reader::Shuttle => {
                (file.as_path(), None)
            }
            Kind::KeyFile(_) => continue,
            Kind::Text | Kind::Fallback(_) => (place.path, Some(place.setting().line)),
        };
        advice.secrets.push(Secret {
            file: file.to_owned(),
            line,
            key: place.setting().path.join("."),
            is_tracked: *tracked
                .entry(file)
                .or_insert_with(|| git::tracks_path(file)),
            variable: found.variable.clone(),
            envs: found.envs.clone(),
        });
    }
}

fn move_whole_files(advice: &mut Advice, all: &[Moved<'_>]) {
    for moved in all
        .iter()
        .filter(|moved| !matches!(moved.kind, Kind::KeyFile(_)))
    {
        for env in moved.envs {
            advice.store_file(moved.name, moved.place.path, env);
        }
        advice.delete_file(moved.place.path);
        advice.remarks.insert(Remark::RunWithShuttle);
    }
}

fn move_values(advice: &mut Advice, target: &Target<'_>, program: &Program<'_>, all: &[Moved<'_>]) {
    let reader = &program.group.reader;
    let mut imports = BTreeMap::<_, Vec<&Place<'_>>>::new();
    let mut by_file = BTreeMap::<&Path, Vec<&Moved<'_>>>::new();
    for moved in all {
        let place = moved.place;
        for env in moved.envs {
            match moved.kind {
                Kind::Text => imports
                    .entry((!env.is_dev(), env, place.path, place.profile))
                    .or_default()
                    .push(place),
                Kind::KeyFile(file) => advice.store_file(moved.name, file, env),
                // A value that is stored already wins over the fallback, and must not be replaced by it.
                Kind::Fallback(_) if target.has(env, moved.name) => {}
                Kind::Fallback(_) => advice.run_in(env, vec!["set".into(), moved.name.to_string()]),
            }
        }
        by_file.entry(place.path).or_default().push(moved);
        if moved.name.as_str().contains(['.', '-']) {
            advice.remarks.insert(Remark::NamesUnfitForShells);
        }
    }
    for ((_, env, path, profile), places) in imports {
        let mut command = vec!["import".into(), advice.argument_for(path)];
        command.extend(import_options(path, profile, reader, &places));
        advice.run_in(env, command);
    }

    for (path, moved) in by_file {
        if *reader == Reader::Loco {
            write_tags(advice, path, &moved);
        } else {
            delete_keys(advice, path, &moved);
        }
    }
    for moved in all {
        if let Kind::KeyFile(file) = moved.kind {
            advice.delete_file(file);
        }
    }
    if let Some((file, line)) = &program.group.missing_source {
        advice.edit(file, Change::AddSource(line));
    }
    advice.remarks.insert(Remark::RunWithCargo);
}

fn import_options(
    path: &Path,
    profile: Option<&str>,
    reader: &Reader,
    places: &[&Place<'_>],
) -> Vec<String> {
    let naming = judge::naming_for(reader);
    let needs_quotes = places.iter().any(|place| {
        let text = place.text().unwrap_or_default();
        naming.quoted(text, place.setting().is_bare).is_some()
    });
    let mut options = vec![
        (
            "--format",
            path.extension().is_none().then(|| "toml".into()),
        ),
        ("--profile", profile.map(str::to_owned)),
        ("--prefix", naming.prefix),
        ("--separator", naming.separator),
        ("--quote", needs_quotes.then(|| "figment".into())),
    ];
    options.extend(
        places
            .iter()
            .map(|place| ("--only", Some(place.keys.join(".")))),
    );

    let mut words = Vec::new();
    for (flag, value) in options {
        match value {
            Some(value) if value.starts_with('-') => words.push(format!("{flag}={value}")),
            Some(value) => words.extend([flag.to_owned(), value]),
            None => {}
        }
    }
    words
}

fn delete_keys(advice: &mut Advice, path: &Path, all: &[&Moved<'_>]) {
    let file = all[0].place.file;
    let indexes = Vec::from_iter(all.iter().map(|moved| moved.place.index));
    let deleted = file.lines_of(&indexes);
    if !deleted.is_empty() {
        advice.edit(path, Change::DeleteLines(file.with_emptied_keys(&deleted)));
    }
    for moved in all {
        if !deleted.contains_key(&moved.place.index) {
            advice.edit(
                path,
                Change::RemoveKey(moved.place.setting().path.join(".")),
            );
        }
    }
}

/// loco pastes a variable into the YAML as it is, so the tag writes it as JSON, which any text survives.
fn write_tags(advice: &mut Advice, path: &Path, all: &[&Moved<'_>]) {
    let mut by_key = Vec::new();
    for moved in all {
        let Place {
            file, index, keys, ..
        } = moved.place;
        let number = moved.place.setting().line;
        if matches!(moved.kind, Kind::Fallback(_)) {
            advice.edit(path, Change::RemoveFallback(number));
            continue;
        }
        let tag = format!("{{{{ get_env(name=\"{}\") | json_encode() }}}}", moved.name);
        let line = file.line(number);
        let start = format!("{}:", keys[keys.len() - 1]);
        let is_alone = line.trim_start().starts_with(&start)
            && file.lines_of(&[*index]).get(index) == Some(&(number..=number));
        if is_alone {
            let indent = &line[..line.len() - line.trim_start().len()];
            advice.edit(
                path,
                Change::ReplaceLine(number, format!("{indent}{start} {tag}")),
            );
        } else {
            by_key.push(Change::ReplaceValue(keys.join("."), tag));
        }
    }
    // These may change the number of lines, so they come after the edits that name a line.
    for change in by_key {
        advice.edit(path, change);
    }
}

/// Cargo gave its `[env]` to builds too, and Capy gives them only the names under `build-env`.
fn show_to_builds(advice: &mut Advice, target: &Target<'_>, names: BTreeSet<Name>) {
    if names.is_empty() {
        return;
    }
    let root = &target.workspace.project.location.root;
    let is_workspace = root.edit().is_ok_and(|edit| {
        let workspace = edit.document.get("workspace");
        workspace
            .and_then(|table| table.get("metadata")?.get("capy"))
            .is_some()
    });
    let owner = if is_workspace { "workspace" } else { "package" };
    let mut table = format!("{owner}.metadata.capy");
    if !target.folder.is_empty() {
        table += &format!(".projects.{}", toml_edit::Key::new(target.folder));
    }
    advice.edit(root.path(), Change::ShowToBuilds(table, names));
    advice.remarks.insert(Remark::CompiledIn);
}

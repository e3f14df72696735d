//! Finds a workspace's files of settings, and works out what reads each.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use capy_core::workspace::normalize;

use super::code::{Code, Library, Source};
use crate::adopt::packages::{Manifests, Package};

const SETTINGS_FOLDERS: [&str; 2] = ["config", "configuration"];
const EXTENSIONS: [&str; 4] = ["toml", "yaml", "yml", "json"];
/// A file with one of these among the words of its name holds no real values.
const TEMPLATE_WORDS: [&str; 5] = ["example", "sample", "template", "dist", "schema"];

/// How the program gets a value once it has left the file.
#[derive(Clone, Eq, PartialEq)]
pub(super) enum Reader {
    /// config-rs, figment or Rocket takes it from a variable.
    Library(Source),
    /// A tag in the file does.
    Loco,
    /// Shuttle reads only files, so the whole file moves.
    Shuttle,
    /// It is a variable already, which Cargo has been setting.
    Cargo,
    /// The code has to be changed to read it.
    Unknown,
}

/// The files that together make one program's settings.
pub(super) struct Group {
    /// The folder in which the program runs.
    pub(super) dir: PathBuf,
    pub(super) reader: Reader,
    pub(super) files: Vec<PathBuf>,
    /// Whether the tables at the top of each file are profiles.
    pub(super) has_profiles: bool,
    /// Those of `files` whose names the code never mentions.
    pub(super) unmentioned: Vec<PathBuf>,
    /// Whether a variable reaches only a key at the top, as in Rocket before 0.5.
    pub(super) is_flat: bool,
    /// Where the code lacks a source of variables: its file, and the line to add.
    pub(super) missing_source: Option<(PathBuf, &'static str)>,
}

/// The groups of the workspace whose manifest is `root`, in the repository `top`.
pub(super) fn groups(top: &Path, root: &Path, packages: &Manifests) -> Vec<Group> {
    let members = Vec::from_iter(packages.iter().filter(|package| package.root == root));
    let workspace_dir = root.parent().unwrap_or(top);
    let mut dirs = BTreeSet::from_iter(members.iter().map(|package| package.dir.as_path()));
    dirs.insert(workspace_dir);

    let mut groups = Vec::new();
    for dir in &dirs {
        // Any member may read the settings beside a manifest that has no package.
        let own = members.iter().find(|package| package.dir == *dir);
        let users = own.map_or(&members[..], std::slice::from_ref);
        groups.extend(groups_in(dir, users, &members, packages));
    }
    dirs.extend(workspace_dir.ancestors().filter(|dir| dir.starts_with(top)));
    for dir in dirs {
        // Cargo prefers the older name.
        let candidates = [".cargo/config", ".cargo/config.toml"].map(|file| dir.join(file));
        let file = candidates.into_iter().find(|file| file.is_file());
        groups.push(Group::new(dir, Reader::Cargo, Vec::from_iter(file)));
    }

    let mut seen = BTreeSet::new();
    for group in &mut groups {
        group.files.retain(|file| seen.insert(file.clone()));
    }
    groups.retain(|group| !group.files.is_empty());
    groups
}

fn groups_in(
    dir: &Path,
    users: &[&Package],
    members: &[&Package],
    packages: &Manifests,
) -> Vec<Group> {
    let uses = |name: &str| users.iter().any(|package| package.depends_on(name));
    let beside = files_in(dir);
    let mut secrets = Vec::from_iter(beside.iter().filter(|file| is_secrets_toml(file)).cloned());
    let mut files = Vec::new();
    for folder in SETTINGS_FOLDERS.map(|name| dir.join(name)) {
        // A package may be named `config` too, and the files in it are then its own.
        if !folder.join("Cargo.toml").exists() {
            files.extend(files_in(&folder));
        }
    }
    // `ROCKET_CONFIG` can point Rocket to its file in such a folder.
    let is_rockets = |file: &PathBuf| file.ends_with("Rocket.toml");
    let rocket = Vec::from_iter(
        beside
            .iter()
            .chain(&files)
            .filter(|file| is_rockets(file))
            .cloned(),
    );
    files.retain(|file| !is_rockets(file));

    let mut groups = Vec::new();
    if uses("shuttle-runtime") {
        groups.push(Group::new(
            dir,
            Reader::Shuttle,
            std::mem::take(&mut secrets),
        ));
    }
    files.extend(secrets);
    // A program often leaves its settings to a library of the workspace.
    let with_library = library_in(users, dir, packages).or_else(|| {
        let others = if files.is_empty() { &[] } else { members };
        library_in(others, dir, packages)
    });
    if uses("loco-rs") {
        files.retain(|file| has_extension(file, "yaml"));
        groups.push(Group::new(dir, Reader::Loco, files));
    } else if let Some(mut group) = with_library {
        group.files.extend(files);
        groups.push(group);
    } else {
        // JSON that no known library reads is more often data than settings.
        files.retain(|file| !has_extension(file, "json"));
        groups.push(Group::new(dir, Reader::Unknown, files));
    }

    let code =
        LazyCell::new(|| Vec::from_iter(members.iter().map(|package| Code::of(package, packages))));
    let mentions = |text: &str| code.iter().any(|code| code.mentions(text));
    if let Some(group) = groups.last_mut() {
        let is_mentioned = |file: &PathBuf| {
            let stem = file.file_stem().unwrap_or_default().to_string_lossy();
            let name = file.file_name().unwrap_or_default().to_string_lossy();
            is_secrets_toml(file) || mentions(&format!("{stem}\"")) || mentions(&name)
        };
        group.unmentioned = group
            .files
            .iter()
            .filter(|file| !is_mentioned(file))
            .cloned()
            .collect();
    }

    // This comes last, since code that names the file itself also chooses the variables.
    groups.push(Group {
        has_profiles: true,
        is_flat: !rocket.is_empty() && (uses("rocket_contrib") || mentions("rocket::ignite(")),
        ..Group::new(dir, Reader::Library(Source::of_rocket()), rocket)
    });
    groups
}

/// The group of the first of `candidates` that gathers settings with a library, with the files that its code names.
fn library_in(candidates: &[&Package], dir: &Path, packages: &Manifests) -> Option<Group> {
    let mut uses = Vec::new();
    for package in candidates {
        uses.extend(
            Library::all_of(package)
                .into_iter()
                .map(|library| (package, library)),
        );
    }
    uses.into_iter().find_map(|(package, library)| {
        let code = Code::of(package, packages);
        let gathering_file = code.gathering_file(library)?;
        let mut missing_source = None;
        let source = match code.source(library) {
            Some(source) => source,
            None if library == Library::Figment && code.mentions("Config::figment()") => {
                Source::of_rocket()
            }
            None => {
                let (source, line) = library.new_source();
                missing_source = Some((gathering_file.to_owned(), line));
                source
            }
        };
        Some(Group {
            has_profiles: library == Library::Figment && code.mentions(".nested()"),
            missing_source,
            ..Group::new(dir, Reader::Library(source), named_files(&code, dir))
        })
    })
}

fn named_files(code: &Code, dir: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for name in code.named_files() {
        files.push(normalize(&dir.join(name)));
        for extension in EXTENSIONS {
            files.push(normalize(&dir.join(format!("{name}.{extension}"))));
        }
    }
    files.retain(|file| file.starts_with(dir) && is_settings_file(file));
    files
}

impl Group {
    fn new(dir: &Path, reader: Reader, files: Vec<PathBuf>) -> Self {
        Self {
            dir: dir.to_owned(),
            reader,
            files,
            has_profiles: false,
            unmentioned: Vec::new(),
            is_flat: false,
            missing_source: None,
        }
    }
}

/// The folder is read itself, since a file with secrets is often one that git ignores.
fn files_in(dir: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let mut files = Vec::from_iter(entries.map(|entry| entry.path()));
    files.retain(|file| is_settings_file(file));
    files.sort();
    files
}

fn is_settings_file(path: &Path) -> bool {
    let stem = stem_of(path);
    let is_template = stem
        .split(['.', '-', '_'])
        .any(|word| TEMPLATE_WORDS.contains(&word));
    // One person's values, as in `development.local.yaml`, are not for sharing.
    let is_personal = stem.ends_with(".local");
    let is_readable = EXTENSIONS.iter().any(|end| has_extension(path, end));
    is_readable && !is_template && !is_personal && !path.ends_with("Cargo.toml") && path.is_file()
}

fn is_secrets_toml(path: &Path) -> bool {
    stem_of(path).split('.').next() == Some("secrets") && has_extension(path, "toml")
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension()
        .is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

/// A file's name in lower case, without its extension.
pub(super) fn stem_of(path: &Path) -> String {
    let stem = path.file_stem().unwrap_or_default();
    stem.to_string_lossy().to_lowercase()
}

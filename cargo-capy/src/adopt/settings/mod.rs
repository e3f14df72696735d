//! Finds the secrets that no `.env` holds, in a framework's settings and in key files, and works out the
//! steps that move them. The steps are the person's to take: nothing here changes a file.

mod code;
mod find;
mod judge;
mod layers;
mod moves;
mod steps;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use capy_core::dotenv::Entry;
use capy_core::workspace::normalize;
use capy_core::{EnvName, Name};

use super::packages::Manifests;
use super::{Workspace, builds};
use crate::error::Result;
use crate::formats::SettingsFile;
use crate::git;
use crate::workspace::{Exempt, relative};
use find::{Group, Reader};

/// What moves one project's secrets.
#[derive(Default)]
pub(crate) struct Advice {
    /// The project's folder, in which the commands are run.
    pub(crate) dir: PathBuf,
    pub(crate) secrets: Vec<Secret>,
    pub(crate) needs_init: bool,
    /// The arguments of each `cargo capy`, in order.
    pub(crate) commands: Vec<Vec<String>>,
    /// What to change after the commands, in order.
    pub(crate) edits: Vec<Edit>,
    pub(crate) remarks: BTreeSet<Remark>,
    /// The environment that tests must run in, where they have settings of their own.
    pub(crate) test_env: Option<EnvName>,
    /// The files that could not be read, each with the reason.
    pub(crate) unread: Vec<(PathBuf, String)>,
}

pub(crate) struct Secret {
    pub(crate) file: PathBuf,
    /// It is `None` for a key file, which is a secret as a whole.
    pub(crate) line: Option<usize>,
    /// The setting that holds it, or that points to it.
    pub(crate) key: String,
    pub(crate) is_tracked: bool,
    /// The variable that takes its place, or why none can.
    pub(crate) variable: std::result::Result<Name, &'static str>,
    pub(crate) envs: Vec<EnvName>,
}

pub(crate) struct Edit {
    pub(crate) file: PathBuf,
    pub(crate) change: Change,
}

pub(crate) enum Change {
    DeleteLines(BTreeSet<usize>),
    ReplaceLine(usize, String),
    /// For a key that shares its line with others.
    RemoveKey(String),
    /// For a value of loco's that cannot be changed by replacing one line: its key, and the tag to write.
    ReplaceValue(String, String),
    /// Takes the `default` out of the tag on this line.
    RemoveFallback(usize),
    DeleteFile,
    AddSource(&'static str),
    /// The manifest's table, and the names to list under `build-env` there.
    ShowToBuilds(String, BTreeSet<Name>),
    /// The file is the folder of a program whose code must come to read these variables.
    ReadVariables(BTreeSet<Name>),
}

/// What a person should know when starting the program afterwards.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum Remark {
    /// The commands make the first `.env`, whose readers no plan has looked for.
    AdoptAgain,
    RunWithCargo,
    RunWithShuttle,
    /// The commands fill other environments than dev.
    OtherEnvironments,
    /// A name has a sign that a shell does not allow.
    NamesUnfitForShells,
    CompiledIn,
}

/// A group of files that were read.
struct Read {
    group: Group,
    files: Vec<(PathBuf, SettingsFile)>,
}

/// One project, and what is to be moved into it.
struct Target<'a> {
    workspace: &'a Workspace,
    folder: &'a str,
    top: &'a Path,
    /// The environments that it has, or will have after the plan.
    envs: BTreeSet<EnvName>,
}

impl Target<'_> {
    /// Whether `env` has `name`, in the lock or in a file that the plan takes in.
    fn has(&self, env: &EnvName, name: &Name) -> bool {
        let lockfile = self.workspace.lockfile(self.folder).ok().flatten();
        let section = lockfile
            .as_ref()
            .and_then(|lockfile| lockfile.sections.get(env));
        let mut copies = self.workspace.copies.iter();
        section.is_some_and(|section| section.entries().contains_key(name))
            || copies.any(|copy| {
                copy.folder == self.folder
                    && copy.env == *env
                    && copy.file.entries().contains_key(name)
            })
    }
}

/// The advice for each project of a workspace that has any. `is_planned` tells that Capy is set up there, or will be.
pub(super) fn advise(
    top: &Path,
    workspace: &Workspace,
    is_planned: bool,
    packages: &Manifests,
) -> Result<Vec<Advice>> {
    let exempt = Exempt::of(&workspace.project.location.root)?;
    let mut by_folder = BTreeMap::<String, Vec<Group>>::new();
    for copy in &workspace.copies {
        by_folder.entry(copy.folder.clone()).or_default();
    }
    for mut group in find::groups(top, workspace.manifest(), packages) {
        group.files.retain(|file| !exempt.covers(file));
        let folder = workspace.folder_around(&group.dir);
        by_folder.entry(folder).or_default().push(group);
    }

    let mut all = Vec::new();
    for (folder, groups) in by_folder {
        let target = Target {
            workspace,
            folder: &folder,
            top,
            envs: envs_of(workspace, &folder),
        };
        let mut advice = Advice {
            dir: normalize(&workspace.dir().join(&folder)),
            ..Advice::default()
        };
        let groups = Vec::from_iter(groups.into_iter().map(|group| advice.read(group)));
        steps::add(&mut advice, &target, &groups, &|| {
            builds::names_compiled_in(workspace.manifest(), packages)
        });
        advice.add_key_files(&target, &exempt);
        if !advice.commands.is_empty() {
            advice.add_setup(workspace, is_planned);
        }
        if !advice.secrets.is_empty() || !advice.unread.is_empty() {
            all.push(advice);
        }
    }
    Ok(all)
}

/// A lockfile that cannot be read is reported by the plan, or by the first of the commands.
fn envs_of(workspace: &Workspace, folder: &str) -> BTreeSet<EnvName> {
    let mut envs = BTreeSet::from([EnvName::dev()]);
    if let Ok(Some(lockfile)) = workspace.lockfile(folder) {
        envs.extend(lockfile.live_sections().map(|(env, _)| env.clone()));
    }
    let copies = workspace.copies.iter().filter(|copy| copy.folder == folder);
    envs.extend(copies.map(|copy| copy.env.clone()));
    envs
}

impl Advice {
    fn read(&mut self, group: Group) -> Read {
        let mut files = Vec::new();
        for path in &group.files {
            match SettingsFile::read(path) {
                Ok(file) => files.push((path.clone(), file)),
                // A folder named `config` also holds the files of other tools, in dialects of their own.
                Err(_) if group.reader == Reader::Unknown => {}
                Err(failure) => self.unread.push((path.clone(), failure.cause)),
            }
        }
        Read { group, files }
    }

    /// The commands write snippets to dev's working copy, which must break nothing that reads `.env`.
    fn add_setup(&mut self, workspace: &Workspace, is_planned: bool) {
        self.needs_init = !is_planned;
        let has_tracked_dotenv = git::tracks_path(&workspace.dir().join(".env"));
        if self.needs_init && has_tracked_dotenv {
            // After `init` alone, the tracked file would be the working copy. `adopt` chooses another.
            self.commands
                .insert(0, vec!["adopt".into(), "--yes".into()]);
        } else if workspace.copies.is_empty() && !has_tracked_dotenv {
            self.remarks.insert(Remark::AdoptAgain);
        }
    }

    /// Adds the key files that a plaintext value of a `.env` points to.
    fn add_key_files(&mut self, target: &Target<'_>, exempt: &Exempt) {
        let mut envs_by_pointer = BTreeMap::<(PathBuf, &Name), Vec<EnvName>>::new();
        let copies = target.workspace.copies.iter();
        for copy in copies.filter(|copy| copy.folder == target.folder) {
            for (name, entry) in copy.file.entries() {
                if let Entry::Plain(value) = entry
                    && let Some(text) = value.text()
                    && let Some(file) = judge::key_file(text, &self.dir, target.top)
                    && !exempt.covers(&file)
                {
                    let envs = envs_by_pointer.entry((file, name)).or_default();
                    envs.push(copy.env.clone());
                }
            }
        }
        for ((file, name), envs) in envs_by_pointer {
            for env in &envs {
                self.store_file(name, &file, env);
            }
            self.delete_file(&file);
            self.remarks.insert(Remark::RunWithCargo);
            self.secrets.push(Secret {
                file,
                line: None,
                key: name.to_string(),
                is_tracked: false,
                variable: Ok(name.clone()),
                envs,
            });
        }
    }

    fn store_file(&mut self, name: &Name, file: &Path, env: &EnvName) {
        let path = self.argument_for(file);
        let command = vec!["set".into(), name.to_string(), "--as-file".into(), path];
        self.run_in(env, command);
    }

    fn run_in(&mut self, env: &EnvName, mut command: Vec<String>) {
        if !env.is_dev() {
            command.extend(["--env".into(), env.to_string()]);
            self.remarks.insert(Remark::OtherEnvironments);
        }
        if !self.commands.contains(&command) {
            self.commands.push(command);
        }
    }

    /// A path that no command can take for a flag.
    fn argument_for(&self, file: &Path) -> String {
        let path = relative(&self.dir, file);
        if path.starts_with('-') {
            format!("./{path}")
        } else {
            path
        }
    }

    fn edit(&mut self, file: &Path, change: Change) {
        let file = file.to_owned();
        self.edits.push(Edit { file, change });
    }

    fn delete_file(&mut self, file: &Path) {
        let is_same = |edit: &Edit| edit.file == file && matches!(edit.change, Change::DeleteFile);
        if !self.edits.iter().any(is_same) {
            self.edit(file, Change::DeleteFile);
        }
    }
}

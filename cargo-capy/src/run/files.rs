//! Gives a program a path for each variable that is stored as a file.
//!
//! The path takes the file's place before references are resolved, so all that follows sees only text.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use capy_core::text::read_file;
use capy_core::{
    FILES_VARIABLE, FileValue, MAX_FILE_VALUE_BYTES, Name, Precedence, Value, Values, callers_value,
};
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::sys::files::holds_exactly;
use crate::sys::private_folder::{self, Owner, PrivateFolder, Root};
use crate::workspace::{Project, repository_of};

/// Stands for a file that is not written, because the program is not to have it or the caller's variable wins.
const NO_PATH: &str = "(a file)";
/// A variable's name may be as long as a whole file name.
const MAX_STEM_BYTES: usize = 64;

/// This process's one folder, from the first file on. A command gives all its files to one owner.
static FOLDER: Mutex<Option<PrivateFolder>> = Mutex::new(None);

fn folder() -> MutexGuard<'static, Option<PrivateFolder>> {
    FOLDER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What becomes of a file that the wanted values need.
#[derive(Clone, Copy)]
pub(crate) enum Delivery {
    /// It is written, and lasts as long as this owner.
    Path(Owner),
    /// It is an error. Every dependency's build script could read it, and a path that is compiled in would be dead.
    ToBuild,
    /// Nothing is written, so no text that depends on it may reach a program.
    Unwritten,
}

impl Delivery {
    /// For a program that this process becomes or waits for.
    pub(crate) const TO_OWN_PROGRAM: Self = Self::Path(Owner::ThisProcess);
}

/// The variables of an environment that are stored as files.
#[derive(Default)]
pub(crate) struct StoredFiles {
    names: BTreeSet<Name>,
    written: BTreeMap<Name, FileValue>,
}

impl StoredFiles {
    /// Those that an outer `cargo capy` has named, where this process has only their paths.
    pub(super) fn of_outer_command() -> Self {
        let listed = std::env::var(FILES_VARIABLE).unwrap_or_default();
        Self {
            names: listed.split(',').flat_map(str::parse).collect(),
            written: BTreeMap::new(),
        }
    }

    pub(super) fn contains(&self, name: &Name) -> bool {
        self.names.contains(name)
    }

    /// A program gets the variable of each such file, also if only one of its values refers to it.
    /// A nested command could not otherwise tell that this value holds a path.
    pub(super) fn is_written(&self, name: &Name) -> bool {
        self.written.contains_key(name)
    }

    /// The program's `CAPY_FILES`. It is empty only to replace that of an outer command.
    pub(super) fn listing(&self) -> Option<String> {
        if self.names.is_empty() && std::env::var_os(FILES_VARIABLE).is_none() {
            return None;
        }
        Some(Vec::from_iter(self.names.iter().map(Name::as_str)).join(","))
    }

    /// Each file that the program can read: one that was written for it, or one that the caller's
    /// variable names.
    fn readable(&self) -> impl Iterator<Item = (&Name, FileValue)> {
        self.names.iter().filter_map(|name| {
            let file = self
                .written
                .get(name)
                .cloned()
                .or_else(|| callers_file(name))?;
            Some((name, file))
        })
    }

    /// The text in each of those that is UTF-8.
    pub(super) fn texts(&self) -> Vec<(String, Zeroizing<String>)> {
        let text_of = |(name, file): (&Name, FileValue)| {
            Some((name.to_string(), file.as_text()?.to_owned().into()))
        };
        self.readable().filter_map(text_of).collect()
    }

    /// The names of the others.
    pub(super) fn not_texts(&self) -> Vec<&Name> {
        let others = self.readable().filter(|(_, file)| file.as_text().is_none());
        others.map(|(name, _)| name).collect()
    }
}

fn callers_file(name: &Name) -> Option<FileValue> {
    let path = std::env::var_os(name.as_str())?;
    let bytes = read_file(path.as_ref(), MAX_FILE_VALUE_BYTES).ok()??;
    FileValue::new("", &bytes).ok()
}

/// How values are about to be resolved. Only the same `process` and `precedence` show which files are needed.
pub(crate) struct Wanted<'a> {
    pub(crate) matters: &'a dyn Fn(&Name) -> bool,
    pub(crate) process: &'a dyn Fn(&str) -> Option<OsString>,
    pub(crate) precedence: Precedence,
}

impl Wanted<'_> {
    /// The names that matter and all that they refer to, except those that the caller's environment wins.
    fn reached<'v>(&self, values: &'v Values) -> BTreeSet<&'v Name> {
        let mut reached = BTreeSet::new();
        let mut pending = Vec::from_iter(values.iter().filter(|(name, _)| (self.matters)(name)));
        while let Some((name, value)) = pending.pop() {
            let caller_wins = self.precedence == Precedence::Caller
                && callers_value(self.process, name.as_str()).is_some();
            if !caller_wins && reached.insert(name) {
                let references = value.references().into_iter();
                pending.extend(references.filter_map(|to| values.get_key_value(to)));
            }
        }
        reached
    }

    /// The caller's path, if it leads to the same bytes. Such a variable overrides nothing, and so
    /// brings no warning in a nested command.
    fn callers_copy(&self, name: &Name, file: &FileValue) -> Option<String> {
        let path = callers_value(self.process, name.as_str())?
            .into_string()
            .ok()?;
        holds_exactly(path.as_ref(), file.expose_bytes()).then_some(path)
    }
}

/// `values` with a text in the place of each file. With no file among them, it touches nothing.
pub(crate) fn with_paths<'v>(
    project: &Project,
    values: &'v Values,
    wanted: &Wanted<'_>,
    delivery: Delivery,
) -> Result<(Cow<'v, Values>, StoredFiles)> {
    let mut files = StoredFiles::default();
    if values.values().all(|value| value.as_file().is_none()) {
        return Ok((Cow::Borrowed(values), files));
    }
    let reached = wanted.reached(values);
    let mut substituted = values.clone();
    for (name, value) in values {
        let Some(file) = value.as_file() else {
            continue;
        };
        let text = match delivery {
            Delivery::Path(owner) if reached.contains(name) => {
                files.written.insert(name.clone(), file.clone());
                let path = write(project, owner, name, file)?;
                path.to_string_lossy().into_owned()
            }
            Delivery::ToBuild if reached.contains(name) => return Err(no_file_for_build(name)),
            Delivery::Path(_) | Delivery::ToBuild | Delivery::Unwritten => {
                let callers = wanted.callers_copy(name, file);
                callers.unwrap_or_else(|| NO_PATH.to_owned())
            }
        };
        substituted.insert(name.clone(), Value::literal(&text)?);
        files.names.insert(name.clone());
    }
    Ok((Cow::Owned(substituted), files))
}

fn no_file_for_build(name: &Name) -> Error {
    Error::failed(
        format!("{name} is a file, and a build gets none"),
        "take it, and each value that refers to it, out of `build-env`; or store it as text with `cargo capy set --file`",
    )
}

/// Where the files of this project's programs go.
pub(crate) fn root(project: &Project) -> Result<Root> {
    Root::choose(repository_of(project.workspace_dir())).ok_or_else(|| {
        Error::failed(
            "no private folder for a program's files can be made outside the repository and the target folder",
            format!("set {} to a folder elsewhere that you can write to", Root::VARIABLE),
        )
    })
}

fn write(project: &Project, owner: Owner, name: &Name, file: &FileValue) -> Result<PathBuf> {
    let label = label(name, file);
    let bytes = file.expose_bytes();
    let mut slot = folder();
    // Something that cleans up after a login may have removed the folder under a long watch.
    let folder = match slot.take().filter(|folder| folder.path().exists()) {
        Some(folder) => slot.insert(folder),
        None => {
            let root = root(project)?;
            // A program may load `.env` again and again, and must not get a new folder each time.
            if let Owner::Parent(_) = owner
                && let Some(path) = private_folder::find_earlier(&root, owner, &label, bytes)
            {
                return Ok(path);
            }
            let made = PrivateFolder::create(&root, owner)
                .map_err(|error| Error::io("make a private folder in", root.path(), &error))?;
            slot.insert(made)
        }
    };
    let provided = folder.provide(&label, bytes);
    provided.map_err(|error| Error::io(&format!("write {name} in"), folder.path(), &error))
}

/// The end of a file's name. Its only dot is the one before the stored extension, which was checked.
fn label(name: &Name, file: &FileValue) -> String {
    let mut stem = name.as_str().replace('.', "_");
    stem.truncate(MAX_STEM_BYTES);
    match file.extension() {
        "" => stem,
        extension => format!("{stem}.{extension}"),
    }
}

/// Removes this process's files whose paths are none of `texts`.
pub(super) fn keep_only<'a>(texts: impl Iterator<Item = &'a str>) {
    if let Some(folder) = &*folder() {
        let needed = BTreeSet::from_iter(texts.map(Path::new));
        folder.retain(|path| needed.contains(path));
    }
}

/// Removes this process's files at once, for a command that has failed. On Windows, its watcher may
/// be killed as it ends.
pub(crate) fn discard() {
    if let Some(folder) = folder().take() {
        folder.remove();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn name_cannot_give_a_file_another_extension() {
        let label = |name: &str, extension| {
            label(
                &name.parse().unwrap(),
                &FileValue::new(extension, b"").unwrap(),
            )
        };
        assert_eq!(label("tls.key", "p12"), "tls_key.p12");
        assert_eq!(label("setup.exe", ""), "setup_exe");
        assert_eq!(label(&"N".repeat(255), "pem").len(), MAX_STEM_BYTES + 4);
    }

    #[test]
    fn reference_reaches_a_name_unless_the_caller_wins_on_the_way() {
        let texts = [
            ("A", "${B}"),
            ("B", "${KEY}${B}"),
            ("KEY", "1"),
            ("OTHER", "2"),
        ];
        let stored = Values::from(
            texts.map(|(name, text)| (name.parse().unwrap(), Value::template(text).unwrap())),
        );
        let table = [
            ("", Precedence::Caller, "A B KEY"),
            ("B", Precedence::Caller, "A"),
            ("KEY", Precedence::Caller, "A B"),
            ("B", Precedence::Stored, "A B KEY"),
        ];
        for (callers, precedence, expected) in table {
            let wanted = Wanted {
                matters: &|name| name.as_str() == "A",
                process: &|name| (name == callers).then(|| "own".into()),
                precedence,
            };
            let reached = Vec::from_iter(wanted.reached(&stored).into_iter().map(Name::as_str));
            assert_eq!(reached.join(" "), expected, "{callers} {precedence:?}");
        }
    }
}

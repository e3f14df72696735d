//! A program that runs in its own checkout: finding its project there, and reading that project's files.

use std::env;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use capy_core::dotenv::{Document, Entry};
use capy_core::text::read_file;
use capy_core::{EnvKey, EnvName, MAX_FILE_BYTES};

use crate::Error;
use crate::embedded::{Embedded, Layout, Variables, put};

/// What Cargo leaves in the folders that it builds in. It renames and moves them between releases.
const CARGOS_FILES: [&str; 4] = [
    ".cargo-lock",
    ".cargo-build-lock",
    ".cargo-artifact-lock",
    ".rustc_info.json",
];
/// How many folders above the program are searched for [`CARGOS_FILES`].
const MAX_TARGET_DEPTH: usize = 8;
/// A lockfile names its project in its first lines, so no more than this is read.
const LOCKFILE_HEAD_BYTES: u64 = 1024;

/// The folder of the project that this program was built in, if it still lies where Cargo put it.
///
/// No absolute path is embedded, which keeps builds reproducible. A copy of the binary has no
/// checkout, even when it is run from within one.
pub(crate) fn project_dir(embedded: &Embedded, layout: Layout) -> Option<PathBuf> {
    let program = env::current_exe().ok()?;
    let manifest_dir = env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from);
    let is_build_dir = |dir: &Path| {
        CARGOS_FILES.iter().any(|file| dir.join(file).exists())
            || (manifest_dir.is_some() && is_doctest_dir(dir))
    };
    let mut above_program = program.ancestors().skip(1).take(MAX_TARGET_DEPTH);
    if !above_program.any(is_build_dir) {
        return None;
    }
    // The program's own path is not enough to go by, because the target folder may lie outside the
    // checkout, or be shared by several worktrees.
    let starts = [manifest_dir, Some(program), env::current_dir().ok()];
    let above = starts.iter().flatten().flat_map(|start| start.ancestors());
    above
        .flat_map(|dir| [dir.to_owned(), dir.join(layout.folder)])
        .find(|dir| has_lockfile_of(dir, embedded.project))
}

fn is_doctest_dir(dir: &Path) -> bool {
    dir.file_name()
        .is_some_and(|name| name.to_string_lossy().starts_with("rustdoctest"))
}

fn has_lockfile_of(dir: &Path, project: &str) -> bool {
    let Ok(file) = File::open(dir.join("capy.lock")) else {
        return false;
    };
    let mut head = Vec::new();
    if file
        .take(LOCKFILE_HEAD_BYTES)
        .read_to_end(&mut head)
        .is_err()
    {
        return false;
    }
    // The file may be in UTF-16, which reads as ASCII once its zero bytes are gone.
    head.retain(|byte| *byte != 0);
    !project.is_empty() && String::from_utf8_lossy(&head).contains(project)
}

/// The working copy's name and its variables, if nothing there is encrypted. That takes no key and
/// no CLI, so an outside contributor can run the program. Any fault is left for the CLI to explain.
pub(crate) fn plaintext(
    project_dir: &Path,
    layout: Layout,
    env: &str,
    embedded: &Embedded,
) -> Option<(String, Variables)> {
    let env: EnvName = env.parse().ok()?;
    let is_unknown = !env.is_dev() && embedded.environment(env.as_str()).is_none();
    if is_unknown || embedded.is_guarded(&env) {
        return None;
    }
    let working_copy = match layout.files.iter().find(|(name, _)| *name == env.as_str()) {
        Some((_, file)) => (*file).to_owned(),
        None => env.default_file(),
    };
    let read = |file: &str| read_file(&project_dir.join(file), MAX_FILE_BYTES);
    let Ok(Some(shared)) = read(&working_copy) else {
        return None;
    };
    let mut layers = vec![shared];
    for file in layout.override_files(&env) {
        if let Some(personal) = read(&file).ok()? {
            layers.push(personal);
        }
    }
    let has_values = embedded.wanted.iter().any(|(name, _)| embedded.has(name));
    let mut variables = Variables::new();
    for bytes in layers {
        let document = parse_over(&bytes, &variables).ok()?;
        // An empty working copy is no decision to run with no values, and the CLI knows the lockfile's.
        let is_emptied = variables.is_empty() && document.entries().is_empty() && has_values;
        if document.has_snippets() || is_emptied {
            return None;
        }
        for (name, value) in document.plaintext() {
            put(&mut variables, name.clone(), value.clone());
        }
    }
    Some((working_copy, variables))
}

/// Parses a file in which `$NAME` may also refer to one of the variables that it is laid over.
fn parse_over(bytes: &[u8], below: &Variables) -> capy_core::Result<Document> {
    let mut document = Document::parse(bytes)?;
    document.know_also(&|name| below.iter().any(|(other, _)| other.as_str() == name))?;
    Ok(document)
}

/// The values in a personal file such as `.env.local`, which is laid over `below`.
pub(crate) fn personal_values(
    project_dir: &Path,
    file: &str,
    key: &EnvKey,
    below: &Variables,
) -> Result<Variables, Error> {
    open_file(&project_dir.join(file), key, below)
        .map_err(|error| Error::from_core(error.in_file(file)))
}

/// A file's variables, with its snippets decrypted. A missing file has none.
fn open_file(path: &Path, key: &EnvKey, below: &Variables) -> capy_core::Result<Variables> {
    let mut variables = Variables::new();
    let Some(bytes) = read_file(path, MAX_FILE_BYTES)? else {
        return Ok(variables);
    };
    for (name, entry) in parse_over(&bytes, below)?.entries() {
        let value = match entry {
            Entry::Plain(value) => value.clone(),
            Entry::Snippet(snippet) => key.open_as(name, snippet)?,
        };
        let stored = below
            .iter()
            .find(|(other, _)| other == name)
            .map(|(_, stored)| stored);
        let dir = path.parent().unwrap_or(path);
        variables.push((name.clone(), value.laid_over(name, stored, dir)?));
    }
    Ok(variables)
}

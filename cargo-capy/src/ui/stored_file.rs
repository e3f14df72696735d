//! Reads the file that `set --as-file` stores, and shows one or gives it back.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use capy_core::{FileValue, MAX_FILE_VALUE_BYTES, Name, Value};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::git;
use crate::ui::prompt::{self, Need};
use crate::ui::shell;
use crate::workspace::Project;

/// From about this size, a file's snippet is longer than Linux allows one variable to be.
const MAX_LOADABLE_BYTES: usize = 95 << 10;

pub(crate) fn read(name: &Name, path: &Path) -> Result<FileValue> {
    // The path is not repeated, since it may be a value that was given by mistake.
    let bytes = read_past_limit(path).map_err(|error| {
        Error::failed(
            format!("cannot read the file: {error}"),
            "give the path of the file to store",
        )
    })?;
    // A command that fails in `<(…)` leaves it empty, which would replace the file for everyone.
    if bytes.is_empty() {
        return Err(Error::failed(
            format!("{} is empty, so {name} was left as it is", path.display()),
            "check the command that wrote it",
        ));
    }
    let extension = path.extension().unwrap_or_default().to_string_lossy();
    let file = FileValue::new(&extension, &bytes).map_err(|error| error.in_file(path.display()))?;
    if bytes.len() > MAX_LOADABLE_BYTES {
        shell::warn(format_args!(
            "{name} makes a line of the working copy longer than Linux allows for a variable; a tool that loads that file as it is, such as just or direnv, can then start no program"
        ));
    }
    Ok(file)
}

/// Reads one byte more than a file may have, which is enough to refuse it.
fn read_past_limit(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    let most = MAX_FILE_VALUE_BYTES + 1;
    // A buffer that grows leaves copies behind, so this one has more room than it can use.
    let mut bytes = Zeroizing::new(Vec::with_capacity(most + 1));
    File::open(path)?
        .take(most as u64)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Says what to do with the file that has just been stored.
pub(crate) fn advise(path: &Path) {
    if !path.is_file() {
        return;
    }
    let shown = path.display();
    if git::tracks_path(path) {
        shell::warn(format_args!(
            "git tracks {shown}, so its history holds the secret; delete the file, and replace the secret"
        ));
    } else {
        shell::note(format_args!(
            "programs get a copy of their own, so you can delete {shown}"
        ));
    }
}

/// Writes the bytes exactly. A terminal gets only a file that is text, and gets that escaped.
pub(crate) fn print(name: &Name, file: &FileValue) -> Result<()> {
    if !io::stdout().is_terminal() {
        return shell::raw(file.expose_bytes());
    }
    match file.as_text() {
        Some(text) => shell::lines(text.lines()),
        None => Err(Error::failed(
            format!("{name} is a file that is not text"),
            "send the output to a file or a pipe",
        )),
    }
}

/// A value for a person who has asked to compare it. Two keys of one kind have the same size, so a
/// file also gets the start of its hash.
pub(crate) fn to_compare(value: &Value) -> Zeroizing<String> {
    let Some(file) = value.as_file() else {
        return value.shown();
    };
    let hash = hex::encode(&Sha256::digest(file.expose_bytes())[..4]);
    Zeroizing::new(format!("{} {hash}", file.summary()))
}

/// Programs would take a text for the file's path, and may print it in their error.
pub(crate) fn confirm_replacing_with_text(project: &Project, name: &Name) -> Result<()> {
    let env = project.cx.env_or_dev();
    let is_file = project.lockfile().is_ok_and(|lockfile| {
        let entry = lockfile
            .sections
            .get(&env)
            .and_then(|section| section.entries().get(name));
        entry.is_some_and(|entry| entry.snippet.is_file())
    });
    let question = format!("{name} is a file in {env}. Replace it with a text?");
    if !is_file || prompt::confirm(&question, project.cx.yes, Need::YesBesidePipe)? {
        return Ok(());
    }
    Err(Error::needs_decision(
        format!("{name} is a file in {env}, so it was not replaced with a text"),
        "renew it with --as-file, or pass --yes",
    ))
}

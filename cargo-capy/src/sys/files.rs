//! Replaces files whole. Writing and replacing are separate steps, so that a full disk or a
//! read-only folder shows before anything has changed.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub(crate) use capy_files::Readers;

use super::whole_file::{self, Replacement};
use crate::error::{Error, Result};

/// As many symbolic links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// New contents that are on disk but not yet in place. A file that exists keeps its rights.
pub(crate) struct Staged {
    path: PathBuf,
    file: Replacement,
}

impl Staged {
    pub(crate) fn new(path: &Path, bytes: &[u8], readers: Readers) -> Result<Self> {
        let target = link_target(path).map_err(|error| Error::io("write", path, &error))?;
        let file = Replacement::new(&target, bytes, readers)
            .map_err(|error| cannot_write(path, &target, &error))?;
        Ok(Self {
            path: path.to_owned(),
            file,
        })
    }

    pub(crate) fn commit(self) -> Result<()> {
        self.file
            .commit()
            .map_err(|error| Error::io("replace", &self.path, &error))
    }
}

/// If `path` is a link, the help names its `target`, since that is the file which is in the way.
fn cannot_write(path: &Path, target: &Path, error: &io::Error) -> Error {
    let mut failure = Error::io("write", path, error);
    if target != path {
        failure.help = format!(
            "it is a link to {}; put a copy in its place, or {}",
            target.display(),
            failure.help
        );
    }
    failure
}

/// Follows symbolic links, also one whose target does not exist yet, so that the link survives.
pub(crate) fn link_target(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        match fs::read_link(&path) {
            Ok(target) => path = path.parent().unwrap_or(Path::new("")).join(target),
            Err(_) => return Ok(path),
        }
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

/// Writes a file that only its owner can read, and fails if there already is one.
pub(crate) fn create_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(_) => Err(io::ErrorKind::AlreadyExists.into()),
        Err(_) => whole_file::create_private(&std::path::absolute(path)?, bytes),
    }
}

/// The absolute path of a file that is to be written, with the links among its folders resolved.
pub(crate) fn in_real_folder(file: &Path) -> Result<PathBuf> {
    resolve_folders(file).map_err(|error| Error::io("write", file, &error))
}

fn resolve_folders(file: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(file)?;
    let dir = path.parent().ok_or(io::ErrorKind::InvalidFilename)?;
    let name = path.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
    Ok(dunce::simplified(&capy_files::resolved(dir)?).join(name))
}

/// What follows `root` in a path that [`in_real_folder`] gave, if it lies there.
pub(crate) fn below(root: &Path, real: &Path) -> Option<PathBuf> {
    let dir = capy_files::resolved(real.parent()?).ok()?;
    let real = dir.join(real.file_name()?);
    let root = capy_files::resolved(root).ok()?;
    Some(real.strip_prefix(root).ok()?.to_owned())
}

/// Makes a folder, and any above it, that only their owner can enter.
pub(crate) fn create_private_dir(path: &Path) -> Result<()> {
    capy_files::create_private_dir(path).map_err(|error| Error::io("create", path, &error))
}

pub(crate) fn remove_if_present(path: &Path) -> Result<()> {
    match capy_files::patiently(|| fs::remove_file(path)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(Error::io("remove", path, &error))
        }
        _ => Ok(()),
    }
}

/// Adds a line to a text file, which may be missing, with the file's own line ends.
pub(crate) fn append_line(path: &Path, line: &str) -> Result<()> {
    let bytes = capy_core::text::read_file(path, capy_core::MAX_FILE_BYTES)
        .map_err(|error| error.in_file(path.display()))?
        .unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let end = capy_core::text::line_end_of(&text);
    let gap = if text.is_empty() || text.ends_with('\n') {
        ""
    } else {
        end
    };
    let longer = [&bytes[..], format!("{gap}{line}{end}").as_bytes()].concat();
    Staged::new(path, &longer, Readers::Anyone)?.commit()
}

/// Up to `most` bytes of a regular file. They are not wiped, so this is not for a file with secrets.
pub(crate) fn read_start(path: &Path, most: usize) -> Option<Vec<u8>> {
    let metadata = path.metadata().ok().filter(fs::Metadata::is_file)?;
    let size = metadata.len().min(most as u64);
    let mut bytes = Vec::with_capacity(size as usize + 1);
    let file = fs::File::open(path).ok()?;
    file.take(size).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

/// Whether this is a regular file with just these bytes.
pub(crate) fn holds_exactly(path: &Path, bytes: &[u8]) -> bool {
    let read = capy_core::text::read_file(path, bytes.len());
    read.is_ok_and(|found| found.is_some_and(|found| **found == *bytes))
}

/// The names in a folder, sorted. A missing folder has none.
pub(crate) fn entries(dir: &Path) -> Vec<String> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .collect();
    names.sort();
    names
}

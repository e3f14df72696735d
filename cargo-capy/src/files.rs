//! Replaces files whole. Writing and replacing are separate steps, so that a full disk or a
//! read-only folder shows before anything has changed.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use atomic_write_file::AtomicWriteFile;

use crate::failure::{Failure, Result};

/// Who may read a file that does not exist yet. One that exists keeps its mode and owner.
#[derive(Clone, Copy)]
pub(crate) enum Readers {
    Owner,
    Anyone,
}

/// New contents that are on disk but not yet in place. On Linux they have no name until then, so
/// even a kill leaves nothing behind.
pub(crate) struct Staged {
    path: PathBuf,
    file: AtomicWriteFile,
}

impl Staged {
    pub(crate) fn new(path: &Path, bytes: &[u8], readers: Readers) -> Result<Self> {
        let stage = || {
            #[cfg_attr(not(unix), allow(unused_mut))]
            let mut options = AtomicWriteFile::options();
            #[cfg(unix)]
            if let Readers::Owner = readers {
                std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
            }
            #[cfg(not(unix))]
            let _ = readers;
            let mut file = options.open(link_target(path)?)?;
            file.write_all(bytes)?;
            file.sync_all()?;
            Ok(Self { path: path.to_owned(), file })
        };
        stage().map_err(|error| Failure::io("write", path, &error))
    }

    pub(crate) fn commit(self) -> Result<()> {
        self.file.commit().map_err(|error| Failure::io("replace", &self.path, &error))
    }
}

/// Follows symbolic links, also one whose target does not exist yet, so that the link survives.
pub(crate) fn link_target(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..40 {
        match fs::read_link(&path) {
            Ok(target) => path = path.parent().unwrap_or(Path::new("")).join(target),
            Err(_) => return Ok(path),
        }
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

/// Writes a file that only its owner can read, and fails if there already is one.
pub(crate) fn create_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let dir = path.parent().unwrap_or(&path);
    #[cfg(target_os = "linux")]
    match create_from_unnamed(dir, &path, bytes) {
        Ok(()) => return fs::File::open(dir)?.sync_all(),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Err(error),
        Err(_) => {}
    }
    let mut file = tempfile::NamedTempFile::new_in(dir)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist_noclobber(&path)?;
    #[cfg(unix)]
    fs::File::open(dir)?.sync_all()?;
    Ok(())
}

/// The file has no name until it is whole, so a kill leaves no stray copy of a phrase or a key.
/// Not every file system can do this.
#[cfg(target_os = "linux")]
fn create_from_unnamed(dir: &Path, path: &Path, bytes: &[u8]) -> io::Result<()> {
    use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};
    let mut file = fs::File::from(open(
        dir,
        OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC,
        Mode::RUSR | Mode::WUSR,
    )?);
    file.write_all(bytes)?;
    file.sync_all()?;
    let unnamed = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file));
    Ok(linkat(CWD, unnamed, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
}

/// The absolute path of a file that is to be written, with the links among its folders resolved.
pub(crate) fn in_real_folder(file: &Path) -> Result<PathBuf> {
    let locate = || {
        let path = std::path::absolute(file)?;
        let (dir, name) =
            path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidFilename)?;
        Ok(dir.canonicalize()?.join(name))
    };
    locate().map_err(|error| Failure::io("write", file, &error))
}

/// What follows `root` in a path that [`in_real_folder`] gave, if it lies there.
pub(crate) fn below(root: &Path, real: &Path) -> Option<PathBuf> {
    real.strip_prefix(root.canonicalize().ok()?).ok().map(Path::to_owned)
}

/// Makes a folder, and any above it, that only their owner can enter.
pub(crate) fn create_private_dir(path: &Path) -> Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).map_err(|error| Failure::io("create", path, &error))
}

pub(crate) fn remove_if_present(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(Failure::io("remove", path, &error))
        }
        _ => Ok(()),
    }
}

/// Reads one of Capy's own JSON files, each of which has a `version`. `help` mends a damaged one.
pub(crate) fn read_json<T: serde::de::DeserializeOwned>(
    path: &Path,
    help: &str,
) -> Result<Option<T>> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: u64,
    }
    let in_file = |error: capy_core::Error| error.in_file(path.display());
    let Some(bytes) =
        capy_core::text::read_file(path, 2 * capy_core::MAX_FILE_BYTES).map_err(in_file)?
    else {
        return Ok(None);
    };
    // serde's own message could quote the file.
    let damaged =
        || crate::failure::Exit::Failed.because(format!("{} is damaged", path.display()), help);
    match serde_json::from_slice::<Versioned>(&bytes).map_err(|_| damaged())?.version {
        1 => serde_json::from_slice(&bytes).map(Some).map_err(|_| damaged()),
        0 => Err(damaged()),
        _ => Err(in_file(capy_core::Error::too_new("this file")).into()),
    }
}

/// The bytes that [`read_json`] reads back.
pub(crate) fn to_json(data: &impl serde::Serialize) -> zeroize::Zeroizing<Vec<u8>> {
    #[derive(serde::Serialize)]
    struct Versioned<T> {
        version: u64,
        #[serde(flatten)]
        data: T,
    }
    let mut bytes = zeroize::Zeroizing::new(Vec::with_capacity(1024));
    serde_json::to_writer(&mut *bytes, &Versioned { version: 1, data })
        .expect("stored files are plain data");
    bytes.push(b'\n');
    bytes
}

/// Adds a line to a text file, which may be missing, with the file's own line ends.
pub(crate) fn append_line(path: &Path, line: &str) -> Result<()> {
    let bytes = capy_core::text::read_file(path, capy_core::MAX_FILE_BYTES)
        .map_err(|error| error.in_file(path.display()))?
        .unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let end = capy_core::text::line_end_of(&text);
    let gap = if text.is_empty() || text.ends_with('\n') { "" } else { end };
    let longer = [&bytes[..], format!("{gap}{line}{end}").as_bytes()].concat();
    Staged::new(path, &longer, Readers::Anyone)?.commit()
}

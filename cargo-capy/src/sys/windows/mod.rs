//! Files, folders and sockets on Windows, where each takes the access rights of its folder.

pub(crate) mod process;
pub(crate) mod stand_in;
pub(crate) mod supervisor;
pub(crate) mod terminal;

use std::fs::{self, DirBuilder, File};
use std::io;
use std::path::{Path, PathBuf};

pub(crate) use uds_windows::{UnixListener, UnixStream};

pub(crate) const HAS_FILE_MODES: bool = false;

pub(crate) fn create_for_owner(_: &mut atomic_write_file::OpenOptions) {}

pub(crate) fn private_dir_builder() -> DirBuilder {
    DirBuilder::new()
}

pub(crate) fn make_dir_private(_: &Path) -> io::Result<()> {
    Ok(())
}

pub(crate) fn is_open_to_others(_: &Path) -> bool {
    false
}

pub(crate) fn is_executable(path: &Path) -> bool {
    path.exists()
}

pub(crate) fn make_executable(_: &Path) -> io::Result<()> {
    Ok(())
}

pub(crate) fn is_hard_linked(_: &Path) -> bool {
    false
}

pub(crate) fn is_mounted_alone(_: &Path) -> bool {
    false
}

pub(crate) fn sync_dir(_: &Path) -> io::Result<()> {
    Ok(())
}

/// A folder cannot be locked here, so a file in it is.
pub(crate) fn open_to_lock(dir: &Path) -> io::Result<File> {
    fs::create_dir_all(dir.join(".capy")).and_then(|()| File::create(dir.join(".capy/busy")))
}

pub(crate) fn socket_parent() -> PathBuf {
    std::env::temp_dir()
}

pub(crate) fn private_temp_dir(parent: &Path) -> io::Result<tempfile::TempDir> {
    tempfile::Builder::new().prefix("capy-").tempdir_in(parent)
}

pub(crate) fn symlink(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn create_from_unnamed(_: &Path, _: &Path, _: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

//! Where a program's files may lie, and how they are made.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use windows_sys::Win32::Storage::FileSystem::{FILE_ATTRIBUTE_TEMPORARY, SetFileAttributesW};

use super::detached::detach;
use super::wide;
use crate::sys::Inherits;

/// The folders in which a root may be made, the best first.
pub(crate) fn parents() -> Vec<PathBuf> {
    let mut candidates = Vec::from_iter(std::env::var_os("LOCALAPPDATA").map(PathBuf::from));
    candidates.push(std::env::temp_dir());
    candidates.retain(|dir| dir.is_absolute());
    candidates
}

pub(crate) fn root_name() -> String {
    "capy-files".into()
}

/// Whether this is a folder, and no link to one, that only this user can enter.
pub(crate) fn is_private_folder(path: &Path) -> bool {
    let is_folder = path.symlink_metadata().is_ok_and(|about| about.is_dir());
    is_folder && !capy_files::is_open_to_others(path)
}

pub(crate) fn is_in_memory(_dir: &Path) -> bool {
    false
}

pub(crate) fn create_file(path: &Path) -> io::Result<File> {
    let file = capy_files::open_private(path, File::options().write(true).truncate(true))?;
    // The system puts off writing a temporary file to disk while it has the memory. That is only a
    // hint, so a failure does not matter.
    // SAFETY: the name ends in a zero, and outlives the call.
    unsafe { SetFileAttributesW(wide(path).as_ptr(), FILE_ATTRIBUTE_TEMPORARY) };
    Ok(file)
}

pub(crate) fn start_watcher(command: &str, folder: &Path) -> io::Result<()> {
    detach(&[command.as_ref(), folder.as_ref()], Inherits::Nothing)
}

/// Every process can see a folder's owner here, so a watcher leaves no sign.
pub(crate) fn is_watched(_folder: &Path) -> bool {
    false
}

//! Where a program's files may lie, how they are made, and how their folder shows that it is watched.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::watcher;

const RIGHTS_OF_GROUP_AND_OTHERS: u32 = 0o077;

/// The folders in which a root may be made, the best first.
pub(crate) fn parents() -> Vec<PathBuf> {
    let named = |variable| std::env::var_os(variable).map(PathBuf::from);
    let mut candidates = Vec::new();
    if cfg!(target_os = "linux") {
        candidates.extend(named("XDG_RUNTIME_DIR"));
        candidates.push("/dev/shm".into());
    }
    // Where TMPDIR is unset on macOS, this is still the user's own temporary folder.
    candidates.push(std::env::temp_dir());
    candidates.push("/tmp".into());
    candidates.retain(|dir| dir.is_absolute());
    candidates.dedup();
    candidates
}

pub(crate) fn root_name() -> String {
    format!("capy-files-{}", rustix::process::geteuid().as_raw())
}

/// Whether this is a folder, and no link to one, that only this user can enter.
pub(crate) fn is_private_folder(path: &Path) -> bool {
    path.symlink_metadata()
        .is_ok_and(|about| is_private(&about))
}

pub(super) fn is_private(about: &std::fs::Metadata) -> bool {
    let is_own = about.uid() == rustix::process::geteuid().as_raw();
    about.is_dir() && is_own && about.mode() & RIGHTS_OF_GROUP_AND_OTHERS == 0
}

#[cfg(target_os = "linux")]
pub(crate) fn is_in_memory(dir: &Path) -> bool {
    const TMPFS: u32 = 0x0102_1994;
    const RAMFS: u32 = 0x8584_58f6;
    // The field's type differs between processors, and the numbers have 32 bits on all of them.
    rustix::fs::statfs(dir).is_ok_and(|about| matches!(about.f_type as u32, TMPFS | RAMFS))
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn is_in_memory(_dir: &Path) -> bool {
    false
}

pub(crate) fn create_file(path: &Path) -> io::Result<File> {
    capy_files::open_private(path, File::options().write(true).create_new(true))
}

/// The watcher keeps a lock on the folder, which other containers can see where they cannot see its owner.
pub(crate) fn start_watcher(command: &str, folder: &Path) -> io::Result<()> {
    let lock = File::open(folder)?;
    // On a file system that has no locks, the owner's id has to do.
    let _ = lock.lock();
    watcher::start(&[command.as_ref(), folder.as_ref()], &lock)
}

pub(crate) fn is_watched(folder: &Path) -> bool {
    File::open(folder).is_ok_and(|lock| matches!(lock.try_lock(), Err(TryLockError::WouldBlock)))
}

//! What Unix does in its own way: rights, locks, clocks and memory here, and processes and terminals below.

pub(crate) mod channel;
mod descendants;
mod detached;
mod environ;
pub(crate) mod lifetime;
mod orphans;
mod preflight;
pub(crate) mod private_places;
pub(crate) mod process;
mod signals;
pub(crate) mod stand_in;
pub(crate) mod supervisor;
pub(crate) mod terminal;
mod watcher;
mod writers;

use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, setrlimit};

pub(crate) use std::os::unix::fs::symlink;
pub(crate) use writers::is_being_written;

/// One word for a POSIX shell, in a command that the user is to paste.
pub(crate) fn quoted(word: &str) -> String {
    let is_plain = word
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "@.+_-/".contains(c));
    if is_plain {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', "'\\''"))
    }
}

/// A command that leaves these paths to their owner.
pub(crate) fn command_to_close(paths: &[PathBuf]) -> String {
    let words = paths.iter().map(|path| quoted(&path.to_string_lossy()));
    format!("chmod go-rwx {}", Vec::from_iter(words).join(" "))
}

pub(crate) fn is_executable(path: &Path) -> bool {
    const OWNER_MAY_EXECUTE: u32 = 0o100;
    path.metadata()
        .is_ok_and(|metadata| metadata.mode() & OWNER_MAY_EXECUTE != 0)
}

pub(crate) fn make_executable(path: &Path) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(0o755))
}

pub(crate) fn is_hard_linked(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.nlink() > 1)
}

/// What tells a folder from a later one at its path. It is the time of creation, since the later one
/// may well get the same inode.
pub(crate) fn folder_identity(dir: &Path) -> Option<impl std::fmt::Debug> {
    dir.metadata().and_then(|about| about.created()).ok()
}

/// A lock on the folder itself, which leaves no file behind.
pub(crate) struct FolderLock {
    _folder: File,
}

impl FolderLock {
    /// On a file system that has no locks, it succeeds without one. Capy has to work there, and
    /// the server still refuses a push whose parent is not the head.
    pub(crate) fn acquire(dir: &Path, before_waiting: impl FnOnce()) -> io::Result<Self> {
        let folder = File::open(dir)?;
        let outcome = match folder.try_lock() {
            Ok(()) => Ok(()),
            Err(TryLockError::WouldBlock) => {
                before_waiting();
                folder.lock()
            }
            Err(TryLockError::Error(error)) => Err(error),
        };
        match outcome {
            Err(error) if !means_no_locks(&error) => Err(error),
            _ => Ok(Self { _folder: folder }),
        }
    }
}

/// Whether a failure to lock says that the file system has no locks for folders.
fn means_no_locks(error: &io::Error) -> bool {
    // A network file system may answer EBADF, because it locks only what is open for writing,
    // which a folder never is.
    let codes = [
        libc::ENOLCK,
        libc::ENOSYS,
        libc::ENOTSUP,
        libc::EOPNOTSUPP,
        libc::EBADF,
    ];
    let has_such_code = error
        .raw_os_error()
        .is_some_and(|code| codes.contains(&code));
    has_such_code || error.kind() == io::ErrorKind::Unsupported
}

/// The time since the boot. It counts sleep, and cannot be set.
#[cfg(not(target_os = "macos"))]
pub(crate) fn uptime() -> Duration {
    use rustix::time::{ClockId, clock_gettime};
    #[cfg(target_os = "linux")]
    let clock = ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    let clock = ClockId::Monotonic;
    clock_gettime(clock).try_into().unwrap_or(Duration::MAX)
}

/// The time since the boot, with sleep. It takes the raw clock, since macOS reckons its plain
/// monotonic one from the wall clock.
#[cfg(target_os = "macos")]
#[allow(unsafe_code)]
pub(crate) fn uptime() -> Duration {
    let mut now = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call only fills in `now`.
    match unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_RAW, &raw mut now) } {
        0 => Duration::new(now.tv_sec.cast_unsigned(), now.tv_nsec as u32),
        _ => Duration::MAX,
    }
}

/// Keeps memory out of the swap and out of core dumps for as long as this process lives.
#[allow(unsafe_code)]
pub(crate) fn keep_off_disk(memory: &mut [u8]) -> io::Result<()> {
    let no_core = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    setrlimit(Resource::Core, no_core)?;
    // The limit is not enough on Linux, where a core that is piped to a program such as systemd ignores it.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    // SAFETY: the range is this process's own, and locking it changes no byte.
    Ok(unsafe { rustix::mm::mlock(memory.as_mut_ptr().cast(), memory.len()) }?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_system_without_locks_is_passed_over() {
        for code in [libc::ENOLCK, libc::ENOSYS, libc::EOPNOTSUPP] {
            assert!(means_no_locks(&io::Error::from_raw_os_error(code)));
        }
        for code in [libc::EIO, libc::EACCES, libc::EINTR, libc::ENOMEM] {
            assert!(!means_no_locks(&io::Error::from_raw_os_error(code)));
        }
    }

    #[test]
    fn folder_that_cannot_be_opened_is_not_locked() {
        let parent = tempfile::tempdir().unwrap();
        let outcome = FolderLock::acquire(&parent.path().join("missing"), || ());
        assert!(outcome.is_err_and(|error| error.kind() == io::ErrorKind::NotFound));
    }
}

//! What Windows does in its own way: rights, locks, clocks and memory here, and processes and consoles below.

#![allow(
    unsafe_code,
    reason = "the standard library has no jobs, named pipes or console events"
)]

pub(crate) mod channel;
mod detached;
mod job;
mod keys;
pub(crate) mod lifetime;
pub(crate) mod private_places;
pub(crate) mod process;
pub(crate) mod stand_in;
pub(crate) mod supervisor;
pub(crate) mod terminal;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsRawHandle, HandleOrNull, OwnedHandle};
use std::path::{Path, PathBuf};
use std::time::Duration;

use capy_files::Descriptor;
use sha2::{Digest, Sha256};
use windows_sys::Win32::Foundation::{HANDLE, WAIT_ABANDONED, WAIT_OBJECT_0, WAIT_TIMEOUT};
use windows_sys::Win32::Storage::FileSystem::DELETE;
use windows_sys::Win32::System::Memory::VirtualLock;
use windows_sys::Win32::System::SystemInformation::GetTickCount64;
use windows_sys::Win32::System::Threading::{
    CreateMutexW, INFINITE, ReleaseMutex, WaitForSingleObject,
};

/// The outcome of a system call that has just returned, and that gives zero for a failure.
fn checked(outcome: windows_sys::core::BOOL) -> io::Result<()> {
    if outcome == 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// # Safety
/// A function has just returned `handle`, and it is the caller's to close, or null for a failure.
unsafe fn owned(handle: HANDLE) -> io::Result<OwnedHandle> {
    // SAFETY: as the caller promises.
    OwnedHandle::try_from(unsafe { HandleOrNull::from_raw_handle(handle) })
        .map_err(|_| io::Error::last_os_error())
}

/// The text as the system takes it: in UTF-16, with a zero at its end.
fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// Fails at once if a rename over the file would fail, since that comes only after a sync has pushed.
pub(super) fn check_replaceable(file: &Path) -> io::Result<()> {
    match file.metadata() {
        Ok(about) if about.permissions().readonly() => Err(io::ErrorKind::PermissionDenied.into()),
        Ok(_) => capy_files::patiently(|| File::options().access_mode(DELETE).open(file)).map(drop),
        Err(_) => Ok(()),
    }
}

/// A command that leaves these paths to their owner, for PowerShell.
pub(crate) fn command_to_close(paths: &[PathBuf]) -> String {
    let user = std::env::var("USERNAME").unwrap_or_default();
    let close = |path: &PathBuf| {
        let inherited = if path.is_dir() { "(OI)(CI)" } else { "" };
        let path = quoted(&path.to_string_lossy());
        let grant = quoted(&format!("{user}:{inherited}F"));
        format!("icacls {path} /reset; icacls {path} /inheritance:r /grant:r {grant}")
    };
    Vec::from_iter(paths.iter().map(close)).join("; ")
}

/// One word for PowerShell, in a command that the user is to paste. Curly quotes are quotes there too.
pub(crate) fn quoted(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || r"@.+_-/\:".contains(c);
    if word.chars().all(is_plain) && !word.starts_with(['@', '-']) {
        return word.to_owned();
    }
    let is_quote = |c: char| "'\u{2018}\u{2019}\u{201a}\u{201b}".contains(c);
    let mut doubled = String::new();
    for c in word.chars() {
        doubled.push(c);
        if is_quote(c) {
            doubled.push(c);
        }
    }
    format!("'{doubled}'")
}

/// Whether some process has the file open for writing, which makes an open that forbids that fail.
pub(crate) fn is_being_written(file: &Path) -> bool {
    use std::os::windows::fs::OpenOptionsExt;

    use windows_sys::Win32::Foundation::ERROR_SHARING_VIOLATION;
    use windows_sys::Win32::Storage::FileSystem::{FILE_SHARE_DELETE, FILE_SHARE_READ};

    let opened = std::fs::File::options()
        .read(true)
        .share_mode(FILE_SHARE_READ | FILE_SHARE_DELETE)
        .open(file);
    opened.is_err_and(|error| error.raw_os_error() == Some(ERROR_SHARING_VIOLATION.cast_signed()))
}

pub(crate) fn is_executable(path: &Path) -> bool {
    path.exists()
}

pub(crate) fn make_executable(_: &Path) -> io::Result<()> {
    Ok(())
}

pub(crate) fn is_hard_linked(path: &Path) -> bool {
    let about = File::open(path).and_then(winapi_util::file::information);
    about.is_ok_and(|about| about.number_of_links() > 1)
}

/// What tells a folder from a later one at its path. It is the index, since the later one may well be
/// given the same time of creation.
pub(crate) fn folder_identity(dir: &Path) -> Option<impl std::fmt::Debug> {
    let about = winapi_util::Handle::from_path_any(dir).and_then(winapi_util::file::information);
    about.map(|about| about.file_index()).ok()
}

/// A folder cannot be locked here, so a mutex with its name is.
pub(crate) struct FolderLock {
    mutex: OwnedHandle,
    /// Only the thread that took a mutex can release it.
    _not_send: PhantomData<*const ()>,
}

impl FolderLock {
    pub(crate) fn acquire(dir: &Path, before_waiting: impl FnOnce()) -> io::Result<Self> {
        let path = Sha256::digest(capy_files::resolved(dir)?.as_os_str().as_encoded_bytes());
        let name = wide(format!(r"Global\capy-{}", hex::encode(path)));
        let rights = Descriptor::for_object()?;
        // SAFETY: the name ends in a zero, and the pointers outlive the call.
        let mutex = unsafe { owned(CreateMutexW(&rights.attributes(), 0, name.as_ptr()))? };
        // SAFETY: the handle is open.
        let wait = |time| unsafe { WaitForSingleObject(mutex.as_raw_handle(), time) };
        let mut outcome = wait(0);
        if outcome == WAIT_TIMEOUT {
            before_waiting();
            outcome = wait(INFINITE);
        }
        match outcome {
            WAIT_OBJECT_0 | WAIT_ABANDONED => Ok(Self {
                mutex,
                _not_send: PhantomData,
            }),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        // SAFETY: the handle is open.
        unsafe { ReleaseMutex(self.mutex.as_raw_handle()) };
    }
}

pub(crate) fn symlink(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// The time since the boot. It counts sleep, and cannot be set.
pub(crate) fn uptime() -> Duration {
    // SAFETY: it takes nothing.
    Duration::from_millis(unsafe { GetTickCount64() })
}

/// Keeps memory out of the page file for as long as this process lives.
pub(crate) fn keep_off_disk(memory: &mut [u8]) -> io::Result<()> {
    // SAFETY: the range is this process's own, and locking it changes no byte.
    checked(unsafe { VirtualLock(memory.as_ptr().cast(), memory.len()) })
}

#[test]
fn word_stays_one_word_in_powershell() {
    let words = [r"C:\a\b", "a@example.com", "@a", "o'b $x", "a\u{2019}b"].map(quoted);
    assert_eq!(
        words,
        [
            r"C:\a\b",
            "a@example.com",
            "'@a'",
            "'o''b $x'",
            "'a\u{2019}\u{2019}b'"
        ]
    );
}

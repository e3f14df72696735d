//! Finds a program and waits for it, since no process can become another here.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::windows::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock, PoisonError};

use windows_sys::Win32::Foundation::STATUS_CONTROL_C_EXIT;
use windows_sys::Win32::System::Console::{CTRL_BREAK_EVENT, CTRL_C_EVENT, SetConsoleCtrlHandler};

pub(crate) use super::detached::detach;
use super::job;
use crate::sys::Changes;

/// Those of `PATHEXT` that start without a shell, in its usual order.
const EXTENSIONS: [&str; 4] = [".com", ".exe", ".bat", ".cmd"];

/// A handler of console events returns this to let the system end the process.
const NOT_HANDLED: windows_sys::core::BOOL = 0;
const HANDLED: windows_sys::core::BOOL = 1;

static STANDS_FOR_CHILD: AtomicBool = AtomicBool::new(false);
static WAS_INTERRUPTED: AtomicBool = AtomicBool::new(false);
static CLEAN_UPS: Mutex<Vec<fn()>> = Mutex::new(Vec::new());

/// Finds `npm.cmd` for `npm` as a shell would, where Rust would look only for `npm.exe`. The current
/// folder is not searched. Rust quotes a batch file's arguments, and refuses those that cannot be.
pub(crate) fn command(program: &OsStr, path: Option<OsString>) -> Command {
    match find_program(program, path) {
        Some(file) => Command::new(file),
        None => Command::new(program),
    }
}

fn find_program(program: &OsStr, path: Option<OsString>) -> Option<OsString> {
    let lowercase = program.to_string_lossy().to_ascii_lowercase();
    let has_extension = EXTENSIONS.iter().any(|end| lowercase.ends_with(*end));
    let ends: &[&str] = if has_extension { &[""] } else { &EXTENSIONS };
    let is_bare_name = Path::new(program).file_name() == Some(program);
    let places: Vec<PathBuf> = if is_bare_name {
        let path = path.unwrap_or_default();
        std::env::split_paths(&path)
            .filter(|dir| !dir.as_os_str().is_empty())
            .map(|dir| dir.join(program))
            .collect()
    } else {
        vec![PathBuf::from(program)]
    };
    for place in &places {
        for end in ends {
            let mut file = place.as_os_str().to_owned();
            file.push(end);
            if Path::new(&file).is_file() {
                return Some(file);
            }
        }
    }
    None
}

/// The console tells every process that is attached to it, each on a new thread.
extern "system" fn on_console_event(event: u32) -> windows_sys::core::BOOL {
    if !STANDS_FOR_CHILD.load(SeqCst) {
        let clean_ups = CLEAN_UPS.lock().unwrap_or_else(PoisonError::into_inner);
        for clean_up in clean_ups.iter() {
            clean_up();
        }
        return NOT_HANDLED;
    }
    WAS_INTERRUPTED.store(true, SeqCst);
    // When the window closes, returning would end this process and so the child, which has some seconds yet.
    if !matches!(event, CTRL_C_EVENT | CTRL_BREAK_EVENT) {
        loop {
            std::thread::park();
        }
    }
    HANDLED
}

fn watch_console() -> io::Result<()> {
    static IS_WATCHED: OnceLock<bool> = OnceLock::new();
    // SAFETY: the handler lives for ever. Unlike ignoring Ctrl-C, having one is not inherited.
    let install = || unsafe { SetConsoleCtrlHandler(Some(on_console_event), 1) != 0 };
    if *IS_WATCHED.get_or_init(install) {
        Ok(())
    } else {
        Err(io::Error::other("the console's events cannot be watched"))
    }
}

/// From now on Ctrl-C is for the child to answer, and the child dies if this process is killed.
pub(super) fn stand_for_child() -> io::Result<()> {
    watch_console()?;
    job::enter()?;
    STANDS_FOR_CHILD.store(true, SeqCst);
    Ok(())
}

/// The status to end with, if Ctrl-C has come since the last call.
pub(super) fn take_interruption() -> Option<ExitStatus> {
    WAS_INTERRUPTED.swap(false, SeqCst).then(interrupted)
}

fn interrupted() -> ExitStatus {
    ExitStatus::from_raw(STATUS_CONTROL_C_EXIT.cast_unsigned())
}

/// Ctrl-C ends every process here that does not catch it, so there is nothing to arrange.
pub(crate) fn heed_signals() {}

/// Gives the error that starting `command` is bound to give. The system sets no limit on the
/// environment, and looks for a bare name in more places than `PATH`.
pub(crate) fn check_start(command: &Command) -> io::Result<()> {
    let program = command.get_program();
    let is_bare_name = Path::new(program).file_name() == Some(program);
    if is_bare_name || find_program(program, None).is_some() {
        return Ok(());
    }
    Err(io::ErrorKind::NotFound.into())
}

/// Runs Cargo to its end. A Ctrl-C that came too late for it must still keep `run` from starting the program.
pub(crate) fn for_cargo(command: Command) -> io::Result<ExitStatus> {
    let status = in_place_of_child(command)?;
    match take_interruption() {
        Some(interrupted) if status.success() => Ok(interrupted),
        _ => Ok(status),
    }
}

/// Runs a program that the caller takes this process for. Once it has ended, Ctrl-C is this process's own again.
fn in_place_of_child(mut command: Command) -> io::Result<ExitStatus> {
    stand_for_child()?;
    let child = command.spawn();
    // The command holds the child's ends of any pipes, which would never close while it lives.
    drop(command);
    let status = child.and_then(|mut child| child.wait());
    stand_for_nobody();
    status
}

pub(super) fn stand_for_nobody() {
    STANDS_FOR_CHILD.store(false, SeqCst);
}

/// Returns only if the program could not be started.
pub(crate) fn replace_with(command: &mut Command, changes: &Changes<'_>) -> io::Error {
    changes.apply(command);
    match stand_for_child().and_then(|()| command.status()) {
        Ok(status) => end_like(status),
        Err(error) => error,
    }
}

/// Ends this process as a child ended, with all 32 bits of its code.
pub(crate) fn end_like(status: ExitStatus) -> ! {
    job::release();
    std::process::exit(status.code().unwrap_or(1))
}

/// Has `clean_up` run before Ctrl-Break or a closed window ends this process.
pub(crate) fn before_termination(clean_up: fn()) -> io::Result<()> {
    CLEAN_UPS
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .push(clean_up);
    watch_console()
}

/// Ends this process as Ctrl-C would, where a raw terminal has sent it as a key.
pub(crate) fn end_as_interrupted() -> ! {
    end_like(interrupted())
}

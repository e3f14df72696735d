//! Becomes a program, or waits for one and passes signals on to it.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};

use libc::SIGINT;

pub(crate) use super::detached::detach;
pub(crate) use super::preflight::check_start;
pub(crate) use super::signals::before_termination;
use super::supervisor::Supervisor;
use super::{environ, orphans, signals};
use crate::sys::Changes;

/// The system searches the program's `PATH` by itself.
pub(crate) fn command(program: &OsStr, _path: Option<OsString>) -> Command {
    Command::new(program)
}

/// Lets `docker stop` and Ctrl-C end this process if it is a container's first. The kernel would
/// drop their signals.
pub(crate) fn heed_signals() {
    if orphans::is_init() {
        signals::end_by_fatal_signals();
    }
}

/// Runs Cargo to its end. A signal that came too late for it must still keep `run` from starting the program.
pub(crate) fn for_cargo(mut command: Command) -> io::Result<ExitStatus> {
    let mut supervisor = Supervisor::of_program_alone()?;
    let mut cargo = supervisor.start(&mut command)?;
    let status = supervisor.wait(&mut cargo)?;
    match supervisor.request_to_end() {
        Some(signal) if status.success() => Ok(ExitStatus::from_raw(signal)),
        _ => Ok(status),
    }
}

/// Returns only if the program could not be started.
pub(crate) fn replace_with(command: &mut Command, changes: &Changes<'_>) -> io::Error {
    if command.get_envs().len() == 0 {
        return environ::replace_with(command, changes);
    }
    changes.apply(command);
    command.exec()
}

/// Ends this process as a child ended.
pub(crate) fn end_like(status: ExitStatus) -> ! {
    if let Some(signal) = status.signal() {
        signals::die_of(signal);
    }
    std::process::exit(status.code().unwrap_or(1))
}

/// Ends this process as Ctrl-C would, where a raw terminal has sent it as a key.
pub(crate) fn end_as_interrupted() -> ! {
    end_like(ExitStatus::from_raw(SIGINT))
}

//! Waits for a program, since no process can become another here.

use std::io;
use std::process::{Command, ExitStatus};

/// The console sends Ctrl-C to the child too.
pub(crate) fn for_cargo(mut command: Command) -> io::Result<ExitStatus> {
    command.status()
}

pub(crate) use for_cargo as in_place_of_child;

pub(crate) fn replace_with(command: &mut Command) -> io::Error {
    match command.status() {
        Ok(status) => end_like(status),
        Err(error) => error,
    }
}

pub(crate) fn end_like(status: ExitStatus) -> ! {
    std::process::exit(status.code().unwrap_or(1))
}

pub(crate) fn before_termination(_clean_up: fn()) -> io::Result<()> {
    Ok(())
}

pub(crate) fn detach(command: &mut Command) -> io::Result<()> {
    command.spawn().map(drop)
}

pub(crate) fn end_as_interrupted() -> ! {
    std::process::exit(130)
}

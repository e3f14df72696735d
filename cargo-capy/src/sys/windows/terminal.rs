//! Terminals and pipes.

use std::fs::File;
use std::io;
use std::os::windows::io::AsHandle;

pub(crate) fn duplicate(stream: impl AsHandle) -> io::Result<File> {
    stream.as_handle().try_clone_to_owned().map(File::from)
}

/// A pipe cannot be watched here, so the few bytes wait for the next write.
pub(crate) fn pauses(_: &File) -> bool {
    false
}

/// The person's terminal, also while stdin is a pipe.
pub(crate) const INPUT: &str = "CONIN$";
pub(crate) const OUTPUT: &str = "CONOUT$";

/// Drops what has been typed or pasted and not yet read.
pub(crate) fn discard_input() {
    use ratatui::crossterm::event;
    while event::poll(std::time::Duration::ZERO).unwrap_or(false) && event::read().is_ok() {}
}

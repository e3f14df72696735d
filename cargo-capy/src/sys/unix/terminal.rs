//! Terminals and pipes.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::{pty, termios};

pub(crate) fn duplicate(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

pub(crate) fn terminal_like(real: &File) -> io::Result<(File, File)> {
    let ours = duplicate(pty::openpt(pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY)?)?;
    pty::grantpt(&ours).and_then(|()| pty::unlockpt(&ours))?;
    let theirs = rustix::fs::open(
        pty::ptsname(&ours, Vec::new())?,
        OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    // The real terminal turns LF into CRLF. Doing it here too would hide a value of several lines.
    let mut settings = termios::tcgetattr(&theirs)?;
    settings.output_modes.remove(termios::OutputModes::OPOST);
    termios::tcsetattr(&theirs, termios::OptionalActions::Now, &settings)?;
    termios::tcsetwinsize(&theirs, termios::tcgetwinsize(real)?)?;
    Ok((ours, theirs.into()))
}

/// Whether half a second passes with nothing to read.
pub(crate) fn pauses(from: &File) -> bool {
    poll(
        &mut [PollFd::new(from, PollFlags::IN)],
        Some(&Timespec { tv_sec: 0, tv_nsec: 500_000_000 }),
    ) == Ok(0)
}

/// The person's terminal, also while stdin is a pipe.
pub(crate) const INPUT: &str = "/dev/tty";

//! Terminals and pipes.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios;

pub(crate) fn duplicate(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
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
pub(crate) const OUTPUT: &str = INPUT;

/// Drops what has been typed or pasted and not yet read.
pub(crate) fn discard_input() {
    let flush = |terminal: &dyn AsFd| termios::tcflush(terminal, termios::QueueSelector::IFlush);
    let _ = flush(&io::stdin()).map_err(|_| File::open(INPUT).map(|terminal| flush(&terminal)));
}

//! Nothing stands in for the console here, so a program's output goes to a pipe.

use std::fs::File;
use std::io;

pub(crate) struct StandIn;

impl StandIn {
    pub(crate) fn new(_: &File) -> io::Result<(Self, File, File)> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn copy_modes(&self) {}

    pub(crate) fn keep_up(&self) {}
}

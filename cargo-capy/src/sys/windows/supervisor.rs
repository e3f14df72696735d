//! Stands for one program after another. No signal asks a program to stop here, so it is killed.

use std::io;
use std::process::{Child, ExitStatus};
use std::time::Duration;

pub(crate) struct Supervisor;

impl Supervisor {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self)
    }

    pub(crate) fn look(&mut self, child: &mut Child) -> io::Result<Option<ExitStatus>> {
        child.try_wait()
    }

    pub(crate) fn stop(
        &mut self,
        child: &mut Child,
        _grace: Duration,
    ) -> io::Result<Option<ExitStatus>> {
        child.kill().and_then(|()| child.wait()).map(|_| None)
    }
}

//! Stands for one program after another: passes signals on to it, and stops it with all that it started.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::process::{PASSED_ON, Signals, heeded};

const LOOK_EVERY: Duration = Duration::from_millis(10);

pub(crate) struct Supervisor {
    signals: Signals,
    /// The signal by which somebody has asked for the end.
    ending: Option<i32>,
}

/// A process, which its start tells from a later one with the same id.
#[derive(Clone, Copy)]
struct Process {
    id: i32,
    parent: i32,
    started: u64,
}

impl Process {
    /// Only Linux has this file. Elsewhere a program has to stop its own children.
    fn read(id: i32) -> Option<Self> {
        let stat = std::fs::read(format!("/proc/{id}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let fields = Vec::from_iter(stat.rsplit_once(") ")?.1.split(' '));
        let (parent, started) = (fields.get(1)?.parse().ok()?, fields.get(19)?.parse().ok()?);
        (fields[0] != "Z").then_some(Self { id, parent, started })
    }

    fn below(child: &Child) -> Vec<Self> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let all = Vec::from_iter(
            entries.filter_map(|entry| Self::read(entry.file_name().to_str()?.parse().ok()?)),
        );
        let (mut found, mut parents) = (Vec::new(), vec![child.id().cast_signed()]);
        while let Some(parent) = parents.pop() {
            for process in all.iter().filter(|each| each.parent == parent) {
                parents.push(process.id);
                found.push(*process);
            }
        }
        found
    }

    fn is_running(&self) -> bool {
        Self::read(self.id).is_some_and(|now| now.started == self.started)
    }

    fn send(&self, signal: Signal) {
        let _ =
            Pid::from_raw(self.id).filter(|_| self.is_running()).map(|id| kill_process(id, signal));
    }
}

impl Supervisor {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { signals: Signals::new(heeded(&PASSED_ON))?, ending: None })
    }

    /// Passes on the signals that have come, and gives the program's status if it has ended.
    pub(crate) fn look(&mut self, child: &mut Child) -> io::Result<Option<ExitStatus>> {
        let status = child.try_wait()?;
        for origin in self.signals.pending() {
            let Some(signal) = PASSED_ON.into_iter().find(|each| each.as_raw() == origin.signal)
            else {
                continue;
            };
            if [Signal::INT, Signal::TERM, Signal::QUIT].contains(&signal) {
                self.ending = Some(origin.signal);
            }
            // One with no sender is the terminal's, which has reached the program too.
            if origin.process.is_some() && status.is_none() {
                let _ = kill_process(Pid::from_child(child), signal);
            }
        }
        Ok(status)
    }

    /// SIGTERM, and SIGKILL for whatever is left after `grace`. Gives a status to end with, if
    /// somebody asked for that meanwhile.
    pub(crate) fn stop(
        &mut self,
        child: &mut Child,
        grace: Duration,
    ) -> io::Result<Option<ExitStatus>> {
        // A program that reads the terminal may have taken an earlier Ctrl-C for something else.
        self.ending = self.ending.filter(|signal| *signal == Signal::TERM.as_raw());
        let mut below = Vec::new();
        for signal in [Signal::TERM, Signal::KILL] {
            if self.look(child)?.is_none() {
                below.extend(Process::below(child));
                let _ = kill_process(Pid::from_child(child), signal);
            }
            below.iter().for_each(|process| process.send(signal));
            let deadline = Instant::now() + grace;
            while (self.look(child)?.is_none() || below.iter().any(Process::is_running))
                && Instant::now() < deadline
            {
                std::thread::sleep(LOOK_EVERY);
            }
        }
        child.wait()?;
        Ok(self.ending.map(ExitStatus::from_raw))
    }
}

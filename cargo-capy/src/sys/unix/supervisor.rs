//! Stands for one program after another: passes signals on to it, and stops it with all that it started.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use libc::{SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
use signal_hook::low_level::siginfo::Origin;

use super::descendants::{Family, Process};
use super::orphans;
use super::signals::{self, Caught};
use super::terminal::Settings;

const LOOK_EVERY: Duration = Duration::from_millis(10);
/// How long a killed process may take to end. One that waits for a dead disk never does.
const KILLED_WITHIN: Duration = Duration::from_secs(10);
/// A program that ends this soon after a Ctrl-C or the like is taken to have obeyed it.
const OBEYED_WITHIN: Duration = Duration::from_secs(10);
/// The grace of what a container's program leaves behind. The container is expected to end with its program.
const GRACE_AT_CONTAINERS_END: Duration = Duration::from_secs(1);

/// Only the main thread may use it, since the system hands orphans to that one.
pub(crate) struct Supervisor {
    caught: Caught,
    ending: Option<Ending>,
    /// Without it, only the program itself is ever stopped.
    family: Option<Family>,
    terminal: Option<Settings>,
}

/// Somebody's request for the end.
#[derive(Clone, Copy)]
struct Ending {
    signal: i32,
    came: Instant,
}

impl Supervisor {
    pub(crate) fn new() -> io::Result<Self> {
        let mut supervisor = Self::of_program_alone()?;
        orphans::adopt(true);
        supervisor.family = Some(Family::from_now_on());
        supervisor.terminal = Settings::of_foreground();
        Ok(supervisor)
    }

    /// A supervisor that leaves the program's own children to the program.
    pub(super) fn of_program_alone() -> io::Result<Self> {
        Ok(Self {
            caught: Caught::new()?,
            ending: None,
            family: None,
            terminal: None,
        })
    }

    pub(crate) fn start(&mut self, command: &mut Command) -> io::Result<Child> {
        orphans::end_with_this_process(command);
        command.spawn()
    }

    /// Passes on the signals that have come, and gives the program's status if it has ended.
    pub(crate) fn look(&mut self, child: &mut Child) -> io::Result<Option<ExitStatus>> {
        let status = child.try_wait()?;
        orphans::reap_all_but(child);
        for origin in self.caught.pending() {
            self.take(&origin, child)?;
        }
        Ok(status)
    }

    /// Passes signals on until the program has ended.
    pub(crate) fn wait(&mut self, child: &mut Child) -> io::Result<ExitStatus> {
        loop {
            if let Some(status) = child.try_wait()? {
                self.look(child)?;
                return Ok(status);
            }
            orphans::reap_all_but(child);
            // The end of a child is among the signals, so this wakes for it.
            for origin in self.caught.wait() {
                self.take(&origin, child)?;
            }
        }
    }

    fn take(&mut self, origin: &Origin, child: &mut Child) -> io::Result<()> {
        let asks_for_end = [SIGHUP, SIGINT, SIGQUIT, SIGTERM].contains(&origin.signal);
        if asks_for_end && self.request_to_end() != Some(SIGTERM) {
            self.ending = Some(Ending {
                signal: origin.signal,
                came: Instant::now(),
            });
        }
        // Once the child is reaped, its id may be another process's, so nothing is sent then.
        if signals::is_for_program(origin, child) && child.try_wait()?.is_none() {
            signals::send(child, origin.signal);
        }
        Ok(())
    }

    /// The signal by which somebody has asked for the end.
    pub(super) fn request_to_end(&self) -> Option<i32> {
        self.ending.map(|ending| ending.signal)
    }

    /// Stops the program and all that it started. Gives a status to end with, if somebody asked for
    /// that meanwhile.
    pub(crate) fn stop(
        &mut self,
        child: &mut Child,
        grace: Duration,
    ) -> io::Result<Option<ExitStatus>> {
        // Of the earlier signals only SIGTERM still counts, since a program that reads the terminal
        // may have taken a Ctrl-C for something else.
        self.ending.take_if(|ending| ending.signal != SIGTERM);
        self.end_all(child, grace)?;
        child.wait()?;
        if let Some(terminal) = &self.terminal {
            terminal.restore();
        }
        // To a service, SIGHUP means that it should read its settings again, as the next start will.
        self.ending.take_if(|ending| ending.signal == SIGHUP);
        Ok(self.request_to_end().map(ExitStatus::from_raw))
    }

    /// Whether what the ended program has left running is meant to end with it: somebody asked for
    /// the end, or this is a container's first process.
    pub(crate) fn is_end_of_all(&self) -> bool {
        let was_obeyed =
            |ending: Ending| ending.signal == SIGTERM || ending.came.elapsed() < OBEYED_WITHIN;
        orphans::is_init() || self.ending.is_some_and(was_obeyed)
    }

    /// Stops what a program that has ended has left running.
    pub(crate) fn stop_leftovers(&mut self, child: &mut Child, grace: Duration) -> io::Result<()> {
        if orphans::is_init() {
            return self.end_all(child, grace.min(GRACE_AT_CONTAINERS_END));
        }
        self.end_all(child, grace)
    }

    /// Lets signals end this process again, once no program is left to pass them on to.
    pub(crate) fn retire(self) {
        orphans::adopt(false);
    }

    /// Sends SIGTERM, and SIGKILL to whatever is left after `grace`.
    fn end_all(&mut self, child: &mut Child, grace: Duration) -> io::Result<()> {
        // A suspended process acts on SIGTERM only once it is continued.
        let has_ended = self.send_until_end(child, &[SIGTERM, SIGCONT], grace)?;
        if !has_ended {
            self.send_until_end(child, &[SIGKILL], KILLED_WITHIN)?;
        }
        Ok(())
    }

    /// Gives whether the whole family has ended in time. A process that is started meanwhile gets
    /// the signals once the earlier ones have ended, since it may be doing their cleaning up.
    fn send_until_end(
        &mut self,
        child: &mut Child,
        sent: &[i32],
        within: Duration,
    ) -> io::Result<bool> {
        let start = Instant::now();
        loop {
            let is_child_running = self.look(child)?.is_none();
            let members = self.family.as_ref().map(Family::members);
            let mut told = members.unwrap_or_default();
            if !is_child_running && told.is_empty() {
                // The last of them may have ended only just now, and so still be a zombie.
                orphans::reap_all_but(child);
                return Ok(true);
            }
            told.retain(|process| !(is_child_running && process.is(child)));
            for &signal in sent {
                if is_child_running {
                    signals::send(child, signal);
                }
                for process in &told {
                    process.send(signal);
                }
            }
            loop {
                if start.elapsed() >= within {
                    return Ok(false);
                }
                // A watcher that was still loading could not be told from the program's own processes.
                let is_awaited = |process: &Process| process.is_running() && !process.is_spared();
                if self.look(child)?.is_some() && !told.iter().any(is_awaited) {
                    break;
                }
                std::thread::sleep(LOOK_EVERY);
            }
        }
    }
}

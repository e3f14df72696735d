//! Tells when a process that is no child of this one has ended.

use std::io;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use super::descendants;

/// How often to look, where the system cannot report the end.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Stands for the time of start where the system does not show it.
const UNKNOWN: u64 = 0;

/// The process that started this one.
#[derive(Clone, Copy)]
pub(crate) struct Parent(u32);

impl Parent {
    pub(crate) fn of_this_process() -> Self {
        Self(std::os::unix::process::parent_id())
    }

    /// Fails if it has ended, or is outside this process's container.
    pub(crate) fn id(self) -> io::Result<u32> {
        if self.0 == 0 || self.0 != std::os::unix::process::parent_id() {
            return Err(io::Error::other("the program that asked for it is gone"));
        }
        Ok(self.0)
    }
}

/// One process. Its time of start tells it from a later one with the same id, and outlasts an `exec`.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct Lifetime {
    pub(crate) id: u32,
    pub(crate) started: u64,
}

impl Lifetime {
    pub(crate) fn of(id: u32) -> io::Result<Self> {
        let started = descendants::start_time(id.cast_signed()).unwrap_or(UNKNOWN);
        Ok(Self { id, started })
    }

    fn pid(self) -> Option<Pid> {
        Pid::from_raw(self.id.try_into().ok()?)
    }

    /// Whether another process has the id by now.
    fn is_replaced(self) -> bool {
        let now = descendants::start_time(self.id.cast_signed());
        self.started != UNKNOWN && now.is_some_and(|started| started != self.started)
    }

    /// Without a time of start, a process that has the id may be any other, such as this system's first.
    pub(crate) fn is_known_to_run(self) -> bool {
        self.started != UNKNOWN && !self.has_ended()
    }

    fn has_ended(self) -> bool {
        let Some(pid) = self.pid() else {
            return true;
        };
        match test_kill_process(pid) {
            Err(Errno::SRCH) => true,
            // The process is another user's, as `sudo` is, and the system may hide its time of start.
            Err(_) => self.is_replaced(),
            Ok(()) if self.started == UNKNOWN => false,
            // A zombie still takes signals, but has no time of start.
            Ok(()) => descendants::start_time(self.id.cast_signed()) != Some(self.started),
        }
    }

    pub(crate) fn wait_for_end(self) {
        if self.pid().is_some_and(|pid| self.await_report(pid).is_ok()) {
            return;
        }
        while !self.has_ended() {
            std::thread::sleep(LOOK_EVERY);
        }
    }

    /// Fails before Linux 5.3, and in a sandbox that forbids the call.
    #[cfg(target_os = "linux")]
    fn await_report(self, pid: Pid) -> io::Result<()> {
        use rustix::event::{PollFd, PollFlags, poll};
        use rustix::process::{PidfdFlags, pidfd_open};

        let process = pidfd_open(pid, PidfdFlags::empty())?;
        if !self.is_replaced() {
            let mut awaited = [PollFd::new(&process, PollFlags::IN)];
            rustix::io::retry_on_intr(|| poll(&mut awaited, None))?;
        }
        Ok(())
    }

    #[cfg(target_os = "macos")]
    #[allow(unsafe_code)]
    fn await_report(self, pid: Pid) -> io::Result<()> {
        use rustix::event::kqueue::{
            Event, EventFilter, EventFlags, ProcessEvents, kevent, kqueue,
        };

        let queue = kqueue()?;
        let flags = ProcessEvents::EXIT;
        let filter = EventFilter::Proc { pid, flags };
        let wanted = Event::new(filter, EventFlags::ADD, std::ptr::null_mut());
        // With no room for events, the call does not wait, and gives a failure as its own.
        let mut no_events: [Event; 0] = [];
        // SAFETY: the event names no descriptor.
        unsafe { kevent(&queue, &[wanted], &mut no_events, None) }?;
        if !self.is_replaced() {
            let mut events = [wanted];
            // SAFETY: the queue's one event names no descriptor.
            rustix::io::retry_on_intr(|| unsafe { kevent(&queue, &[], &mut events, None) })?;
        }
        Ok(())
    }

    #[cfg(not(any(target_os = "linux", target_os = "macos")))]
    fn await_report(self, _pid: Pid) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

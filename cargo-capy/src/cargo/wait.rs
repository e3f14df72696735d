//! Waits for Cargo, and ends as it did.

use std::io;
use std::process::{Command, ExitStatus};

/// Runs a child to its end, and passes on the signals that ask this process to stop.
#[cfg(unix)]
pub(super) fn for_child(command: &mut Command) -> io::Result<ExitStatus> {
    use rustix::process::{Pid, Signal, kill_process};
    use signal_hook::consts::{SIGCHLD, SIGINT, SIGTERM};
    use signal_hook::iterator::SignalsInfo;
    use signal_hook::iterator::exfiltrator::WithOrigin;

    let mut signals = SignalsInfo::<WithOrigin>::new([SIGCHLD, SIGINT, SIGTERM])?;
    let mut child = command.spawn()?;
    let mut stopped_by = None;
    loop {
        let status = child.try_wait()?;
        // Until it is reaped, the child's id cannot be another process's.
        for origin in if status.is_some() { signals.pending() } else { signals.wait() } {
            let signal = match origin.signal {
                SIGINT => Signal::INT,
                SIGTERM => Signal::TERM,
                _ => continue,
            };
            stopped_by = Some(origin.signal);
            // One with no sender is the terminal's, which has reached the child too.
            if origin.process.is_some() && status.is_none() {
                let _ = kill_process(Pid::from_child(&child), signal);
            }
        }
        match (status, stopped_by) {
            // A signal that came too late for Cargo must still keep `run` from starting the program.
            (Some(status), Some(signal)) if status.success() => {
                return Ok(std::os::unix::process::ExitStatusExt::from_raw(signal));
            }
            (Some(status), _) => return Ok(status),
            (None, _) => {}
        }
    }
}

/// The console sends Ctrl-C to the child too.
#[cfg(not(unix))]
pub(super) fn for_child(command: &mut Command) -> io::Result<ExitStatus> {
    command.status()
}

pub(super) fn end_like(status: ExitStatus) -> ! {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        let _ = signal_hook::low_level::emulate_default_handler(signal);
        std::process::exit(128 + signal);
    }
    std::process::exit(status.code().unwrap_or(1))
}

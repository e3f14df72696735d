//! Starts this program again as a process that belongs to nobody.

use std::ffi::OsStr;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use crate::sys::Inherits;

/// It has no terminal, and none of the caller's pipes, whose readers would wait for its end. Nor is
/// it a child of this process, which may be about to become a program that knows nothing of it.
#[allow(unsafe_code)]
pub(crate) fn detach(arguments: &[&OsStr], inherits: Inherits) -> io::Result<()> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    if let Inherits::Nothing = inherits {
        command.env_clear().current_dir("/");
    }
    let inherited = inherited_descriptors();
    // SAFETY: each of these calls is safe between `fork` and `exec`, and nothing allocates.
    let leave = move || unsafe {
        for &descriptor in &inherited {
            libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
        }
        libc::setsid();
        // The child ends at once, and its own child goes on to start the program.
        match libc::fork() {
            -1 => Err(io::Error::last_os_error()),
            0 => Ok(()),
            _ => libc::_exit(0),
        }
    };
    // SAFETY: `leave` makes only calls that are safe between `fork` and `exec`.
    unsafe { command.pre_exec(leave) };
    command.status()?;
    Ok(())
}

/// The descriptors that this process has open besides the three standard ones.
pub(super) fn inherited_descriptors() -> Vec<RawFd> {
    let listed = std::fs::read_dir("/dev/fd").into_iter().flatten().flatten();
    listed
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(|descriptor| *descriptor > libc::STDERR_FILENO)
        .collect()
}

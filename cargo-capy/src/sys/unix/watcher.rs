//! Starts this program again as the watcher of a private folder, without waiting for it to load.
//!
//! `Command` waits until the new program has replaced the fork, which would delay every `exec` that
//! gives a file. A fork alone will not do as the watcher, since it has this process's keys in memory.

#![allow(unsafe_code, reason = "the standard library has no bare fork")]

use std::ffi::{CString, OsStr, c_char};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::ptr::null;

use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use rustix::fs::Access;
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, WaitOptions, waitpid};

use super::detached::inherited_descriptors;

/// A service manager sends these to all of a service's processes, and the watcher has to be the last to end.
const IGNORED: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];

/// All that the forks need. It is made beforehand, since they must not allocate.
struct Launch {
    /// The program and its arguments, and then a null pointer.
    words: Vec<*const c_char>,
    input: RawFd,
    output: RawFd,
    inherited: Vec<RawFd>,
}

/// The watcher has `kept` as its input, and no other descriptor, variable or terminal of this
/// process. Nor is it a child, for which the program that this process becomes might wait.
pub(super) fn start(arguments: &[&OsStr], kept: &File) -> io::Result<()> {
    let program = std::env::current_exe()?;
    // Nobody learns of a failure to load the program, so its usual cause is ruled out here.
    rustix::fs::access(&program, Access::EXEC_OK)?;
    let mut words = vec![CString::new(program.as_os_str().as_bytes())?];
    for argument in arguments {
        words.push(CString::new(argument.as_bytes())?);
    }
    let nowhere = File::options().write(true).open("/dev/null")?;
    let launch = Launch {
        words: Vec::from_iter(words.iter().map(|word| word.as_ptr()).chain([null()])),
        input: kept.as_raw_fd(),
        output: nowhere.as_raw_fd(),
        inherited: inherited_descriptors(),
    };
    // SAFETY: the child makes only calls that are safe after `fork`, and `words` outlives them.
    let child = match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()),
        0 => unsafe { launch.leave_orphan() },
        child => Pid::from_raw(child),
    };
    match retry_on_intr(|| waitpid(child, WaitOptions::empty())) {
        Ok(Some((_, status))) if status.exit_status() == Some(0) => Ok(()),
        // Where the caller has had SIGCHLD ignored, the system keeps no status.
        Err(Errno::CHILD) => Ok(()),
        Ok(_) => Err(io::Error::other("the system allows no further process")),
        Err(error) => Err(error.into()),
    }
}

impl Launch {
    /// Forks the watcher, and ends. The watcher is out of reach of the terminal's signals from its
    /// first moment.
    ///
    /// # Safety
    /// This is the child of a `fork`, and the pointers in `words` are valid.
    unsafe fn leave_orphan(&self) -> ! {
        let no_variables: [*const c_char; 1] = [null()];
        // SAFETY: each of these calls is safe between `fork` and `exec`, and both lists end in a null pointer.
        unsafe {
            libc::setsid();
            for signal in IGNORED {
                libc::signal(signal, libc::SIG_IGN);
            }
            match libc::fork() {
                -1 => libc::_exit(1),
                0 => {}
                _ => libc::_exit(0),
            }
            libc::dup2(self.input, libc::STDIN_FILENO);
            libc::dup2(self.output, libc::STDOUT_FILENO);
            libc::dup2(self.output, libc::STDERR_FILENO);
            for &descriptor in &self.inherited {
                libc::close(descriptor);
            }
            libc::chdir(c"/".as_ptr());
            libc::execve(self.words[0], self.words.as_ptr(), no_variables.as_ptr());
            libc::_exit(1)
        }
    }
}

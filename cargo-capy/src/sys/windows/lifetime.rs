//! Tells when a process that is no child of this one has ended.

use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};

use windows_sys::Win32::Foundation::{FILETIME, INVALID_HANDLE_VALUE, WAIT_OBJECT_0};
use windows_sys::Win32::System::Diagnostics::ToolHelp::{
    CreateToolhelp32Snapshot, PROCESSENTRY32W, Process32FirstW, Process32NextW, TH32CS_SNAPPROCESS,
};
use windows_sys::Win32::System::Threading::{
    GetProcessTimes, INFINITE, OpenProcess, PROCESS_QUERY_LIMITED_INFORMATION, PROCESS_SYNCHRONIZE,
    WaitForSingleObject,
};

use super::{checked, owned};

/// The process that started this one. Its id stays on record here, and is slow to look up.
#[derive(Clone, Copy)]
pub(crate) struct Parent;

impl Parent {
    pub(crate) fn of_this_process() -> Self {
        Self
    }

    /// Fails if it has ended.
    pub(crate) fn id(self) -> io::Result<u32> {
        let parent = Lifetime::of(recorded_parent()?)?;
        // A process that is younger than this one has only been given the parent's id.
        if parent.started > Lifetime::of(std::process::id())?.started {
            return Err(io::Error::other("the program that asked for it is gone"));
        }
        Ok(parent.id)
    }
}

fn recorded_parent() -> io::Result<u32> {
    let mut entry = PROCESSENTRY32W {
        dwSize: size_of::<PROCESSENTRY32W>() as u32,
        ..Default::default()
    };
    // SAFETY: the handle is new and is ours to close, and the entry has its size set.
    unsafe {
        let processes = CreateToolhelp32Snapshot(TH32CS_SNAPPROCESS, 0);
        if processes == INVALID_HANDLE_VALUE {
            return Err(io::Error::last_os_error());
        }
        let processes = owned(processes)?;
        checked(Process32FirstW(processes.as_raw_handle(), &mut entry))?;
        while entry.th32ProcessID != std::process::id() {
            checked(Process32NextW(processes.as_raw_handle(), &mut entry))?;
        }
    }
    Ok(entry.th32ParentProcessID)
}

/// One process. Its time of start tells it from a later one with the same id.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct Lifetime {
    pub(crate) id: u32,
    pub(crate) started: u64,
}

impl Lifetime {
    pub(crate) fn of(id: u32) -> io::Result<Self> {
        let started = start_time(&open(id)?)?;
        Ok(Self { id, started })
    }

    pub(crate) fn is_known_to_run(self) -> bool {
        !self.ends_within(0)
    }

    pub(crate) fn wait_for_end(self) {
        self.ends_within(INFINITE);
    }

    fn ends_within(self, milliseconds: u32) -> bool {
        // A user has these few rights to each process of their own, so one that refuses them is another's.
        let Ok(process) = open(self.id) else {
            return true;
        };
        if start_time(&process).is_ok_and(|started| started != self.started) {
            return true;
        }
        // SAFETY: the handle is open.
        unsafe { WaitForSingleObject(process.as_raw_handle(), milliseconds) == WAIT_OBJECT_0 }
    }
}

fn open(id: u32) -> io::Result<OwnedHandle> {
    let rights = PROCESS_QUERY_LIMITED_INFORMATION | PROCESS_SYNCHRONIZE;
    // SAFETY: the new handle is ours to close.
    unsafe { owned(OpenProcess(rights, 0, id)) }
}

fn start_time(process: &OwnedHandle) -> io::Result<u64> {
    let mut times = [FILETIME::default(); 4];
    let [started, ended, in_kernel, in_program] = &mut times;
    // SAFETY: the handle is open, and the call only fills in the times.
    checked(unsafe {
        GetProcessTimes(
            process.as_raw_handle(),
            started,
            ended,
            in_kernel,
            in_program,
        )
    })?;
    Ok((u64::from(started.dwHighDateTime) << 32) | u64::from(started.dwLowDateTime))
}

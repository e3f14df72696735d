//! Becomes a program with more variables, without the copies that `Command` makes of each.
//!
//! With thousands of values, those copies take a fifth of the time of `exec`, and nothing wipes them.

use std::ffi::{OsStr, c_char};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use capy_core::Wiped;
use zeroize::Zeroizing;

use crate::sys::Changes;

/// Returns only if the program could not be started. `command` must change no variable by itself.
pub(super) fn replace_with(command: &mut Command, changes: &Changes<'_>) -> io::Error {
    let inherited =
        Vec::from_iter(std::env::vars_os().filter(|(name, _)| !changes.sets_or_unsets(name)));
    let inherited = inherited
        .iter()
        .map(|(name, text)| (name.as_os_str(), text.as_os_str()));
    let added = changes
        .set
        .iter()
        .map(|(name, text)| (OsStr::new(name), OsStr::new(text.as_str())));
    match Block::of(inherited.chain(added)) {
        Some(block) => block.exec(command),
        None => io::Error::other("a variable holds a NUL byte"),
    }
}

/// Variables as the system takes them, each as `NAME=text` and a NUL.
struct Block {
    bytes: Wiped<Vec<u8>>,
    starts: Vec<usize>,
}

impl Block {
    /// Gives nothing if a NUL would cut a variable short.
    fn of<'a>(variables: impl Iterator<Item = (&'a OsStr, &'a OsStr)> + Clone) -> Option<Self> {
        let lengths = variables
            .clone()
            .map(|(name, text)| name.len() + text.len() + "=\0".len());
        // The buffer never grows, so it leaves no copy.
        let mut bytes = Zeroizing::new(Vec::with_capacity(lengths.sum()));
        let mut starts = Vec::new();
        for (name, text) in variables {
            starts.push(bytes.len());
            bytes.extend_from_slice(name.as_bytes());
            bytes.push(b'=');
            bytes.extend_from_slice(text.as_bytes());
            bytes.push(0);
        }
        if memchr::memchr_iter(0, &bytes).count() != starts.len() {
            return None;
        }
        Some(Self {
            bytes: bytes.into(),
            starts,
        })
    }

    /// This is how `Command` itself hands over an environment, and so `execvp` searches the new `PATH`.
    #[allow(unsafe_code)]
    fn exec(&self, command: &mut Command) -> io::Error {
        let variables = self
            .starts
            .iter()
            .map(|start| self.bytes[*start..].as_ptr().cast());
        let list: Vec<*const c_char> = variables.chain([std::ptr::null()]).collect();
        // SAFETY: the list ends in a null pointer and each variable in a NUL, and both outlive the
        // time for which `environ` names them. No thread changes the environment after `main` has
        // begun. One that reads it meanwhile finds either whole list, as under the swap of `Command`.
        let own = unsafe { environ().replace(list.as_ptr()) };
        let error = command.exec();
        // SAFETY: this puts back the list that the process had, which nothing has freed.
        unsafe { environ().write(own) };
        error
    }
}

#[cfg(target_vendor = "apple")]
#[allow(unsafe_code)]
fn environ() -> *mut *const *const c_char {
    // SAFETY: the call takes nothing, and only gives the variable's address.
    unsafe { libc::_NSGetEnviron().cast() }
}

#[cfg(not(target_vendor = "apple"))]
#[allow(unsafe_code)]
fn environ() -> *mut *const *const c_char {
    unsafe extern "C" {
        static mut environ: *const *const c_char;
    }
    &raw mut environ
}

#[test]
fn block_has_each_variable_whole_or_is_refused() {
    let of = |text| {
        Block::of(
            [("A", ""), ("B", text)]
                .map(|(name, text)| (OsStr::new(name), OsStr::new(text)))
                .into_iter(),
        )
    };
    let block = of("x=\ny").unwrap();
    assert_eq!(*block.bytes, b"A=\0B=x=\ny\0");
    assert_eq!(block.starts, [0, 3]);
    assert!(of("x\0y").is_none());
}

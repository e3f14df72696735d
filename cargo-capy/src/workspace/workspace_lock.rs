//! The lock that commands take turns with. It has nothing to do with `capy.lock`.

use std::fs::File;
use std::path::Path;

use crate::context::Context;
use crate::sys::os;

/// Keeps other commands that write out of a workspace, until it is dropped.
pub(crate) struct WorkspaceLock {
    _file: Option<File>,
}

impl WorkspaceLock {
    pub(crate) fn acquire(cx: &Context, root: &Path) -> Self {
        // Some network file systems have no locks. The server's compare-and-swap still holds there.
        let locked = os::open_to_lock(root).ok().filter(|file| match file.try_lock() {
            Err(std::fs::TryLockError::WouldBlock) => {
                cx.status("Blocking", "waiting for another cargo capy in this workspace");
                file.lock().is_ok()
            }
            other => other.is_ok(),
        });
        Self { _file: locked }
    }
}

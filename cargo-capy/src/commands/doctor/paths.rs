//! The check of where a program gets the variables that are stored as files.

use super::report::Verdict::{self, Fine, Skipped, Warning};
use crate::error::Result;
use crate::run::files;
use crate::sys::private_folder::Root;
use crate::workspace::Project;

pub(super) fn folder(project: &Project, covered: &[Project]) -> Result<Verdict> {
    if !covered.iter().any(stores_file) {
        return Ok(Skipped("no variable is stored as a file"));
    }
    let root = files::root(project)?;
    let place = format!("programs get their files under {}", root.path().display());
    if root.is_in_memory() {
        return Ok(Fine(format!("{place}, in memory")));
    }
    if !Root::CAN_BE_IN_MEMORY {
        return Ok(Fine(format!(
            "{place}, on disk, since this system has no folder in memory"
        )));
    }
    Ok(Warning {
        detail: format!("{place}, on disk"),
        fix: "mount a tmpfs at /dev/shm, or set XDG_RUNTIME_DIR to a folder in one".into(),
    })
}

/// Another check reports a lockfile that cannot be read.
fn stores_file(project: &Project) -> bool {
    project.lockfile().is_ok_and(|lockfile| {
        let mut sections = lockfile.live_sections();
        sections.any(|(_, section)| {
            section
                .entries()
                .values()
                .any(|entry| entry.snippet.is_file())
        })
    })
}

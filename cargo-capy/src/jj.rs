//! Jujutsu, which runs none of git's hooks, and records each file that is not ignored at every command.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::sys::os;

/// Why no hook guards a checkout of jj's.
pub(crate) const UNGUARDED: &str = "jj runs no git hooks, so what it commits is not scanned";
/// What takes the hook's place there.
pub(crate) const SCAN_BY_HAND: &str = "run `cargo capy scan` before `jj git push`, and in CI";

/// Whether the nearest repository around `dir` is jj's, be it colocated with git's or not.
pub(crate) fn manages(dir: &Path) -> bool {
    let is_jj = |dir: &Path| dir.join(".jj").is_dir();
    let nearest = dir
        .ancestors()
        .find(|dir| is_jj(dir) || dir.join(".git").exists());
    nearest.is_some_and(is_jj)
}

/// Those of `files` that jj tracks, or `None` if it cannot be asked. A folder counts if a file in it
/// does. jj goes on tracking a file that it saw before the file was ignored.
pub(crate) fn tracked(dir: &Path, files: &[String]) -> Option<Vec<String>> {
    let mut found = Vec::new();
    if !manages(dir) {
        return Some(found);
    }
    for file in files {
        let escaped = file.replace('\\', "\\\\").replace('"', "\\\"");
        // Without this flag, the question itself would have jj record the files.
        let output = Command::new("jj")
            .args(["--ignore-working-copy", "file", "list"])
            .arg(format!("cwd:\"{escaped}\""))
            .current_dir(dir)
            .stdin(Stdio::null())
            .output()
            .ok()?;
        if !output.status.success() {
            return None;
        }
        if !output.stdout.is_empty() {
            found.push(file.clone());
        }
    }
    Some(found)
}

/// The command that has jj stop tracking files. It would undo a `git rm --cached`.
pub(crate) const UNTRACK: &str = "jj file untrack";

/// What to do about private files that jj tracks.
pub(crate) fn untrack_advice(files: &[String]) -> String {
    let quoted = Vec::from_iter(files.iter().map(|file| os::quoted(file))).join(" ");
    format!("run `{UNTRACK} {quoted}`, and change any value that was pushed in plaintext")
}

//! `hooks install` and `hooks remove`, and the hidden commands that git then runs. Installed hooks
//! rely on the names of those.

mod script;

use std::path::{Path, PathBuf};

use capy_core::text::{line_end_of, read_file};
use capy_core::workspace::{LOCK_FILE, Location, Lock, MAX_LOCK_BYTES};

use crate::checkout::Checkout;
use crate::cli::{Global, HooksCommand, ScanOpts};
use crate::failure::{Exit, Failure, Result};
use crate::files::{Readers, Staged};
use crate::{git, shell};

/// In the repository's own config: the manifest of each workspace that is scanned.
const SETTING: &str = "capy.manifest";
const ATTRIBUTE: &str = "capy.lock merge=capy\n";
/// A program that was started from a menu often lacks Cargo's folder in its PATH.
const PROGRAM: &str = r#"PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin" cargo-capy"#;

fn run_git(top: &Path, arguments: &[&str]) -> Result<String> {
    let output = git::output(top, arguments).and_then(|output| String::from_utf8(output).ok());
    let failed = || {
        Exit::Failed.because(format!("`git {}` failed", arguments.join(" ")), "run it to see why")
    };
    output.map(|text| text.trim_end_matches('\n').to_owned()).ok_or_else(failed)
}

/// A path in git's own folder. For `hooks` this follows `core.hooksPath`.
fn git_path(top: &Path, name: &str) -> Result<PathBuf> {
    run_git(top, &["rev-parse", "--git-path", name]).map(|path| top.join(path))
}

fn manifests(top: &Path) -> Vec<String> {
    let listed =
        run_git(top, &["config", "--local", "--null", "--get-all", SETTING]).unwrap_or_default();
    listed.split_terminator('\0').map(str::to_owned).collect()
}

fn manifest_below(top: &Path, checkout: &Checkout) -> String {
    let path = checkout.location.root.path();
    path.strip_prefix(top).unwrap_or(path).to_string_lossy().into_owned()
}

pub(super) fn are_installed(checkout: &Checkout) -> bool {
    git::top(checkout.workspace_dir()).is_some_and(|top| {
        manifests(top).contains(&manifest_below(top, checkout))
            && git_path(top, "hooks").is_ok_and(|dir| script::is_in(&dir))
    })
}

pub(super) fn run(global: &Global, command: &HooksCommand) -> Result<()> {
    let checkout = Checkout::open(global)?;
    let top = git::top(checkout.workspace_dir()).ok_or_else(|| {
        Exit::Failed.because("this workspace is not in a git repository", "run `git init`")
    })?;
    let (hooks, attributes, manifest) = (
        git_path(top, "hooks")?,
        git_path(top, "info/attributes")?,
        manifest_below(top, &checkout),
    );
    let is_listed = manifests(top).contains(&manifest);
    if let HooksCommand::Install = command {
        script::add(&hooks)?;
        if !is_listed {
            run_git(top, &["config", "--local", "--add", SETTING, &manifest])?;
        }
        run_git(
            top,
            &["config", "--local", "merge.capy.driver", &format!("{PROGRAM} __merge %O %A %B")],
        )?;
        set_attribute(&attributes, true)?;
        shell::status(
            "Installed",
            format_args!(
                "a scan in {}, and a merge driver for capy.lock",
                hooks.join(script::NAME).display()
            ),
        );
        return Ok(());
    }

    if is_listed {
        run_git(top, &["config", "--local", "--fixed-value", "--unset-all", SETTING, &manifest])?;
    }
    if !manifests(top).is_empty() {
        shell::status(
            "Removed",
            "the scan of this workspace; the hooks stay for the repository's others",
        );
        return Ok(());
    }
    // It fails only if there is no such section.
    let _ = run_git(top, &["config", "--local", "--remove-section", "merge.capy"]);
    set_attribute(&attributes, false)?;
    let scope =
        run_git(top, &["config", "--show-scope", "--get", "core.hooksPath"]).unwrap_or_default();
    if scope.starts_with("global") || scope.starts_with("system") {
        shell::note(format_args!(
            "other repositories share {}, so Capy's lines stay there; here they now do nothing",
            hooks.display()
        ));
    } else {
        script::remove(&hooks)?;
    }
    shell::status("Removed", "the scan and the merge driver");
    Ok(())
}

/// In git's own folder, since a tracked attribute would name a driver that teammates may not have.
fn set_attribute(path: &Path, is_wanted: bool) -> Result<()> {
    let before = read_file(path, capy_core::MAX_FILE_BYTES)
        .map_err(|error| error.in_file(path.display()))?
        .unwrap_or_default();
    let mut lines: Vec<&[u8]> = before
        .split_inclusive(|byte| *byte == b'\n')
        .filter(|line| *line != ATTRIBUTE.as_bytes())
        .collect();
    if is_wanted {
        // First, so that it needs no line end from the user's last line, and their own rule wins.
        lines.insert(0, ATTRIBUTE.as_bytes());
        let dir = path.parent().unwrap_or(path);
        std::fs::create_dir_all(dir).map_err(|error| Failure::io("create", dir, &error))?;
    }
    match lines.concat() {
        after if after.is_empty() => crate::files::remove_if_present(path),
        after => Staged::new(path, &after, Readers::Anyone)?.commit(),
    }
}

/// `__pre-commit`. Git runs it in the repository's root.
pub(super) fn pre_commit() -> Result<()> {
    let top =
        std::env::current_dir().map_err(|error| Failure::io("find", Path::new("."), &error))?;
    // A branch from before Capy has nothing to scan for.
    for manifest in manifests(&top)
        .iter()
        .map(|manifest| top.join(manifest))
        .filter(|manifest| manifest.exists())
    {
        let scan = || match Checkout::at(Location::of_manifest(&manifest)?)? {
            Some(checkout) => super::scan::scan(
                &checkout,
                None,
                &ScanOpts { staged: true, ..ScanOpts::default() },
            ),
            None => Ok(()),
        };
        scan().map_err(|failure| Failure {
            help: format!("{}; `git commit --no-verify` commits without this scan", failure.help),
            ..failure
        })?;
    }
    Ok(())
}

/// `__merge`. The result goes in `ours`.
pub(super) fn merge(base: &str, ours: &str, theirs: &str) -> Result<()> {
    let settle = || {
        let [left, right] = [ours, theirs]
            .map(|side| read_file(side.as_ref(), MAX_LOCK_BYTES).map(Option::unwrap_or_default));
        let (left, right) = (left?, right?);
        let lock = Lock::settle(&left, &right).map_err(|error| error.in_file(LOCK_FILE))?;
        if lock != Lock::settle(&right, &left)? {
            return Err(Exit::Integrity.because(
                "the two sides of capy.lock have different revisions under one number, so the server showed two histories or was restored",
                "run `cargo capy sync`, which checks your side against it",
            ));
        }
        let end = line_end_of(&String::from_utf8_lossy(&left[..left.len().min(256)]));
        Staged::new(ours.as_ref(), lock.to_string().replace('\n', end).as_bytes(), Readers::Anyone)?
            .commit()
    };
    // Without markers, a conflict would look like a sound lock.
    settle().inspect_err(|_| {
        _ = git::output(
            Path::new("."),
            &["merge-file", "-L", "ours", "-L", "base", "-L", "theirs", ours, base, theirs],
        )
    })
}

//! The git hook and the merge driver, as they are installed in a repository.

mod guarded;
mod manager;
mod script;
mod stage;
mod state;
mod yaml_entry;

use std::path::{Path, PathBuf};

use capy_core::text::read_file;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::sys::files::{self, Readers, Staged};
use crate::workspace::Project;
use crate::{git, jj, text};
pub(crate) use guarded::guarded;
use manager::{Added, Manager};
pub(crate) use state::{Fault, State, state};

/// The key in the repository's own git config that lists the manifest of each scanned workspace.
const SETTING: &str = "capy.manifest";
/// The key in the same config that holds the merge driver's command.
const DRIVER: &str = "merge.capy.driver";
/// The line that has git use that driver for the lockfile.
const ATTRIBUTE: &str = "capy.lock merge=capy\n";
/// How git calls Capy. Cargo's folder is added to PATH, since a git client that was started from a
/// menu often lacks it.
const PROGRAM: &str = r#"PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin" cargo-capy"#;
const INSTALL: &str = "run `cargo capy hooks install`";

fn run_git(top: &Path, arguments: &[&str]) -> Result<String> {
    let output = git::output(top, arguments).and_then(|output| String::from_utf8(output).ok());
    match output {
        Some(text) => Ok(text.trim_end_matches('\n').to_owned()),
        None => Err(Error::failed(
            format!("`git {}` failed", arguments.join(" ")),
            "run it to see why",
        )),
    }
}

/// Runs `git config` on the repository's own config.
fn local_config(top: &Path, arguments: &[&str]) -> Result<String> {
    run_git(top, &[&["config", "--local"], arguments].concat())
}

/// A path in git's own folder. For `hooks` this follows `core.hooksPath`.
fn git_path(top: &Path, name: &str) -> Result<PathBuf> {
    let path = run_git(top, &["rev-parse", "--git-path", name])?;
    Ok(top.join(path).components().collect())
}

/// The manifest of each workspace that the hook scans, from the repository's root.
fn manifests(top: &Path) -> Vec<String> {
    let listed = local_config(top, &["--null", "--get-all", SETTING]).unwrap_or_default();
    listed.split_terminator('\0').map(str::to_owned).collect()
}

fn unlist_manifest(top: &Path, manifest: &str) -> Result<()> {
    local_config(top, &["--fixed-value", "--unset-all", SETTING, manifest])?;
    Ok(())
}

/// The path of the workspace's manifest, from the repository's root.
fn manifest_below(top: &Path, project: &Project) -> String {
    let path = project.location.root.path();
    path.strip_prefix(top)
        .unwrap_or(path)
        .to_string_lossy()
        .into_owned()
}

/// Where one workspace's hooks are, or would be.
pub(crate) struct Hooks<'a> {
    cx: &'a Context,
    /// The repository's root.
    top: &'a Path,
    /// The folder in which git looks for hooks.
    dir: PathBuf,
    /// The attributes file in git's own folder. A tracked one would name a merge driver that
    /// teammates may not have.
    attributes: PathBuf,
    manifest: String,
    /// Whether [`SETTING`] lists this workspace, which it does once `hooks install` has run here.
    is_listed: bool,
    is_under_jj: bool,
}

impl<'a> Hooks<'a> {
    pub(crate) fn of(project: &'a Project) -> Result<Self> {
        let is_under_jj = jj::manages(project.workspace_dir());
        let Some(top) = git::repository_root(project.workspace_dir()) else {
            return Err(if is_under_jj {
                Error::failed(jj::UNGUARDED, jj::SCAN_BY_HAND)
            } else {
                Error::failed(
                    "this workspace is not in a git repository",
                    "run `git init`",
                )
            });
        };
        let manifest = manifest_below(top, project);
        Ok(Self {
            cx: &project.cx,
            top,
            dir: git_path(top, "hooks")?,
            attributes: git_path(top, "info/attributes")?,
            is_listed: manifests(top).contains(&manifest),
            is_under_jj,
            manifest,
        })
    }

    pub(crate) fn install(self) -> Result<()> {
        let places = self.add_scan()?;
        self.list_workspace()?;
        let driver = format!("{PROGRAM} __merge %O %A %B");
        local_config(self.top, &[DRIVER, &driver])?;
        add_attribute(&self.attributes)?;

        let places = text::list(places.iter().map(|place| place.display()));
        self.cx.status(
            "Installed",
            format_args!("a scan in {places}, and a merge driver for capy.lock"),
        );
        if self.is_under_jj {
            self.cx.warn(format_args!(
                "only git uses these; {}; {}",
                jj::UNGUARDED,
                jj::SCAN_BY_HAND
            ));
        }
        Ok(())
    }

    /// Has the scan run before each commit, and gives the files that call it.
    fn add_scan(&self) -> Result<Vec<PathBuf>> {
        let mut places = Vec::new();
        let mut manager_runs_scan = false;
        for manager in Manager::find(self.top, &self.dir) {
            if manager.add(self.cx, self.top)? == Added::InFile {
                manager_runs_scan |= manager.is_run_from(&self.dir);
                places.push(manager.file);
            }
        }
        if manager_runs_scan {
            script::remove_displaced(&self.dir)?;
        } else {
            // Git does not run a manager's file until that manager has installed its own hook.
            script::add(self.cx, &self.dir)?;
            places.push(self.dir.join(script::NAME));
        }
        Ok(places)
    }

    /// Lists this workspace for scanning, and forgets those that are gone.
    fn list_workspace(&self) -> Result<()> {
        for manifest in manifests(self.top) {
            if !self.top.join(&manifest).exists() {
                unlist_manifest(self.top, &manifest)?;
            }
        }
        if !self.is_listed {
            local_config(self.top, &["--add", SETTING, &self.manifest])?;
        }
        Ok(())
    }

    pub(crate) fn remove_if_installed(self) -> Result<()> {
        if self.is_listed {
            self.remove()
        } else {
            Ok(())
        }
    }

    pub(crate) fn remove(self) -> Result<()> {
        if self.is_listed {
            unlist_manifest(self.top, &self.manifest)?;
        }
        if !manifests(self.top).is_empty() {
            self.cx.status(
                "Removed",
                "the scan of this workspace; the hooks stay for the repository's others",
            );
            return Ok(());
        }
        // Git fails if the section is already gone, which is the state that is wanted.
        let _ = local_config(self.top, &["--remove-section", "merge.capy"]);
        remove_attribute(&self.attributes)?;
        self.remove_scan()?;
        self.cx.status("Removed", "the scan and the merge driver");
        Ok(())
    }

    fn remove_scan(&self) -> Result<()> {
        // The managers' files are committed for the whole team, so a clone that never installed the
        // scan leaves them alone.
        if self.is_listed {
            for manager in Manager::find(self.top, &self.dir) {
                manager.remove(self.cx)?;
            }
        }
        script::remove_displaced(&self.dir)?;
        if self.is_dir_shared() {
            self.cx.note(format_args!(
                "other repositories share {}, so Capy's lines stay there; here they now do nothing",
                self.dir.display()
            ));
            return Ok(());
        }
        script::remove(self.cx, &self.dir)
    }

    /// Whether the user's or the system's git config names the hooks folder for every repository.
    fn is_dir_shared(&self) -> bool {
        let query = ["config", "--show-scope", "--get", "core.hooksPath"];
        let scope_and_value = run_git(self.top, &query).unwrap_or_default();
        matches!(
            scope_and_value.split_whitespace().next(),
            Some("global" | "system")
        )
    }
}

fn add_attribute(path: &Path) -> Result<()> {
    let others = other_attributes(path)?;
    let dir = path.parent().unwrap_or(path);
    std::fs::create_dir_all(dir).map_err(|error| Error::io("create", dir, &error))?;
    // Capy's line goes first. Git lets a later rule of the user's win, and their last line may lack
    // a line end.
    write_file(path, &[ATTRIBUTE.as_bytes(), &others].concat())
}

fn remove_attribute(path: &Path) -> Result<()> {
    let others = other_attributes(path)?;
    if others.is_empty() {
        files::remove_if_present(path)
    } else {
        write_file(path, &others)
    }
}

/// The attributes file without Capy's line.
fn other_attributes(path: &Path) -> Result<Vec<u8>> {
    let bytes = read_file(path, capy_core::MAX_FILE_BYTES)
        .map_err(|error| error.in_file(path.display()))?
        .unwrap_or_default();
    let lines: Vec<&[u8]> = bytes
        .split_inclusive(|byte| *byte == b'\n')
        .filter(|line| *line != ATTRIBUTE.as_bytes())
        .collect();
    Ok(lines.concat())
}

/// Replaces a hook or a config file whole. None of them holds a secret.
fn write_file(path: &Path, contents: &[u8]) -> Result<()> {
    Staged::new(path, contents, Readers::Anyone)?.commit()
}

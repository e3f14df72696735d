//! The hook managers husky, lefthook and pre-commit. Each rewrites git's hook at will, so the scan
//! goes in the manager's own file.

use std::path::{Path, PathBuf};

use capy_core::text::read_file;

use super::stage::{self, Stage};
use super::{script, write_file, yaml_entry};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::sys::{files, os};

/// The ways in which a manager's file can call the scan: by Capy's own lines, by a command that
/// somebody typed, and by the hook that this project publishes for pre-commit.
const SCAN_CALLS: [&str; 3] = [
    "cargo-capy __pre-commit",
    "capy scan --staged",
    "id: capy-scan",
];

#[derive(Clone, Copy, Eq, PartialEq)]
enum Kind {
    Husky,
    Lefthook,
    PreCommit,
}

pub(super) struct Manager {
    kind: Kind,
    /// Where it keeps what to run before a commit.
    pub(super) file: PathBuf,
}

/// What came of adding the scan to a manager's file.
#[derive(PartialEq)]
pub(super) enum Added {
    /// The file has the scan, or had it already.
    InFile,
    /// Capy cannot edit the file, and has told the user what to add.
    LeftToUser,
}

/// What Capy adds to a manager's file.
struct Entry {
    /// The nested YAML keys that the lines go under.
    keys: &'static [&'static str],
    lines: Vec<String>,
}

/// The first file named `stem` that exists, in any of the places and formats that lefthook reads.
fn lefthooks_file(top: &Path, stem: &str) -> Option<PathBuf> {
    for extension in ["yml", "yaml", "json", "jsonc", "toml"] {
        for prefix in ["", ".", ".config/"] {
            let path = top.join(format!("{prefix}{stem}.{extension}"));
            if path.is_file() {
                return Some(path);
            }
        }
    }
    None
}

/// The folder of husky's scripts, if git's hooks are husky 9's. That version has git run the hooks
/// in a subfolder `_`, where a script `h` calls those in the folder above.
fn installed_husky_folder(hooks: &Path) -> Option<&Path> {
    if hooks.ends_with("_") {
        hooks.parent()
    } else {
        None
    }
}

fn huskys_file(top: &Path, hooks: &Path) -> Option<PathBuf> {
    if let Some(folder) = installed_husky_folder(hooks) {
        return Some(folder.join(script::NAME));
    }
    let folder = top.join(".husky");
    // Up to version 8, husky has git run this folder itself. A hook there is then like any other.
    if !folder.is_dir() || same_file::is_same_file(&folder, hooks).unwrap_or(false) {
        return None;
    }
    Some(folder.join(script::NAME))
}

impl Manager {
    /// The managers that the repository is set up for, whether or not this clone has installed them.
    pub(super) fn find(top: &Path, hooks: &Path) -> Vec<Self> {
        let husky = huskys_file(top, hooks);
        // The shared file is preferred, since a new worktree lacks the personal one.
        let lefthook =
            lefthooks_file(top, "lefthook").or_else(|| lefthooks_file(top, "lefthook-local"));
        let pre_commit = Some(top.join(".pre-commit-config.yaml")).filter(|file| file.is_file());

        let mut managers = Vec::new();
        for (kind, file) in [
            (Kind::Husky, husky),
            (Kind::Lefthook, lefthook),
            (Kind::PreCommit, pre_commit),
        ] {
            if let Some(file) = file {
                managers.push(Self { kind, file });
            }
        }
        managers
    }

    pub(super) fn name(&self) -> &'static str {
        match self.kind {
            Kind::Husky => "husky",
            Kind::Lefthook => "lefthook",
            Kind::PreCommit => "pre-commit",
        }
    }

    /// Whether git's hook in `hooks` is this manager's.
    pub(super) fn is_run_from(&self, hooks: &Path) -> bool {
        let hook = hooks.join(script::NAME);
        let text = std::fs::read_to_string(&hook).unwrap_or_default();
        if !os::is_executable(&hook) {
            return false;
        }
        match self.kind {
            Kind::Husky => installed_husky_folder(hooks).is_some() && hooks.join("h").is_file(),
            Kind::Lefthook => text.contains("call_lefthook"),
            // This also matches the hook of prek, which reads the same file as pre-commit.
            Kind::PreCommit => text.contains("hook-impl"),
        }
    }

    /// The variable in this process's environment that has the manager skip the scan, if any.
    pub(super) fn turned_off_by(&self) -> Option<&'static str> {
        let (variable, off_values): (_, &[&str]) = match self.kind {
            Kind::Husky => ("HUSKY", &["0"]),
            Kind::Lefthook => ("LEFTHOOK", &["0", "false"]),
            Kind::PreCommit => ("SKIP", &["capy-scan"]),
        };
        let values = std::env::var(variable).ok()?;
        let is_off = values
            .split(',')
            .any(|value| off_values.contains(&value.trim()));
        is_off.then_some(variable)
    }

    fn text(&self) -> Result<String> {
        let bytes = read_file(&self.file, capy_core::MAX_FILE_BYTES)
            .map_err(|error| error.in_file(self.file.display()))?;
        String::from_utf8(bytes.unwrap_or_default().to_vec()).map_err(|_| {
            Error::failed(
                format!("{} is not UTF-8", self.file.display()),
                "save it as UTF-8",
            )
        })
    }

    /// Whether its file calls the scan in any way, outside a comment.
    pub(super) fn has_scan(&self) -> bool {
        let is_scan = |line: &str| {
            let is_comment = line.trim_start().starts_with('#');
            !is_comment && SCAN_CALLS.iter().any(|call| line.contains(call))
        };
        self.text().is_ok_and(|text| text.lines().any(is_scan))
    }

    /// Whether its file has Capy's own lines, which do nothing until a clone has run `hooks install`.
    pub(super) fn has_own_lines(&self) -> bool {
        self.text()
            .is_ok_and(|text| text.contains(&script::command()))
    }

    /// Only pre-commit's entry depends on `stage`.
    fn entry(&self, stage: Stage) -> Entry {
        let command = script::command();
        let stages = stage
            .line()
            .map_or(String::new(), |line| format!("{line}\n      "));
        let (keys, text): (&[&str], _) = match self.kind {
            Kind::Husky => (&[], command),
            Kind::Lefthook => (
                &["pre-commit", "commands"],
                format!("capy-scan:\n  run: |-\n    {command}"),
            ),
            Kind::PreCommit => (
                &["repos"],
                format!(
                    "- repo: local\n  hooks:\n    - id: capy-scan\n      name: capy scan\n      language: system\n      \
                     {stages}always_run: true\n      pass_filenames: false\n      verbose: true\n      \
                     entry: |-\n        sh -c '{command}'"
                ),
            ),
        };
        let mut lines = vec![script::COMMENT.to_owned()];
        lines.extend(text.lines().map(str::to_owned));
        Entry { keys, lines }
    }

    /// `text` with the scan added, or `None` if it is in a form that Capy cannot edit.
    fn with_entry(&self, text: &str) -> Option<String> {
        if self.kind == Kind::Husky {
            let shebang_length = if text.starts_with("#!") {
                text.find('\n')? + 1
            } else {
                0
            };
            let (shebang, rest) = text.split_at(shebang_length);
            return Some([shebang, &script::block(), rest].concat());
        }
        let extension = self.file.extension()?;
        if extension != "yml" && extension != "yaml" {
            return None;
        }
        let entry = self.entry(Stage::suiting(text));
        yaml_entry::insert(text, entry.keys, &entry.lines)
    }

    /// `text` with Capy's own entry in `stage`, or `None` if it has no such entry.
    fn with_stage(&self, text: &str, stage: Stage) -> Option<String> {
        let new = self.entry(stage).lines;
        let replace = |old| yaml_entry::replace(text, &self.entry(old).lines, &new);
        Stage::ALL.into_iter().find_map(replace)
    }

    /// Gives an entry that is already in pre-commit's file the stage that suits the file now.
    fn mend_stage(&self, cx: &Context, shown: impl std::fmt::Display) -> Result<()> {
        let text = self.text()?;
        let Some(unnamed) = self.with_stage(&text, Stage::Unnamed) else {
            return Ok(());
        };
        let mended = self.with_stage(&text, Stage::suiting(&unnamed));
        if let Some(mended) = mended.filter(|mended| *mended != text) {
            write_file(&self.file, mended.as_bytes())?;
            cx.note(format_args!(
                "the scan's `stages` have changed in {shown}; `git add` it and commit it"
            ));
        }
        Ok(())
    }

    /// Whether Capy's entry names no stage, and pre-commit's `default_stages` keep it from commits.
    pub(super) fn is_in_other_stages(&self) -> bool {
        if self.kind != Kind::PreCommit {
            return false;
        }
        let Ok(text) = self.text() else {
            return false;
        };
        let is_unnamed = self.with_stage(&text, Stage::Unnamed).as_ref() == Some(&text);
        is_unnamed && !stage::runs_before_commit_by_default(&text)
    }

    /// Whether lefthook's file turns the whole hook off, or off on some branches.
    pub(super) fn may_skip(&self) -> bool {
        if self.kind != Kind::Lefthook {
            return false;
        }
        let Ok(text) = self.text() else {
            return false;
        };
        let setting = |key| yaml_entry::value_at(&text, &["pre-commit", key]);
        // `skip` reaches ordinary commits if it names branches, runs a command, or is plain `true`.
        let skips_ordinary_commits = |rule: String| {
            ["ref", "run", "true"]
                .iter()
                .any(|word| rule.contains(word))
        };
        setting("only").is_some() || setting("skip").is_some_and(skips_ordinary_commits)
    }

    pub(super) fn add(&self, cx: &Context, top: &Path) -> Result<Added> {
        let shown = self.file.strip_prefix(top).unwrap_or(&self.file).display();
        if self.has_scan() {
            if self.kind == Kind::PreCommit {
                self.mend_stage(cx, shown)?;
            }
            return Ok(Added::InFile);
        }
        let is_new = !self.file.exists();
        let Some(text) = self.with_entry(&self.text()?) else {
            cx.warn(format_args!(
                "{shown} is not YAML with one key to a line, so add a step there that runs `cargo capy scan --staged`; until then, {} may take the scan out",
                self.name()
            ));
            return Ok(Added::LeftToUser);
        };
        write_file(&self.file, text.as_bytes())?;
        cx.note(format_args!("`git add` {shown} and commit it; its new lines do nothing for a teammate who has not run this command"));
        // Only husky's file can be new. It must be executable, since husky 8 has git run it directly.
        if is_new {
            os::make_executable(&self.file)
                .map_err(|error| Error::io("write", &self.file, &error))?;
        }
        Ok(Added::InFile)
    }

    pub(super) fn remove(&self, cx: &Context) -> Result<()> {
        let text = self.text()?;
        let without = |stage| {
            let entry = self.entry(stage);
            yaml_entry::remove(&text, entry.keys, &entry.lines)
        };
        let Some(rest) = Stage::ALL.into_iter().find_map(without) else {
            return Ok(());
        };
        if rest.is_empty() {
            files::remove_if_present(&self.file)?;
        } else {
            write_file(&self.file, rest.as_bytes())?;
        }
        cx.note(format_args!(
            "the scan is out of {}; committing that turns it off for the whole team",
            self.file.display()
        ));
        Ok(())
    }
}

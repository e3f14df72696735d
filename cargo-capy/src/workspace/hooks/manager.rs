//! husky, lefthook and pre-commit. Each rewrites git's hook at will, so the scan goes in its own file.

use std::path::{Path, PathBuf};

use capy_core::text::read_file;

use super::{git_path, script, yaml_entry};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::sys::files::{self, Readers, Staged};
use crate::sys::os;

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

/// The first of lefthook's files with one of these names.
fn lefthooks_file(top: &Path, stem: &str) -> Option<PathBuf> {
    let paths = ["yml", "yaml", "json", "jsonc", "toml"].into_iter().flat_map(|end| {
        ["", ".", ".config/"].map(|start| top.join(format!("{start}{stem}.{end}")))
    });
    paths.into_iter().find(|path| path.is_file())
}

/// husky 9 has git run a folder `_`, whose `h` calls the scripts beside that folder.
fn huskys_folder(hooks: &Path) -> Option<&Path> {
    hooks.parent().filter(|_| hooks.ends_with("_"))
}

impl Manager {
    /// Those that the repository is set up for, whether or not this clone has installed them yet.
    pub(super) fn find(top: &Path, hooks: &Path) -> Vec<Self> {
        // Up to version 8, git ran husky's own folder, where a hook is like any other.
        let unused = Some(top.join(".husky"))
            .filter(|dir| dir.is_dir() && !same_file::is_same_file(dir, hooks).unwrap_or(false));
        let husky =
            huskys_folder(hooks).map(Path::to_owned).or(unused).map(|dir| dir.join(script::NAME));
        let personal = |main: PathBuf| {
            let start = main.file_name().unwrap_or_default().to_string_lossy().starts_with('.');
            main.with_file_name(if start { ".lefthook-local.yml" } else { "lefthook-local.yml" })
        };
        let lefthook = lefthooks_file(top, "lefthook-local")
            .or_else(|| lefthooks_file(top, "lefthook").map(personal));
        let pre_commit = Some(top.join(".pre-commit-config.yaml")).filter(|file| file.is_file());
        let found =
            [(Kind::Husky, husky), (Kind::Lefthook, lefthook), (Kind::PreCommit, pre_commit)];
        found.into_iter().filter_map(|(kind, file)| Some(Self { kind, file: file? })).collect()
    }

    pub(super) fn name(&self) -> &'static str {
        ["husky", "lefthook", "pre-commit"][self.kind as usize]
    }

    /// Whether git's hook in `hooks` is this manager's.
    pub(super) fn is_run_from(&self, hooks: &Path) -> bool {
        let hook = hooks.join(script::NAME);
        let text = std::fs::read_to_string(&hook).unwrap_or_default();
        os::is_executable(&hook)
            && match self.kind {
                Kind::Husky => huskys_folder(hooks).is_some() && hooks.join("h").is_file(),
                Kind::Lefthook => text.contains("call_lefthook"),
                // prek takes the same file.
                Kind::PreCommit => text.contains("hook-impl"),
            }
    }

    /// The variable that has it skip the scan, if this process has that.
    pub(super) fn turned_off_by(&self) -> Option<&'static str> {
        let (name, values): (_, &[&str]) = match self.kind {
            Kind::Husky => ("HUSKY", &["0"]),
            Kind::Lefthook => ("LEFTHOOK", &["0", "false"]),
            Kind::PreCommit => ("SKIP", &["capy-scan"]),
        };
        std::env::var(name)
            .ok()?
            .split(',')
            .any(|value| values.contains(&value.trim()))
            .then_some(name)
    }

    fn text(&self) -> Result<String> {
        let bytes = read_file(&self.file, capy_core::MAX_FILE_BYTES)
            .map_err(|error| error.in_file(self.file.display()))?;
        String::from_utf8(bytes.unwrap_or_default().to_vec()).map_err(|_| {
            Error::failed(format!("{} is not UTF-8", self.file.display()), "save it as UTF-8")
        })
    }

    /// Capy's own lines, or the entry that this project publishes for pre-commit, or one that was typed.
    pub(super) fn has_scan(&self) -> bool {
        let is_scan = |line: &str| {
            !line.trim_start().starts_with('#')
                && ["cargo-capy __pre-commit", "capy scan --staged", "id: capy-scan"]
                    .iter()
                    .any(|call| line.contains(call))
        };
        self.text().is_ok_and(|text| text.lines().any(is_scan))
    }

    /// Whether it has the lines that do nothing until a clone has run `hooks install`.
    pub(super) fn has_own_lines(&self) -> bool {
        self.text().is_ok_and(|text| text.contains(&script::command()))
    }

    /// The keys under which its entry goes, and the entry.
    fn entry(&self) -> (&'static [&'static str], Vec<String>) {
        let command = script::command();
        let (keys, lines): (&[&str], _) = match self.kind {
            Kind::Husky => (&[], command),
            Kind::Lefthook => {
                (&["pre-commit", "commands"], format!("capy-scan:\n  run: |-\n    {command}"))
            }
            Kind::PreCommit => (
                &["repos"],
                format!(
                    "- repo: local\n  hooks:\n    - id: capy-scan\n      name: capy scan\n      language: system\n      \
                     stages: [pre-commit]\n      always_run: true\n      pass_filenames: false\n      verbose: true\n      \
                     entry: |-\n        sh -c '{command}'"
                ),
            ),
        };
        (keys, [script::COMMENT].into_iter().chain(lines.lines()).map(str::to_owned).collect())
    }

    fn with_entry(&self, text: &str) -> Option<String> {
        if self.kind == Kind::Husky {
            let start = if text.starts_with("#!") { text.find('\n')? + 1 } else { 0 };
            return Some([&text[..start], &script::block(), &text[start..]].concat());
        }
        let (keys, entry) = self.entry();
        self.file.extension().filter(|end| *end == "yml" || *end == "yaml")?;
        yaml_entry::insert(text, keys, &entry)
    }

    /// Gives the file.
    pub(super) fn add(&self, cx: &Context, top: &Path) -> Result<PathBuf> {
        if self.has_scan() {
            return Ok(self.file.clone());
        }
        let is_new = !self.file.exists();
        let text = self.with_entry(&self.text()?).ok_or_else(|| {
            Error::failed(
                format!("cannot add the scan to {}, which is not YAML with one key to a line", self.file.display()),
                "add a step there that runs `cargo capy scan --staged` before each commit, and run this again",
            )
        })?;
        Staged::new(&self.file, text.as_bytes(), Readers::Anyone)?.commit()?;
        let shown = self.file.strip_prefix(top).unwrap_or(&self.file);
        if self.kind != Kind::Lefthook {
            cx.note(format_args!(
                "commit {}; its new lines do nothing for a teammate who has not run this command",
                shown.display()
            ));
        } else if is_new {
            let exclude = git_path(top, "info/exclude")?;
            let _ = exclude.parent().map(std::fs::create_dir_all);
            files::append_line(&exclude, &crate::git::literal_pattern(shown))?;
        }
        // husky 8 has git run the file itself.
        if self.kind == Kind::Husky && is_new {
            os::make_executable(&self.file)
                .map_err(|error| Error::io("write", &self.file, &error))?;
        }
        Ok(self.file.clone())
    }

    pub(super) fn remove(&self) -> Result<()> {
        let text = self.text()?;
        match yaml_entry::remove(&text, &self.entry().1) {
            Some(_) if self.with_entry("") == Some(text) => files::remove_if_present(&self.file),
            Some(rest) => Staged::new(&self.file, rest.as_bytes(), Readers::Anyone)?.commit(),
            None => Ok(()),
        }
    }
}

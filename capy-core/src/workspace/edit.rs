//! Changes a `Cargo.toml`, and leaves every other line as it was.

use toml_edit::{Array, DocumentMut, Item, Table, TableLike, Value, value};

use super::Manifest;
use super::manifest::HELP;
use super::versions::{
    AGES_VERSION, GUARDS_VERSION, JUDGE_PUBLIC, JUDGED_VERSION, PROJECTS_VERSION,
};
use crate::text::line_end_of;
use crate::{EnvName, Error, Name, OrgId, ProjectId, Result};

/// The `dotted_from` of [`ManifestEdit::dotted_table`] that gives every new table a header of its own.
const NEVER_DOTTED: usize = usize::MAX;
/// The position that puts a new table at the end of the file.
const AT_END: isize = isize::MAX;

/// A manifest with changes that are not yet written.
pub struct ManifestEdit<'a> {
    manifest: &'a Manifest,
    /// The whole file, for changes outside Capy's own table.
    pub document: DocumentMut,
}

impl Manifest {
    /// Starts to change this file.
    pub fn edit(&self) -> Result<ManifestEdit<'_>> {
        let document = self.toml.text().parse();
        let document = document.map_err(|_| self.invalid("this is not valid TOML".into()))?;
        Ok(ManifestEdit {
            manifest: self,
            document,
        })
    }

    fn invalid(&self, cause: String) -> Error {
        Error::invalid(cause, HELP).in_file(self.path().display())
    }

    /// The table that holds, or will hold, the settings.
    pub fn settings_owner(&self) -> &'static str {
        let is_in_package = self
            .capy("package")
            .is_some_and(|table| table.get("org").is_some());
        if self.table("workspace").is_some() && !is_in_package {
            "workspace"
        } else {
            "package"
        }
    }
}

impl ManifestEdit<'_> {
    /// The table at `path`, made if need be.
    pub fn table(&mut self, path: &[&str]) -> Result<&mut dyn TableLike> {
        self.dotted_table(path, NEVER_DOTTED)
    }

    /// Like [`Self::table`], but new tables from the depth `dotted_from` on are written as dotted keys.
    fn dotted_table(&mut self, path: &[&str], dotted_from: usize) -> Result<&mut dyn TableLike> {
        let mut table: &mut dyn TableLike = self.document.as_table_mut();
        for (depth, key) in path.iter().enumerate() {
            if table.get(key).is_none() {
                let mut fresh = Table::new();
                fresh.set_implicit(true);
                fresh.set_dotted(depth >= dotted_from);
                fresh.set_position(Some(AT_END));
                table.insert(key, Item::Table(fresh));
            }
            table = table
                .get_mut(key)
                .and_then(Item::as_table_like_mut)
                .ok_or_else(|| self.manifest.invalid(format!("`{key}` must be a table")))?;
        }
        Ok(table)
    }

    /// The table of the project in `folder`, or of one of its environments.
    fn settings(&mut self, folder: &str, env: Option<&EnvName>) -> Result<&mut dyn TableLike> {
        let mut path = vec![self.manifest.settings_owner(), "metadata", "capy"];
        if !folder.is_empty() || env.is_some() {
            self.require_version(PROJECTS_VERSION)?;
        }
        if !folder.is_empty() {
            path.extend(["projects", folder]);
        }
        let dotted_from = path.len();
        if let Some(env) = env {
            path.extend(["env", env.as_str()]);
        }
        self.dotted_table(&path, dotted_from)
    }

    /// Raises the version of the settings, so that a release which does not know it says to upgrade.
    fn require_version(&mut self, version: i64) -> Result<()> {
        let root = self.table(&[self.manifest.settings_owner(), "metadata", "capy"])?;
        let present = root.get("version").and_then(Item::as_integer);
        if present.is_none_or(|present| present < version) {
            root.insert("version", value(version));
        }
        Ok(())
    }

    /// Makes the releases that know of no guards say to upgrade.
    pub fn require_guards(&mut self) -> Result<()> {
        self.require_version(GUARDS_VERSION)
    }

    /// Has every value under a `public` name judged, also one that was readable before.
    pub fn judge_every_value(&mut self) -> Result<()> {
        self.require_version(JUDGED_VERSION)
    }

    /// Writes `judge-public` where the first `public` name needs it. No value was readable before that.
    fn state_judging(&mut self) -> Result<()> {
        let is_stated = self.manifest.setting(JUDGE_PUBLIC)?.is_some();
        let root = self.table(&[self.manifest.settings_owner(), "metadata", "capy"])?;
        let version = root.get("version").and_then(Item::as_integer);
        if !is_stated && version.is_some_and(|version| version >= AGES_VERSION) {
            root.insert(JUDGE_PUBLIC, value(true));
        }
        Ok(())
    }

    /// Makes a file that is named like a personal one a mere template.
    pub fn add_template(&mut self, folder: &str, file: &str) -> Result<()> {
        self.require_version(GUARDS_VERSION)?;
        add_to_list(self.settings(folder, None)?, "templates", file);
        Ok(())
    }

    /// Sets the org, the root's project and the server.
    pub fn register(
        &mut self,
        org: &OrgId,
        project: &ProjectId,
        server: Option<&str>,
    ) -> Result<()> {
        let table = self.settings("", None)?;
        set_text(table, "org", org.as_str());
        set_text(table, "project", project.as_str());
        if let Some(server) = server {
            set_text(table, "server", server);
        } else {
            table.remove("server");
        }
        Ok(())
    }

    /// Makes a folder a project of its own.
    pub fn add_project(&mut self, folder: &str, project: &ProjectId) -> Result<()> {
        let table = self.settings(folder, None)?;
        set_text(table, "project", project.as_str());
        Ok(())
    }

    /// Names an environment's working copy.
    pub fn set_file(&mut self, folder: &str, env: &EnvName, file: &str) -> Result<()> {
        let table = self.settings(folder, Some(env))?;
        set_text(table, "file", file);
        Ok(())
    }

    /// Adds to an environment's `public` or `build-env`.
    pub fn add_names(
        &mut self,
        folder: &str,
        env: &EnvName,
        list: &str,
        names: &[Name],
    ) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        if list == "public" {
            self.state_judging()?;
        }
        let table = self.settings(folder, Some(env))?;
        let is_new = table.get(list).is_none();
        for name in names {
            add_to_list(table, list, name.as_str());
        }
        if let (true, Some(list)) = (is_new, table.get_mut(list).and_then(Item::as_array_mut)) {
            wrap(list);
        }
        Ok(())
    }

    /// Keeps a folder from being taken for a member of the workspace.
    pub fn exclude(&mut self, folder: &str) -> Result<()> {
        let table = self.table(&["workspace"])?;
        add_to_list(table, "exclude", folder);
        Ok(())
    }

    /// Whether anything was changed.
    pub fn is_changed(&self) -> bool {
        // Lines are compared, since toml_edit changes their ends.
        let edited = self.document.to_string();
        edited.lines().ne(self.manifest.toml.text().lines())
    }

    /// The file's new bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let edited = restore_line_ends(self.manifest.toml.text(), &self.document.to_string());
        self.manifest.encoding.encode(&edited).to_vec()
    }
}

/// Sets a key. One that already has this text is left alone, and so keeps its spelling and comment.
fn set_text(table: &mut dyn TableLike, key: &str, text: &str) {
    if table.get(key).and_then(Item::as_str) != Some(text) {
        table.insert(key, value(text));
    }
}

fn add_to_list(table: &mut dyn TableLike, key: &str, text: &str) {
    let item = table.entry(key).or_insert(value(Array::new()));
    let Some(list) = item.as_array_mut() else {
        return;
    };
    if list.iter().any(|entry| entry.as_str() == Some(text)) {
        return;
    }
    // In a list with a line for each entry, the new one gets a line too.
    match line_break_before_last(list) {
        Some(indent) => list.push_formatted(Value::from(text).decorated(indent, "")),
        None => list.push(text),
    }
}

/// Spreads a long list over lines that a reviewer can read.
fn wrap(list: &mut Array) {
    const WIDTH: usize = 72;
    if list.to_string().len() <= WIDTH {
        return;
    }
    let mut used = WIDTH;
    for entry in list.iter_mut() {
        let length = entry.as_str().map_or(0, str::len) + r#""", "#.len();
        if used + length > WIDTH {
            entry.decor_mut().set_prefix("\n    ");
            used = 0;
        }
        used += length;
    }
    list.set_trailing_comma(true);
    list.set_trailing("\n");
}

/// The line break and the indent before a list's last entry, if that starts a line.
fn line_break_before_last(list: &Array) -> Option<String> {
    let before = list.iter().last()?.decor().prefix()?.as_str()?;
    let line_break = before.rfind('\n')?;
    Some(before[line_break..].to_owned())
}

/// Gives each line that was there before its own end back, since toml_edit prints only LF.
fn restore_line_ends(original: &str, edited: &str) -> String {
    let usual_end = line_end_of(original);
    let old_lines: Vec<&str> = original.split_inclusive('\n').collect();
    let mut out = String::with_capacity(edited.len());
    let mut next = 0;
    for line in edited.lines() {
        // Two old lines are tried, since the next one may have been changed or removed.
        let found = (next..old_lines.len())
            .take(2)
            .find(|at| old_lines[*at].trim_end_matches(['\r', '\n']) == line);
        if let Some(at) = found {
            next = at + 1;
        }
        match found.map(|at| old_lines[at]) {
            Some(old) if old.ends_with('\n') => out.push_str(old),
            _ => out.extend([line, usual_end]),
        }
    }
    out
}

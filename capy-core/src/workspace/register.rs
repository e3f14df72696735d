//! Writes a project's ids into `Cargo.toml`, and leaves every other line as it was.

use toml_edit::{DocumentMut, Item, Table, TableLike, value};

use super::Manifest;
use super::manifest::HELP;
use crate::text::line_end_of;
use crate::{Error, OrgId, Project, Result};

impl Manifest {
    /// The file's bytes with `org`, `project` and `server` set.
    pub fn with_project(
        &self,
        org: &OrgId,
        project: &Project,
        server: Option<&str>,
    ) -> Result<Vec<u8>> {
        let original = self.toml.text();
        let invalid = |cause: String| Error::invalid(cause, HELP).in_file(self.path().display());
        let mut document: DocumentMut =
            original.parse().map_err(|_| invalid("this is not valid TOML".into()))?;
        let has = |owner| {
            self.table(owner).and_then(|t| t.get("metadata")?.get("capy")?.get("org")).is_some()
        };
        let owner = if self.table("workspace").is_some() && !has("package") {
            "workspace"
        } else {
            "package"
        };

        let mut table: &mut dyn TableLike = document.as_table_mut();
        for key in [owner, "metadata", "capy"] {
            let mut fresh = Table::new();
            fresh.set_implicit(true);
            fresh.set_position(Some(isize::MAX));
            if table.get(key).is_none() {
                table.insert(key, Item::Table(fresh));
            }
            table = table
                .get_mut(key)
                .and_then(Item::as_table_like_mut)
                .ok_or_else(|| invalid(format!("`{key}` must be a table")))?;
        }
        let fields =
            [("org", Some(org.as_str())), ("project", Some(project.as_str())), ("server", server)];
        for (key, text) in fields.into_iter().filter_map(|(key, text)| Some((key, text?))) {
            if table.get(key).and_then(Item::as_str) != Some(text) {
                table.insert(key, value(text));
            }
        }
        if server.is_none() {
            table.remove("server");
        }
        let edited = restore_line_ends(original, &document.to_string());
        Ok(self.encoding.encode(&edited).to_vec())
    }
}

/// toml_edit prints LF. Each line that was there before gets its own end back.
fn restore_line_ends(original: &str, edited: &str) -> String {
    let usual = line_end_of(original);
    let mut old_lines = original.split_inclusive('\n').peekable();
    let mut out = String::with_capacity(edited.len());
    for line in edited.lines() {
        match old_lines.next_if(|old| old.trim_end_matches(['\r', '\n']) == line) {
            Some(old) if old.ends_with('\n') => out.push_str(old),
            _ => out.extend([line, usual]),
        }
    }
    out
}

//! A program's file of settings, as a list of its values and the lines that hold them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::path::Path;

use capy_core::text::{Encoding, read_file};
use zeroize::Zeroizing;

use super::part::{CARGO_ENV_TABLE, open_cargo_values};
use super::read::{Input, by_name, with_line_feeds};
use super::tree::{Field, Flaw, Node};
use super::{json, tera, toml};
use crate::error::{Error, Result};

const MAX_SETTINGS_BYTES: usize = 256 << 10;
/// No variable's name is longer, and each entry has a copy of the keys above it.
const MAX_PATH_BYTES: usize = 255;
/// How many bytes may be parsed again to try deletions, in one file.
const MAX_TRIED_BYTES: usize = 16 << 20;

pub(crate) struct SettingsFile {
    text: Zeroizing<String>,
    format: Input,
    is_cargos: bool,
    pub(crate) entries: Vec<Setting>,
    /// The keys at the top of the file that hold tables.
    pub(crate) tables: Vec<String>,
}

/// One value that is no table.
pub(crate) struct Setting {
    pub(crate) path: Vec<String>,
    pub(crate) line: usize,
    /// It is `None` for a value that has no certain text, such as a template's tag.
    pub(crate) text: Option<Zeroizing<String>>,
    pub(crate) is_bare: bool,
    pub(crate) is_in_list: bool,
    /// The line of each key above it, from the top down.
    lines_above: Vec<usize>,
}

impl SettingsFile {
    /// Reads TOML, YAML or JSON, by the file's extension.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let label = path.file_name().unwrap_or_default().to_string_lossy();
        let bytes = read_file(path, MAX_SETTINGS_BYTES)?.unwrap_or_default();
        let (_, decoded) = Encoding::decode(&bytes)?;
        let mut file = Self {
            text: with_line_feeds(decoded.trim_start_matches('\u{feff}')),
            format: by_name(path).unwrap_or(Input::Toml),
            is_cargos: path.with_file_name("").ends_with(".cargo"),
            entries: Vec::new(),
            tables: Vec::new(),
        };
        let fields = file.parse(&file.text).map_err(|flaw| {
            Error::failed(format!("{label}:{}: {}", flaw.line, flaw.cause), flaw.help)
        })?;
        let tables = fields
            .iter()
            .filter(|field| matches!(field.node, Node::Map(_)));
        file.tables = tables.map(|field| field.key.clone()).collect();
        file.entries = entries_of(&fields);
        Ok(file)
    }

    fn parse(&self, text: &str) -> std::result::Result<Vec<Field>, Flaw> {
        let root = match self.format {
            Input::Yaml => tera::parse(text)?,
            Input::Json => json::parse(text)?,
            Input::Toml | Input::Dotenv | Input::Docker => toml::parse(text)?,
        };
        let Node::Map(mut fields) = root else {
            return Ok(Vec::new());
        };
        for field in &mut fields {
            if self.is_cargos
                && field.key == CARGO_ENV_TABLE
                && let Node::Map(variables) = &mut field.node
            {
                open_cargo_values(variables);
            }
        }
        Ok(fields)
    }

    pub(crate) fn line(&self, number: usize) -> &str {
        self.text
            .lines()
            .nth(number.wrapping_sub(1))
            .unwrap_or_default()
    }

    /// The lines whose deletion takes each of these entries out, and changes no other. Each deletion is
    /// tried on a copy. An entry is missing from the answer if it shares a line with one that stays.
    pub(crate) fn lines_of(&self, indexes: &[usize]) -> BTreeMap<usize, RangeInclusive<usize>> {
        let mut tries_left = MAX_TRIED_BYTES / self.text.len().max(1);
        let mut found = BTreeMap::new();
        for &index in indexes {
            let entry = &self.entries[index];
            let later = self.entries.iter().map(|other| other.line);
            let next = later.filter(|line| *line > entry.line).min();
            let last = next.map_or(self.text.lines().count(), |next| next - 1);
            for end in self.last_comment_in(entry, last)..=last {
                if tries_left == 0 {
                    return found;
                }
                tries_left -= 1;
                found.insert(index, entry.line..=end);
                if self.is_exact_deletion(&found) {
                    break;
                }
                found.remove(&index);
            }
        }
        found
    }

    /// A line of a value that starts with `#` would stay behind as a comment, and no parser would show it.
    /// This gives the last such line up to `last`, or else the entry's first line.
    fn last_comment_in(&self, entry: &Setting, last: usize) -> usize {
        let value = entry.text.as_deref().map_or("", String::as_str);
        let mut end = entry.line;
        for (line, number) in self.text.lines().zip(1..=last).skip(entry.line) {
            let line = line.trim();
            if line.starts_with('#') && value.lines().any(|own| own.trim() == line) {
                end = number;
            }
        }
        end
    }

    /// All lines to delete for these entries. YAML reads a key with nothing below it as a null, which
    /// would hide the same table in another file, so such a key goes too.
    pub(crate) fn with_emptied_keys(
        &self,
        deleted: &BTreeMap<usize, RangeInclusive<usize>>,
    ) -> BTreeSet<usize> {
        let mut lines = BTreeSet::from_iter(deleted.values().cloned().flatten());
        if self.format != Input::Yaml {
            return lines;
        }
        let mut emptied = BTreeSet::new();
        let mut still_used = BTreeSet::new();
        for (index, entry) in self.entries.iter().enumerate() {
            if deleted.contains_key(&index) {
                emptied.extend(entry.lines_above.iter().copied());
            } else {
                still_used.extend(entry.lines_above.iter().copied());
            }
        }
        lines.extend(emptied.difference(&still_used));
        lines
    }

    fn is_exact_deletion(&self, deleted: &BTreeMap<usize, RangeInclusive<usize>>) -> bool {
        let lines = self.with_emptied_keys(deleted);
        let mut rest = Zeroizing::new(String::with_capacity(self.text.len()));
        for (line, number) in self.text.split_inclusive('\n').zip(1..) {
            if !lines.contains(&number) {
                rest.push_str(line);
            }
        }
        let Ok(Some(after)) = self
            .parse(&rest)
            .map(|fields| self.entries_if_table(&rest, &fields))
        else {
            return false;
        };
        let kept = self
            .entries
            .iter()
            .enumerate()
            .filter(|(index, _)| !deleted.contains_key(index));
        let expected = kept.map(|(_, entry)| (&entry.path, &entry.text));
        expected.eq(after.iter().map(|entry| (&entry.path, &entry.text)))
    }

    /// What is left of a value of several lines can be a whole YAML document, which is no table.
    fn entries_if_table(&self, text: &str, fields: &[Field]) -> Option<Vec<Setting>> {
        let is_blank = |line: &str| line.is_empty() || line == "---" || line.starts_with('#');
        let is_table = self.format != Input::Yaml
            || !fields.is_empty()
            || text.lines().map(str::trim).all(is_blank);
        is_table.then(|| entries_of(fields))
    }
}

fn entries_of(fields: &[Field]) -> Vec<Setting> {
    let mut entries = Vec::new();
    for field in fields {
        add(&mut vec![field], &field.node, false, &mut entries);
    }
    entries
}

/// Adds the values in `node`, which is or lies in the value of the last of `keys`.
fn add<'a>(
    keys: &mut Vec<&'a Field>,
    node: &'a Node,
    is_in_list: bool,
    entries: &mut Vec<Setting>,
) {
    let path_bytes: usize = keys.iter().map(|field| field.key.len()).sum();
    let text = match node {
        Node::Map(fields) if path_bytes <= MAX_PATH_BYTES => {
            for field in fields {
                keys.push(field);
                add(keys, &field.node, is_in_list, entries);
                keys.pop();
            }
            return;
        }
        Node::List(items) if !items.is_empty() && path_bytes <= MAX_PATH_BYTES => {
            for item in items {
                add(keys, item, true, entries);
            }
            return;
        }
        Node::Text(text) => Some(Zeroizing::clone(text)),
        Node::Map(_) | Node::List(_) | Node::Null | Node::Unusable(..) => None,
    };
    let Some((own, above)) = keys.split_last() else {
        return;
    };
    entries.push(Setting {
        path: keys.iter().map(|field| field.key.clone()).collect(),
        line: own.line,
        text,
        is_bare: own.is_bare,
        is_in_list,
        lines_above: above.iter().map(|field| field.line).collect(),
    });
}

//! A lossless reader and rewriter of `.env` files.
//!
//! `scan` finds where each name and value stands, `interpret` reads a value, and `rewrite`
//! changes values and nothing else.

#[cfg(feature = "client")]
mod dialect;
mod foreign_quotes;
mod interpret;
#[cfg(feature = "client")]
mod lint;
#[cfg(feature = "client")]
mod outline;
#[cfg(feature = "client")]
mod rewrite;
#[cfg(feature = "client")]
mod salvage;
mod scan;

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};

pub use interpret::WELL_KNOWN;
#[cfg(feature = "client")]
pub use {
    dialect::Dialect,
    lint::Warning,
    outline::Outline,
    rewrite::{can_hold, quote},
};

use crate::gather::gather;
use crate::order::{cycle_error, evaluation_order};
use crate::text::{Encoding, too_large};
use crate::{Error, MAX_FILE_BYTES, MAX_VARIABLES, Name, Result, Snippet, Value, Wiped};

/// What stands after a name's `=`.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Entry {
    /// A value in the clear.
    Plain(Value),
    /// An encrypted value.
    Snippet(Snippet),
}

/// Entries by name.
pub type Entries = BTreeMap<Name, Entry>;

/// A parsed file that remembers every byte.
#[derive(Default)]
pub struct Document {
    #[cfg_attr(not(feature = "client"), allow(dead_code))]
    encoding: Encoding,
    text: Wiped<String>,
    layout: scan::Layout,
    entries: Entries,
}

impl Document {
    /// Parses a file. An error names the line and the cause, and never shows the line.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(too_large(MAX_FILE_BYTES));
        }
        let (encoding, text) = Encoding::decode(bytes)?;
        let mut document = Self::unread(encoding, text.into());
        document.read()?;
        Ok(document)
    }

    /// Like [`Document::parse`], but takes the buffer of a sound UTF-8 file and so saves a copy.
    /// Any other file is handed back.
    #[cfg(feature = "client")]
    pub fn take_utf8(bytes: Wiped<Vec<u8>>) -> std::result::Result<Self, Wiped<Vec<u8>>> {
        let has_mark = bytes.starts_with("\u{feff}".as_bytes());
        if has_mark || bytes.len() > MAX_FILE_BYTES || bytes.contains(&0) {
            return Err(bytes);
        }
        let mut document = Self::unread(Encoding::Utf8, bytes.into_text()?);
        match document.read() {
            Ok(()) => Ok(document),
            Err(_) => Err(document.text.into_bytes()),
        }
    }

    fn unread(encoding: Encoding, text: Wiped<String>) -> Self {
        Self {
            encoding,
            text,
            ..Self::default()
        }
    }

    fn read(&mut self) -> Result<()> {
        self.layout = scan::scan(&self.text, scan::OnUnusable::Fail)?;
        self.know_also(&|_| false)
    }

    /// The file's text, without any byte-order mark.
    pub fn expose_text(&self) -> &str {
        &self.text
    }

    /// Reads the values again, with a bare `$NAME` as a reference also if `is_defined_elsewhere`
    /// says that another file has the name.
    pub fn know_also(&mut self, is_defined_elsewhere: &dyn Fn(&str) -> bool) -> Result<()> {
        self.entries = self.read_entries(is_defined_elsewhere)?;
        self.refuse_cycle()
    }

    fn refuse_cycle(&self) -> Result<()> {
        let Err(cycle) = evaluation_order(&self.templates()) else {
            return Ok(());
        };
        Err(cycle_error(&cycle).at_line(self.line_of(cycle[0]).unwrap_or(1)))
    }

    fn read_entries(&self, is_defined_elsewhere: &dyn Fn(&str) -> bool) -> Result<Entries> {
        let assignments = &self.layout.assignments;
        // The set is built lazily, since only a `$` needs it, and a synced file has none.
        let names = LazyCell::new(|| {
            gather::<_, BTreeSet<_>>(
                assignments
                    .iter()
                    .map(|assignment| assignment.name.as_str()),
            )
        });
        let is_defined = |name: &str| names.contains(name) || is_defined_elsewhere(name);
        let read = |assignment: &scan::Assignment| {
            let entry = interpret::read(&self.text, assignment, &is_defined);
            entry.map_err(|error| error.at_line(assignment.line))
        };

        // Building the map at once is much quicker than filling it. The loop below is then needed only
        // to report a repeated name or the limit. A user's build has only that loop, which compiles sooner.
        #[cfg(feature = "client")]
        if assignments.len() <= MAX_VARIABLES {
            let mut all = Vec::with_capacity(assignments.len());
            for assignment in assignments {
                all.push((assignment.name.clone(), read(assignment)?));
            }
            let entries = Entries::from_iter(all);
            if entries.len() == assignments.len() {
                return Ok(entries);
            }
        }

        let mut entries = Entries::new();
        for assignment in assignments {
            let name = &assignment.name;
            let earlier = entries.insert(name.clone(), read(assignment)?);
            if earlier.is_some_and(|earlier| earlier != entries[name]) {
                let first = self.line_of(name).unwrap_or(1);
                return Err(Error::invalid(
                    format!(
                        "{name} is defined twice with different values, here and on line {first}"
                    ),
                    "keep the line that you mean, and delete the other",
                )
                .at_line(assignment.line));
            }
            if entries.len() > MAX_VARIABLES {
                return Err(Error::invalid(
                    "the file passes the limit of 20,000 variables",
                    "remove variables, or split them between projects",
                )
                .at_line(assignment.line));
            }
        }
        Ok(entries)
    }

    fn templates(&self) -> Vec<(&Name, &Value)> {
        let templates = self.entries.iter().filter_map(|(name, entry)| match entry {
            Entry::Plain(value) if value.is_template() => Some((name, value)),
            _ => None,
        });
        templates.collect()
    }

    /// Every variable in the file.
    pub fn entries(&self) -> &Entries {
        &self.entries
    }

    /// Each name and its line, in the file's own order. One that is defined twice comes twice.
    pub fn names_in_order(&self) -> impl Iterator<Item = (&Name, usize)> {
        self.layout
            .assignments
            .iter()
            .map(|assignment| (&assignment.name, assignment.line))
    }

    /// Whether any value is encrypted.
    pub fn has_snippets(&self) -> bool {
        self.entries
            .values()
            .any(|entry| matches!(entry, Entry::Snippet(_)))
    }

    /// The variables that are not encrypted.
    pub fn plaintext(&self) -> impl Iterator<Item = (&Name, &Value)> {
        self.entries.iter().filter_map(|(name, entry)| match entry {
            Entry::Plain(value) => Some((name, value)),
            Entry::Snippet(_) => None,
        })
    }

    /// The line on which `name` is first defined.
    pub fn line_of(&self, name: &Name) -> Option<usize> {
        self.layout
            .assignments
            .iter()
            .find(|assignment| assignment.name == *name)
            .map(|assignment| assignment.line)
    }
}

//! Typed access to a TOML file, with errors that name the line and never quote it.

use std::ops::Range;
use std::str::FromStr;

use toml_edit::{Document, Item, TableLike};

use crate::text::{is_merge_marker, line_ends};
use crate::{Error, Result};

pub(super) struct Toml {
    document: Document<String>,
    help: &'static str,
}

impl Toml {
    /// `help` is the fix for anything that is wrong with this file.
    pub(super) fn parse(text: &str, help: &'static str) -> Result<Self> {
        let error = match Document::parse(text.to_owned()) {
            Ok(document) => return Ok(Self { document, help }),
            Err(error) => error,
        };
        if let Some(marker) = text.lines().position(is_merge_marker) {
            return Err(Error::invalid("this is the marker of an unresolved merge", help)
                .at_line(marker + 1));
        }
        let at = error.span().and_then(|span| text.get(..span.start)).map_or(0, line_ends);
        let is_odd_space = |c: char| c.is_whitespace() && !c.is_ascii();
        let cause = match text.lines().nth(at) {
            Some(line) if line.contains(is_odd_space) => {
                "this is not valid TOML, and holds a no-break or other odd space".into()
            }
            _ => format!("this is not valid TOML: {}", error.message().trim().replace('\n', "; ")),
        };
        Err(locate(Error::invalid(cause, help), text, error.span()))
    }

    pub(super) fn root(&self) -> Node<'_> {
        Node { file: self, key: "", item: self.document.as_item() }
    }

    pub(super) fn document(&self) -> &Document<String> {
        &self.document
    }
}

fn locate(error: Error, text: &str, span: Option<Range<usize>>) -> Error {
    match span.and_then(|span| text.get(..span.start)) {
        Some(before) => error.at_line(line_ends(before) + 1),
        None => error,
    }
}

/// One value or table, with its key.
#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    file: &'a Toml,
    pub(super) key: &'a str,
    item: &'a Item,
}

impl<'a> Node<'a> {
    pub(super) fn error(self, cause: impl Into<String>) -> Error {
        self.place(Error::invalid(cause, ""))
    }

    /// Gives `error` this node's line and the file's fix.
    pub(super) fn place(self, error: Error) -> Error {
        self.locate(error.with_help(self.file.help))
    }

    /// Gives `error` this node's line.
    pub(super) fn locate(self, error: Error) -> Error {
        locate(error, self.file.document.raw(), self.item.span())
    }

    fn expect<T>(self, found: Option<T>, kind: &str) -> Result<T> {
        found.ok_or_else(|| self.error(format!("`{}` must be {kind}", self.key)))
    }

    fn table(self) -> Result<&'a dyn TableLike> {
        self.expect(self.item.as_table_like(), "a table")
    }

    /// The node under `key`, if this is a table that has it.
    pub(super) fn get(self, key: &str) -> Option<Self> {
        let (key, item) = self.item.as_table_like()?.get_key_value(key)?;
        Some(Self { file: self.file, key: key.get(), item })
    }

    pub(super) fn required(self, key: &str) -> Result<Self> {
        self.table()?;
        self.get(key).ok_or_else(|| self.error(format!("`{key}` is missing")))
    }

    pub(super) fn children(self) -> Result<impl Iterator<Item = Self>> {
        Ok(self.table()?.iter().map(move |(key, item)| Self { file: self.file, key, item }))
    }

    /// Refuses unknown keys, so that a misspelt setting is not silently ignored.
    pub(super) fn only(self, known: &[&str]) -> Result<()> {
        match self.children()?.find(|child| !known.contains(&child.key)) {
            Some(child) => Err(child.error(format!(
                "`{}` is not a key that this release knows here; those are: {}",
                child.key.escape_debug(),
                known.join(", ")
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn text(self) -> Result<&'a str> {
        self.expect(self.item.as_str(), "a string")
    }

    pub(super) fn integer(self) -> Result<i64> {
        self.expect(self.item.as_integer(), "a whole number")
    }

    pub(super) fn boolean(self) -> Result<bool> {
        self.expect(self.item.as_bool(), "true or false")
    }

    pub(super) fn texts(self) -> Result<Vec<&'a str>> {
        let texts =
            self.item.as_array().and_then(|array| array.iter().map(|v| v.as_str()).collect());
        self.expect(texts, "a list of strings")
    }

    pub(super) fn parse<T: FromStr<Err = Error>>(self) -> Result<T> {
        self.text()?.parse().map_err(|error| self.place(error))
    }

    pub(super) fn parse_key<T: FromStr<Err = Error>>(self) -> Result<T> {
        self.key.parse().map_err(|error| self.place(error))
    }

    /// Checks a `version` key, which may be left out while it is 1.
    pub(super) fn version_is_known(self, what: &str) -> Result<()> {
        let Some(version) = self.get("version") else { return Ok(()) };
        match version.integer()? {
            1 => Ok(()),
            2.. => Err(Error::too_new(what)),
            _ => Err(version.error("`version` must be 1")),
        }
    }
}

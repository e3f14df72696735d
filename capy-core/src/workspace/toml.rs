//! Typed access to a TOML file, with errors that name the line and never quote it.

use std::str::FromStr;

use ::toml::de::{DeTable, DeValue};

use crate::text::{is_merge_marker, line_ends};
use crate::{Error, Result};

pub(super) struct Toml {
    text: String,
    root: Item,
    help: &'static str,
}

/// An owned copy of a parsed value. The parser's own tree borrows the text, so it cannot be kept beside it.
struct Item {
    /// The offset in the text, from which an error gets its line.
    start: usize,
    content: Content,
}

enum Content {
    Table(Vec<(String, Item)>),
    List(Vec<Item>),
    Text(String),
    Integer(i64),
    Boolean(bool),
    Other,
}

impl Item {
    fn copied(value: &DeValue<'_>, start: usize) -> Self {
        let copy = |value: &::toml::Spanned<DeValue<'_>>| {
            Self::copied(value.get_ref(), value.span().start)
        };
        let content = match value {
            DeValue::Table(table) => Content::Table(
                table
                    .iter()
                    .map(|(key, value)| (key.get_ref().to_string(), copy(value)))
                    .collect(),
            ),
            DeValue::Array(list) => Content::List(list.iter().map(copy).collect()),
            DeValue::String(text) => Content::Text(text.to_string()),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_or(Content::Other, Content::Integer),
            DeValue::Boolean(truth) => Content::Boolean(*truth),
            _ => Content::Other,
        };
        Self { start, content }
    }

    fn text(&self) -> Option<&str> {
        if let Content::Text(text) = &self.content {
            Some(text)
        } else {
            None
        }
    }
}

impl Toml {
    /// `help` is the fix for anything that is wrong with this file.
    pub(super) fn parse(text: &str, help: &'static str) -> Result<Self> {
        let table = DeTable::parse(text).map_err(|error| syntax_error(&error, text, help))?;
        Ok(Self {
            text: text.to_owned(),
            root: Item::copied(&DeValue::Table(table.into_inner()), 0),
            help,
        })
    }

    pub(super) fn root(&self) -> Node<'_> {
        Node {
            file: self,
            key: "",
            item: &self.root,
        }
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }
}

/// Explains why `text` does not parse. The parser's own display is not used, since it quotes the line.
fn syntax_error(error: &::toml::de::Error, text: &str, help: &str) -> Error {
    if let Some(index) = text.lines().position(is_merge_marker) {
        return Error::invalid("this is the marker of an unresolved merge", help)
            .at_line(index + 1);
    }
    let start = error.span().map(|span| span.start);
    let line_index = start
        .and_then(|start| text.get(..start))
        .map_or(0, line_ends);
    let is_odd_space = |c: char| c.is_whitespace() && !c.is_ascii();
    let cause = match text.lines().nth(line_index) {
        Some(line) if line.contains(is_odd_space) => {
            "this is not valid TOML, and holds a no-break or other odd space".into()
        }
        _ => format!(
            "this is not valid TOML: {}",
            error.message().trim().replace('\n', "; ")
        ),
    };
    locate(Error::invalid(cause, help), text, start)
}

/// Gives `error` the line of the offset `start` in `text`, if there is one.
fn locate(error: Error, text: &str, start: Option<usize>) -> Error {
    match start.and_then(|start| text.get(..start)) {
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

/// The children of a table that may be left out, and then has none.
pub(super) fn children_of(table: Option<Node<'_>>) -> Result<impl Iterator<Item = Node<'_>>> {
    let children = match table {
        Some(table) => Some(table.children()?),
        None => None,
    };
    Ok(children.into_iter().flatten())
}

impl<'a> Node<'a> {
    /// An error with this node's line and the file's fix.
    pub(super) fn error(self, cause: impl Into<String>) -> Error {
        self.place(Error::invalid(cause, ""))
    }

    /// Gives `error` this node's line and the file's fix.
    pub(super) fn place(self, error: Error) -> Error {
        self.locate(error.with_help(self.file.help))
    }

    /// Gives `error` this node's line.
    pub(super) fn locate(self, error: Error) -> Error {
        locate(error, &self.file.text, Some(self.item.start))
    }

    fn is_not(self, kind: &str) -> Error {
        self.error(format!("`{}` must be {kind}", self.key))
    }

    fn table(self) -> Result<&'a [(String, Item)]> {
        if let Content::Table(table) = &self.item.content {
            Ok(table)
        } else {
            Err(self.is_not("a table"))
        }
    }

    /// The node under `key`, if this is a table that has it.
    pub(super) fn get(self, key: &str) -> Option<Self> {
        self.children().ok()?.find(|child| child.key == key)
    }

    pub(super) fn required(self, key: &str) -> Result<Self> {
        self.table()?;
        self.get(key)
            .ok_or_else(|| self.error(format!("`{key}` is missing")))
    }

    pub(super) fn children(self) -> Result<impl Iterator<Item = Self>> {
        Ok(self.table()?.iter().map(move |(key, item)| Self {
            file: self.file,
            key,
            item,
        }))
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
        self.item.text().ok_or_else(|| self.is_not("a string"))
    }

    pub(super) fn integer(self) -> Result<i64> {
        if let Content::Integer(number) = self.item.content {
            Ok(number)
        } else {
            Err(self.is_not("a whole number"))
        }
    }

    /// The boolean under `key`, which is false if it is left out.
    pub(super) fn flag(self, key: &str) -> Result<bool> {
        self.get(key).map_or(Ok(false), Self::boolean)
    }

    pub(super) fn boolean(self) -> Result<bool> {
        if let Content::Boolean(truth) = self.item.content {
            Ok(truth)
        } else {
            Err(self.is_not("true or false"))
        }
    }

    pub(super) fn texts(self) -> Result<Vec<&'a str>> {
        let wrong_type = || self.is_not("a list of strings");
        let Content::List(list) = &self.item.content else {
            return Err(wrong_type());
        };
        list.iter()
            .map(|item| item.text().ok_or_else(wrong_type))
            .collect()
    }

    pub(super) fn parse<T: FromStr<Err = Error>>(self) -> Result<T> {
        self.text()?.parse().map_err(|error| self.place(error))
    }

    pub(super) fn parse_key<T: FromStr<Err = Error>>(self) -> Result<T> {
        self.key.parse().map_err(|error| self.place(error))
    }

    /// Reads a `version` key, which may be left out while it is 1.
    pub(super) fn known_version(self, what: &str, newest: i64) -> Result<i64> {
        let Some(version) = self.get("version") else {
            return Ok(1);
        };
        match version.integer()? {
            ..1 => Err(version.error("`version` must be 1 or more")),
            later if later > newest => Err(Error::too_new(what)),
            known => Ok(known),
        }
    }
}

//! What JSON, YAML and TOML have in common, with every scalar as it was written.

use std::rc::Rc;

use capy_core::{MAX_FILE_BYTES, MAX_VARIABLES, Name, Value, Values};
use zeroize::Zeroizing;

use crate::error::Error;

const MAX_DEPTH: usize = 16;

pub(super) enum Node {
    /// Shared, since a YAML alias repeats it for free.
    Text(Rc<Zeroizing<String>>),
    Map(Vec<Field>),
    List(Vec<Node>),
    Null,
}

pub(super) struct Field {
    pub(super) key: String,
    pub(super) line: usize,
    pub(super) node: Node,
}

/// What is wrong at one line.
pub(super) struct Flaw {
    line: usize,
    cause: String,
    help: String,
}

impl Flaw {
    pub(super) fn new(line: usize, cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self { line, cause: cause.into(), help: help.into() }
    }

    pub(super) fn syntax(line: usize, format: &str, why: &str) -> Self {
        Self::new(
            line,
            format!("this is not valid {format}: {why}"),
            "correct it, or name the right --format",
        )
    }

    pub(super) fn in_file(self, label: &str) -> Error {
        Error::failed(format!("{label}:{}: {}", self.line, self.cause), self.help)
    }
}

pub(super) fn check_depth(depth: usize, line: usize) -> Result<(), Flaw> {
    if depth <= MAX_DEPTH {
        Ok(())
    } else {
        Err(Flaw::new(line, "this is nested more than 16 deep", "flatten it"))
    }
}

/// Room for 20,000 variables with all that a tool says about each.
pub(super) const MAX_ENTRIES: usize = 400_000;

pub(super) fn check_count(entries: usize, line: usize) -> Result<(), Flaw> {
    if entries <= MAX_ENTRIES {
        Ok(())
    } else {
        Err(Flaw::new(
            line,
            "the file has more than 400,000 entries",
            "check that it is the right file",
        ))
    }
}

/// Finds the line of a byte offset.
pub(super) struct Lines(Vec<usize>);

impl Lines {
    pub(super) fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(at, _)| at).collect())
    }

    pub(super) fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|end| *end < offset) + 1
    }
}

impl Node {
    pub(super) fn text(text: impl Into<String>) -> Self {
        Self::Text(Rc::new(Zeroizing::new(text.into())))
    }

    fn is_dopplers(&self) -> bool {
        let is_own = |field: &Field| {
            ["computed", "raw", "note"].iter().any(|start| field.key.starts_with(start))
        };
        matches!(self, Self::Map(fields) if fields.iter().all(is_own))
            && self.field("note").is_some()
    }

    fn field(&self, key: &str) -> Option<&Field> {
        let Self::Map(fields) = self else { return None };
        fields.iter().find(|field| field.key == key)
    }
}

/// The variables in a document. Nested names are joined with `_`.
pub(super) fn flatten(root: Node) -> Result<Values, Flaw> {
    let mut flat = Flat { values: Values::new(), bytes: 0 };
    let not_a_table = || {
        Flaw::new(1, "this is not a table of names and values", "check the command that made it")
    };
    match &root {
        Node::Map(fields) => fields.iter().try_for_each(|field| flat.add(&field.key, field))?,
        // Infisical prints a list of objects.
        Node::List(items) => {
            for item in items {
                match (item.field("key").map(|key| &key.node), item.field("value")) {
                    (Some(Node::Text(key)), Some(value)) => flat.add(key, value)?,
                    _ => return Err(not_a_table()),
                }
            }
        }
        Node::Null => {}
        Node::Text(_) => return Err(not_a_table()),
    }
    Ok(flat.values)
}

struct Flat {
    values: Values,
    bytes: usize,
}

impl Flat {
    fn add(&mut self, path: &str, Field { line, node, .. }: &Field) -> Result<(), Flaw> {
        let located = |error: capy_core::Error| Flaw::new(*line, error.to_string(), error.help());
        let name: Name = path.parse().map_err(located)?;
        let refuse =
            |cause: &str, help: &str| Err(Flaw::new(*line, format!("{name} {cause}"), help));
        // `doppler secrets --json` gives each value with its note.
        let text = match (node, node.field("computed").filter(|_| node.is_dopplers())) {
            (_, Some(computed)) => return self.add(path, computed),
            (Node::Map(fields), _) if fields.is_empty() => {
                return refuse("is an empty table", "write \"{}\" in quotes, or remove it");
            }
            (Node::Map(fields), _) => {
                return fields
                    .iter()
                    .try_for_each(|field| self.add(&format!("{path}_{}", field.key), field));
            }
            (Node::List(_), _) => {
                return refuse(
                    "is a list, and a variable holds one text",
                    "write it as a quoted string",
                );
            }
            (Node::Null, _) => {
                return refuse("is null", "write \"\" for an empty value, or remove it");
            }
            (Node::Text(text), _) => text,
        };
        self.bytes += text.len();
        if self.bytes > MAX_FILE_BYTES || self.values.len() == MAX_VARIABLES {
            return refuse(
                "passes the limit of 20,000 variables, or of 16 MiB in all",
                "split them between projects",
            );
        }
        let value = Value::literal(text).map_err(located)?;
        match self.values.insert(name.clone(), value.clone()) {
            Some(earlier) if earlier != value => {
                refuse("is defined twice with different values", "keep the one that you mean")
            }
            _ => Ok(()),
        }
    }
}

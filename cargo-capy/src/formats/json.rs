//! JSON, read so that `1.10` keeps its zero and a repeated key is seen.

use std::cell::Cell;

use serde::Deserializer;
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::tree::{Field, Flaw, Lines, MAX_ENTRIES, Node, check_count, check_depth};

struct Reader<'a> {
    text: &'a str,
    lines: Lines,
    entries: Cell<usize>,
}

/// The members of an object, or with empty keys of an array, each still as text.
type Members<'a> = Vec<(String, &'a RawValue)>;

impl<'a> Visitor<'a> for &Reader<'a> {
    type Value = Members<'a>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Members<'a>, M::Error> {
        let mut members = Vec::new();
        while let Some(member) = map.next_entry()? {
            self.count_entry()?;
            members.push(member);
        }
        Ok(members)
    }

    fn visit_seq<S: SeqAccess<'a>>(self, mut list: S) -> Result<Members<'a>, S::Error> {
        let mut members = Vec::new();
        while let Some(item) = list.next_element()? {
            self.count_entry()?;
            members.push((String::new(), item));
        }
        Ok(members)
    }
}

pub(super) fn parse(text: &str) -> Result<Node, Flaw> {
    // Reading a raw value can fail only on syntax, and those messages quote nothing.
    let root: &RawValue = serde_json::from_str(text)
        .map_err(|error| Flaw::syntax(error.line(), "JSON", &error.to_string()))?;
    let reader = Reader {
        text,
        lines: Lines::of(text),
        entries: Cell::new(0),
    };
    reader.node(root, 0)
}

/// The whole text has passed the syntax check, so this is all that can still be wrong in a string.
fn broken_escape(line: usize) -> Flaw {
    Flaw::syntax(line, "JSON", "an escape is half of a surrogate pair")
}

impl<'a> Reader<'a> {
    /// Stops the parser once the limit is passed. [`Self::fields`] then reports it.
    fn count_entry<E: Error>(&self) -> Result<(), E> {
        self.entries.update(|entries| entries + 1);
        if self.entries.get() <= MAX_ENTRIES {
            Ok(())
        } else {
            Err(E::custom("too many"))
        }
    }

    /// A raw value is a slice of the whole text, so its address gives its offset.
    fn line(&self, raw: &RawValue) -> usize {
        self.lines
            .at(raw.get().as_ptr().addr() - self.text.as_ptr().addr())
    }

    fn node(&self, raw: &'a RawValue, depth: usize) -> Result<Node, Flaw> {
        let text = raw.get();
        let line = self.line(raw);
        check_depth(depth, line)?;
        Ok(match text.as_bytes().first() {
            Some(b'{') => Node::Map(self.fields(text, line, depth)?),
            Some(b'[') => {
                let items = self.fields(text, line, depth)?;
                Node::List(items.into_iter().map(|field| field.node).collect())
            }
            Some(b'"') => {
                let string: String = serde_json::from_str(text).map_err(|_| broken_escape(line))?;
                Node::text(string)
            }
            Some(b'n') => Node::Null,
            _ => Node::text(text),
        })
    }

    /// The members of the object or array `text`, which starts at `line`.
    fn fields(&self, text: &'a str, line: usize, depth: usize) -> Result<Vec<Field>, Flaw> {
        let members = serde_json::Deserializer::from_str(text).deserialize_any(self);
        check_count(self.entries.get(), line)?;
        let mut fields = Vec::new();
        for (key, raw) in members.map_err(|_| broken_escape(line))? {
            fields.push(Field {
                key,
                line: self.line(raw),
                node: self.node(raw, depth + 1)?,
                is_bare: !raw.get().starts_with('"'),
            });
        }
        Ok(fields)
    }
}

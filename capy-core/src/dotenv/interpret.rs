//! Reads one value: its escapes, its references, or the snippet that it is.

use zeroize::Zeroizing;

use super::Entry;
use super::scan::{Assignment, Quote};
use crate::template::reference_start;
use crate::value::push_secret;
use crate::{Error, MAX_VALUE_BYTES, Result, Snippet, Value};

/// The names that a bare `$NAME` may refer to even where the file does not define them.
pub const WELL_KNOWN: [&str; 5] = ["HOME", "PWD", "USER", "PATH", "TMPDIR"];

pub(super) type Defined<'a> = &'a dyn Fn(&str) -> bool;

pub(super) fn read(text: &str, assignment: &Assignment, defined: Defined<'_>) -> Result<Entry> {
    let raw = assignment.raw(text);
    if Snippet::is_claimed_by(raw) {
        let name = &assignment.name;
        return raw.parse().map(Entry::Snippet).map_err(|error: Error| {
            error.with_help(format!(
                "replace the whole snippet with the new value, or delete the line and run `cargo capy sync --theirs {name}` to get it back"
            ))
        });
    }
    Reader::run(raw, assignment.quote, defined).finish().map(Entry::Plain)
}

/// Whether the value has a `${` that is no reference, such as the shell's `${NAME:?}`.
#[cfg(feature = "client")]
pub(super) fn has_stray_brace(text: &str, assignment: &Assignment) -> bool {
    Reader::run(assignment.raw(text), assignment.quote, &|_| false).stray_brace
}

/// Builds a value both ways at once, since only its end shows whether it is a template.
#[derive(Default)]
struct Reader {
    literal: Zeroizing<String>,
    template: Zeroizing<String>,
    has_reference: bool,
    open_defaults: usize,
    stray_brace: bool,
}

impl Reader {
    fn run(raw: &str, quote: Quote, defined: Defined<'_>) -> Self {
        let mut reader = Self::default();
        let keeps_backslashes =
            quote == Quote::Single || (quote == Quote::Double && is_drive_path(raw));
        let mut rest = raw;
        while let Some(at) = rest.find(['\\', '$', '}', '\r']) {
            reader.text(&rest[..at]);
            let (special, after) = rest[at..].split_at(1);
            rest = match special {
                "\r" => reader.then("\n", after.strip_prefix('\n').unwrap_or(after)),
                "\\" if !keeps_backslashes => reader.escape(quote, after),
                "$" if quote != Quote::Single => reader.dollar(after, defined),
                "}" if reader.open_defaults > 0 => {
                    reader.open_defaults -= 1;
                    reader.then(special, after)
                }
                _ => reader.then(special, after),
            };
            if reader.literal.len() > MAX_VALUE_BYTES {
                return reader;
            }
        }
        reader.text(rest);
        reader
    }

    fn text(&mut self, text: &str) {
        push_secret(&mut self.literal, text);
        push_secret(&mut self.template, if text == "$" { "$$" } else { text });
    }

    fn then<'a>(&mut self, text: &str, rest: &'a str) -> &'a str {
        self.text(text);
        rest
    }

    fn escape<'a>(&mut self, quote: Quote, after: &'a str) -> &'a str {
        let meaning = match (quote, after.bytes().next()) {
            (_, Some(b'$')) => "$",
            (Quote::Double, Some(b'n')) => "\n",
            (Quote::Double, Some(b'r')) => "\r",
            (Quote::Double, Some(b't')) => "\t",
            (Quote::Double, Some(b'"')) => "\"",
            (Quote::Double, Some(b'\\')) => "\\",
            _ => return self.then("\\", after),
        };
        self.then(meaning, &after[1..])
    }

    fn dollar<'a>(&mut self, after: &'a str, defined: Defined<'_>) -> &'a str {
        if let Some(start) = reference_start(after, self.open_defaults) {
            self.open_defaults += usize::from(start.has_default);
            self.reference(start.name, if start.has_default { ":-" } else { "}" });
            return start.rest;
        }
        let length = after.bytes().take_while(|b| b.is_ascii_alphanumeric() || *b == b'_').count();
        let (name, rest) = after.split_at(length);
        if WELL_KNOWN.contains(&name) || defined(name) {
            self.reference(name, "}");
            return rest;
        }
        self.stray_brace |= after.starts_with('{');
        self.then("$", after)
    }

    fn reference(&mut self, name: &str, end: &str) {
        self.has_reference = true;
        for piece in ["${", name, end] {
            push_secret(&mut self.template, piece);
        }
    }

    fn finish(self) -> Result<Value> {
        let value = match self.has_reference {
            true => Value::template(&self.template)?,
            false => Value::literal(&self.literal)?,
        };
        if self.open_defaults > 0 {
            return Err(Error::invalid(
                "a reference with a default is opened here and never closed",
                "close it with `}`, or write `\\$` for a plain dollar",
            ));
        }
        Ok(value)
    }
}

/// Whether the text starts like `C:\x`, with one backslash.
fn is_drive_path(raw: &str) -> bool {
    matches!(raw.as_bytes(), [drive, b':', b'\\', next, ..] if drive.is_ascii_alphabetic() && *next != b'\\')
}

//! Finds the values that another reader of `.env` files may take differently. A test compares this
//! with the real readers.

use std::collections::BTreeMap;

use super::interpret::{Dollars, dollars, is_drive_path};
use super::scan::{Assignment, Quote};
use super::{Document, Entry};
use crate::Name;

/// A family of readers.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Dialect {
    /// A POSIX shell, which Compose and direnv mostly follow.
    Shell,
    /// Node's `--env-file`, and the `dotenv` package.
    Node,
    /// python-dotenv.
    Python,
}

impl Document {
    /// The variables in plaintext whose spelling may mean something else in `dialect`.
    pub fn differing_in(&self, dialect: Dialect) -> Vec<&Name> {
        let assignments = &self.layout.assignments;
        let mut first_lines = BTreeMap::new();
        for assignment in assignments {
            first_lines
                .entry(assignment.name.as_str())
                .or_insert(assignment.line);
        }
        let mut differing = BTreeMap::new();
        for assignment in assignments {
            let Entry::Plain(value) = &self.entries[&assignment.name] else {
                continue;
            };
            let resolves_differently = |to: &str| {
                // The other readers resolve a reference at once, from the lines above.
                let is_defined_below = first_lines
                    .get(to)
                    .is_some_and(|line| *line > assignment.line);
                // python-dotenv takes a default only for what is not set at all.
                let skips_default = dialect == Dialect::Python
                    && value.text().is_some_and(has_default)
                    && self.may_be_empty(to);
                is_defined_below
                    || to.contains(['.', '-'])
                    || skips_default
                    || differing.contains_key(to)
            };
            if self.spelling_of(assignment).differs_in(dialect)
                || (value.is_template() && dialect == Dialect::Node)
                || value.references().into_iter().any(resolves_differently)
            {
                differing.insert(assignment.name.as_str(), &assignment.name);
            }
        }
        differing.into_values().collect()
    }

    /// Whether the file sets `name` to the empty text, or to a template, which may resolve to it.
    fn may_be_empty(&self, name: &str) -> bool {
        let Some(Entry::Plain(value)) = self.entries.get(name) else {
            return false;
        };
        value.is_template() || value.is_empty()
    }

    fn spelling_of(&self, assignment: &Assignment) -> Spelling<'_> {
        let defined = |name: &str| self.entries.contains_key(name);
        Spelling {
            raw: assignment.raw(&self.text),
            quote: assignment.quote,
            dollars: dollars(&self.text, assignment, &defined),
            follows_space: self.text[..assignment.value.start].ends_with(char::is_whitespace),
        }
    }
}

/// How one value is written in the file.
struct Spelling<'a> {
    raw: &'a str,
    quote: Quote,
    dollars: Dollars,
    /// Whether white space stands between the `=` and the value.
    follows_space: bool,
}

impl Spelling<'_> {
    fn differs_in(&self, dialect: Dialect) -> bool {
        match dialect {
            Dialect::Shell => self.differs_in_shell(),
            Dialect::Node => self.differs_in_node(),
            Dialect::Python => self.differs_in_python(),
        }
    }

    fn differs_in_shell(&self) -> bool {
        if self.follows_space {
            return true;
        }
        let raw = self.raw;
        match self.quote {
            Quote::None => {
                self.dollars.has_stray
                    || raw.contains(char::is_whitespace)
                    || raw.contains(['\\', '\'', '"', '`', '&', ';', '|', '<', '>', '(', ')', '~'])
            }
            Quote::Double => {
                self.dollars.has_stray
                    || is_drive_path(raw)
                    || raw.contains('`')
                    || self.escapes_any("nrt\n}")
                    || (has_default(raw) && raw.contains(['\'', '\\']))
            }
            Quote::Single | Quote::Joined => false,
        }
    }

    fn differs_in_node(&self) -> bool {
        let raw = self.raw;
        match self.quote {
            Quote::None => raw.contains('#') || raw.starts_with('`') || self.escapes_any("$"),
            Quote::Double => is_drive_path(raw) || self.escapes_any("rt\"$"),
            Quote::Single => false,
            Quote::Joined => true,
        }
    }

    fn differs_in_python(&self) -> bool {
        let raw = self.raw;
        // python-dotenv has a default end at the first `}`, and resolves nothing inside it.
        let has_nested_reference = raw.split("${").skip(1).any(|after| !after.contains('}'));
        let dollars_differ =
            self.dollars.has_bare_reference || self.dollars.has_stray_brace || has_nested_reference;
        match self.quote {
            Quote::None => {
                dollars_differ || self.escapes_any("$") || (has_default(raw) && raw.contains('\\'))
            }
            Quote::Double => dollars_differ || is_drive_path(raw) || self.escapes_any("$'abfv"),
            Quote::Single => raw.contains("${") || self.escapes_any("'"),
            Quote::Joined => true,
        }
    }

    /// Whether a backslash stands before one of `signs`, before another backslash, or at the end.
    fn escapes_any(&self, signs: &str) -> bool {
        let mut after_backslashes = self.raw.split('\\').skip(1);
        after_backslashes.any(|after| after.chars().next().is_none_or(|next| signs.contains(next)))
    }
}

fn has_default(raw: &str) -> bool {
    raw.contains("${") && raw.contains(":-")
}

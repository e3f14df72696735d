//! Things in a file that parse, but that their writer may not have meant.

use std::fmt;

use super::scan::{Assignment, Quote, is_invisible, is_space};
use super::{Document, Entry, interpret};
use crate::name::is_name;
use crate::{Name, Snippet};

/// A commented-out value of this length, with no space in it, may be a secret under any name.
const MIN_SECRET_BYTES: usize = 8;

/// Something to tell the user about one line. It never holds a value.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Warning {
    /// The line, counted from 1.
    pub line: usize,
    message: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Document {
    /// What deserves a second look before the file is encrypted.
    pub fn warnings(&self) -> Vec<Warning> {
        let mut warnings = Vec::new();
        for assignment in &self.layout.assignments {
            if !matches!(self.entries[&assignment.name], Entry::Plain(_)) {
                continue;
            }
            for oddity in self.oddities_of(assignment) {
                warnings.push(Warning {
                    line: assignment.line,
                    message: format!("the value of {} {oddity}", assignment.name),
                });
            }
        }
        warnings.extend(self.warning_of_comments());
        warnings
    }

    /// What is odd about one value, each as the end of a sentence that starts "the value of NAME".
    fn oddities_of(&self, assignment: &Assignment) -> Vec<&'static str> {
        let raw = assignment.raw(&self.text);
        let is_unquoted = assignment.quote == Quote::None;
        let mut oddities = Vec::new();
        if is_unquoted && raw.starts_with(['“', '”', '„', '‘', '’']) {
            oddities.push(
                "starts with a curly quote, which stays part of it; straight quotes would not",
            );
        }
        if raw.starts_with(is_invisible) || raw.ends_with(is_invisible) {
            oddities.push("starts or ends with an invisible character, which stays part of it");
        }
        if is_unquoted && raw.len() > 1 && raw.starts_with('`') && raw.ends_with('`') {
            oddities.push("is in backticks, which stay part of it; single quotes would not");
        }
        if is_unquoted && raw.split(is_space).skip(1).any(looks_like_assignment) {
            oddities.push(
                "goes on with what looks like another assignment; each needs a line of its own",
            );
        }
        if raw.starts_with("op://") {
            oddities.push(
                "is a reference into 1Password, and programs get it as it is; list it as `public` for `op run`, or resolve it with `op inject`",
            );
        }
        let defined = |name: &str| self.entries.contains_key(name);
        let dollars = interpret::dollars(&self.text, assignment, &defined);
        if dollars.has_command {
            oddities.push("has a `$(…)`, which is never run, so it stays as text");
        }
        if dollars.has_stray_brace {
            oddities.push(
                "has a `${` that is neither ${NAME} nor ${NAME:-default}, so it stays as text",
            );
        }
        if !is_unquoted && raw.split(['\n', '\r']).skip(1).any(looks_like_assignment) {
            oddities
                .push("spans a line that looks like an assignment; check that its quote is closed");
        }
        oddities
    }

    /// One warning for all the comments that may hold a secret, on the line of the first.
    fn warning_of_comments(&self) -> Option<Warning> {
        let mut risky = self
            .layout
            .comments
            .iter()
            .filter(|comment| may_hold_secret(&self.text[comment.text.clone()]));
        let first = risky.next()?;
        let message = match risky.count() + 1 {
            1 => "1 commented-out assignment may still hold a secret".to_owned(),
            count => {
                format!("{count} commented-out assignments, from here on, may still hold a secret")
            }
        };
        Some(Warning {
            line: first.line,
            message: format!("{message}; comments are not encrypted"),
        })
    }
}

/// Tells `NAME=value` from the last line of some base64, which ends in `=`.
fn looks_like_assignment(line: &str) -> bool {
    line.split_once('=').is_some_and(|(name, value)| {
        name.parse::<Name>().is_ok()
            && !name.contains(|c: char| c.is_ascii_lowercase())
            && !value.trim_end_matches('=').is_empty()
    })
}

pub(super) fn may_hold_secret(comment: &str) -> bool {
    let Some((name, value)) = comment.split_once('=') else {
        return false;
    };
    let name = name.trim_start_matches('#').trim();
    let name = name.strip_prefix("export ").unwrap_or(name).trim_start();
    let value = value
        .split(" #")
        .next()
        .unwrap_or(value)
        .trim()
        .trim_matches(['"', '\'']);
    if !is_name(name) || value.is_empty() || Snippet::is_claimed_by(value) {
        return false;
    }
    let name = name.to_ascii_uppercase();
    let has_sensitive_name = ["KEY", "SECRET", "PASS", "PWD", "TOKEN"]
        .iter()
        .any(|word| name.contains(word));
    has_sensitive_name || (value.len() >= MIN_SECRET_BYTES && !value.contains(is_space))
}

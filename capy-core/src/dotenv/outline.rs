//! Lays a new file out as a template is, with its comments and its order, and with none of its values.

use std::collections::BTreeSet;
use std::ops::Range;

use zeroize::Zeroizing;

use super::lint::may_hold_secret;
use super::scan::{self, Assignment, Layout, OnUnusable};
use super::{Document, Entries, Entry};
use crate::text::{Encoding, line_ends, steers_terminal};
use crate::{Error, Name, Result};

const HEADING_OF_OTHERS: &str = "# Not in the template\n";
/// What stands for a value until it is written. Its quotes keep a comment after it a comment.
const NO_VALUE: &str = "''";

/// A template's text and where its names stand. Its values are never read, so they need not make sense.
pub struct Outline {
    text: Zeroizing<String>,
    layout: Layout,
}

impl Outline {
    /// Reads a template. What is made from it has UTF-8 and LF, which every reader of `.env` takes.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (_, text) = Encoding::decode(bytes)?;
        let text = Zeroizing::new(text.replace("\r\n", "\n"));
        // `cat .env` must not send a committer's escape sequences to a terminal.
        if let Some(at) = text.find(|c| steers_terminal(c) && !matches!(c, '\n' | '\t')) {
            let error = Error::invalid("this line has a control character", "remove it");
            return Err(error.at_line(line_ends(&text[..at]) + 1));
        }
        let layout = scan::scan(&text, OnUnusable::Fail)?;
        Ok(Self { text, layout })
    }

    /// The names that the template has and `entries` lacks, in the template's order.
    pub fn lacking_in(&self, entries: &Entries) -> Vec<&Name> {
        let mut seen = BTreeSet::new();
        let mut lacking = Vec::new();
        for Assignment { name, .. } in &self.layout.assignments {
            if !entries.contains_key(name) && seen.insert(name) {
                lacking.push(name);
            }
        }
        lacking
    }

    /// A file with exactly `entries`. The names that the template lacks come last.
    pub fn fill(&self, entries: &Entries) -> Result<Zeroizing<Vec<u8>>> {
        let mut blank = self.without_values(entries);
        let blank_document = Document::parse(blank.as_bytes())?;
        let has_others = entries
            .keys()
            .any(|name| !blank_document.entries.contains_key(name));
        if !has_others {
            return blank_document.rewrite(entries);
        }
        blank.truncate(blank.trim_end().len());
        if !blank.is_empty() {
            blank.push_str("\n\n");
            blank.push_str(HEADING_OF_OTHERS);
        }
        Document::parse(blank.as_bytes())?.rewrite(entries)
    }

    /// The text with empty values. A name that cannot stand in its place, or that comes again, stays as a
    /// comment, since the words above it would otherwise seem to be about the next name.
    fn without_values(&self, entries: &Entries) -> String {
        let mut edits: Vec<(Range<usize>, &str)> = Vec::new();
        let mut seen = BTreeSet::new();
        for assignment in &self.layout.assignments {
            let Assignment {
                name, whole, value, ..
            } = assignment;
            edits.push((self.space_before_equals(value), ""));
            if can_stand_below(&seen, name, entries) && seen.insert(name.as_str()) {
                edits.push((self.padded(value), NO_VALUE));
            } else {
                edits.push((whole.start..whole.start, "# "));
                edits.push((self.padded(value), ""));
            }
            // A shell takes a `#` for a comment only after a space.
            if self.text[value.end..].starts_with('#') {
                edits.push((value.end..value.end, " "));
            }
        }
        // Every sync would warn of an example that looks like a commented-out secret.
        for comment in &self.layout.comments {
            let text = &self.text[comment.text.clone()];
            if let Some(equals) = text.find('=').filter(|_| may_hold_secret(text)) {
                let end = text[equals..]
                    .find(" #")
                    .map_or(text.len(), |at| equals + at);
                let start = comment.text.start;
                edits.push((start + equals + 1..start + end, ""));
            }
        }
        edits.sort_by_key(|(range, _)| (range.start, range.end));

        let mut out = String::with_capacity(self.text.len());
        let mut copied = 0;
        for (range, replacement) in edits {
            out.push_str(&self.text[copied..range.start]);
            out.push_str(replacement);
            copied = range.end;
        }
        out.push_str(&self.text[copied..]);
        out
    }

    /// A shell would run a name that a space follows as a command.
    fn space_before_equals(&self, value: &Range<usize>) -> Range<usize> {
        let through_equals = &self.text[..self.padded(value).start];
        let before = through_equals.strip_suffix('=').unwrap_or(through_equals);
        before.trim_end_matches(scan::is_space).len()..before.len()
    }

    /// A value with the spaces between it and its `=`, after which a shell would run it as a command.
    fn padded(&self, value: &Range<usize>) -> Range<usize> {
        let before = self.text[..value.start].trim_end_matches(scan::is_space);
        before.len()..value.end
    }
}

/// Whether `entries` has `name`, and all that it refers to there is `above`. A shell resolves a
/// reference only from the lines above it.
fn can_stand_below(above: &BTreeSet<&str>, name: &Name, entries: &Entries) -> bool {
    let is_ready =
        |to: &&str| above.contains(to) || *to == name.as_str() || !entries.contains_key(*to);
    match entries.get(name) {
        Some(Entry::Plain(value)) => value.references().iter().all(is_ready),
        Some(Entry::Snippet(_)) => true,
        None => false,
    }
}

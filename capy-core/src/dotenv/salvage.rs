//! Reads another tool's `.env` as far as Capy can use it.

use std::collections::{BTreeMap, BTreeSet};

use super::interpret::Defined;
use super::scan::{Assignment, OnUnusable, Quote, scan};
use super::{Document, Entries, Entry, interpret};
use crate::name::RESERVED_PREFIX;
use crate::text::{Encoding, too_large};
use crate::{Error, MAX_FILE_BYTES, MAX_VARIABLES, Name, Result};

/// The line on which each name is last defined.
type Lines<'a> = BTreeMap<&'a str, usize>;

impl Document {
    /// Like [`Document::parse`], but leaves out the lines that give no sure value, and says why.
    /// A fault that makes it unclear where a value ends is still an error.
    pub fn salvage(bytes: &[u8]) -> Result<(Self, Vec<Error>)> {
        Self::salvage_as(bytes, None)
    }

    /// Like [`Document::salvage`] for values that are to join others, whose names `is_defined_elsewhere`
    /// accepts. It also leaves out each value that its own tool would have worked out, as `$(…)`.
    pub fn salvage_for_import(
        bytes: &[u8],
        is_defined_elsewhere: &dyn Fn(&str) -> bool,
    ) -> Result<(Self, Vec<Error>)> {
        Self::salvage_as(bytes, Some(is_defined_elsewhere))
    }

    /// `importing` tells the names beside the file's, if this is for an import.
    fn salvage_as(bytes: &[u8], importing: Option<Defined<'_>>) -> Result<(Self, Vec<Error>)> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(too_large(MAX_FILE_BYTES));
        }
        let (encoding, text) = Encoding::decode(bytes)?;
        let mut layout = scan(&text, OnUnusable::PassOver)?;
        let lines: Lines<'_> = layout
            .assignments
            .iter()
            .map(|assignment| (assignment.name.as_str(), assignment.line))
            .collect();
        if lines.len() > MAX_VARIABLES {
            // The strict parser has the error for a file that passes the limit.
            return Ok((Self::parse(bytes)?, Vec::new()));
        }

        let mut salvage = Salvage {
            entries: Entries::new(),
            doubtful: Vec::new(),
            left_out: std::mem::take(&mut layout.unusable),
        };
        for assignment in &layout.assignments {
            salvage.read(&text, assignment, &lines, importing);
        }
        let dropped = salvage.spread_doubt(&lines);

        let Salvage {
            mut entries,
            mut left_out,
            ..
        } = salvage;
        entries.retain(|name, _| !dropped.contains(name));
        layout
            .assignments
            .retain(|assignment| !dropped.contains(&assignment.name));
        left_out.sort_by_key(Error::line);
        let document = Self {
            encoding,
            text: text.into(),
            layout,
            entries,
        };
        document.refuse_cycle()?;
        Ok((document, left_out))
    }
}

/// What has been read of a file so far.
struct Salvage {
    entries: Entries,
    /// The names with a line that gives no sure value.
    doubtful: Vec<Name>,
    /// Why each line is left out.
    left_out: Vec<Error>,
}

impl Salvage {
    fn read(
        &mut self,
        text: &str,
        assignment: &Assignment,
        lines: &Lines<'_>,
        importing: Option<Defined<'_>>,
    ) {
        let name = &assignment.name;
        let earlier = self.entries.get(name);
        let defined =
            |name: &str| lines.contains_key(name) || importing.is_some_and(|has| has(name));
        let mut entry = interpret::read(text, assignment, &defined);
        if importing.is_some() && entry.is_ok() {
            entry = refuse_foreign_syntax(text, assignment, &defined).and(entry);
        }
        let why = match entry {
            Ok(entry) if earlier.is_none_or(|earlier| *earlier == entry) => {
                self.entries.insert(name.clone(), entry);
                return;
            }
            Ok(_) => Error::invalid(
                format!("{name} is defined twice with different values"),
                "keep the line that you mean",
            ),
            Err(why) => Error::invalid(format!("{name}: {why}"), why.help()),
        };
        self.left_out.push(why.at_line(assignment.line));
        self.doubtful.push(name.clone());
    }

    /// Gives the doubtful names with all that refer to them, however indirectly, and says why each
    /// of those is left out. A value that referred to a dropped one would silently lack a part.
    fn spread_doubt(&mut self, lines: &Lines<'_>) -> BTreeSet<Name> {
        let mut referrers = referrers_in(&self.entries);
        let mut dropped: BTreeSet<Name> = self.doubtful.iter().cloned().collect();
        let mut pending: Vec<&str> = self.doubtful.iter().map(Name::as_str).collect();
        // A line that defines a reserved name is left out with no record of that name. So if any
        // line is left out, every reserved name is in doubt.
        if !self.left_out.is_empty() {
            pending.extend(
                referrers
                    .keys()
                    .filter(|to| to.starts_with(RESERVED_PREFIX)),
            );
        }
        while let Some(to) = pending.pop() {
            for name in referrers.remove(to).unwrap_or_default() {
                if dropped.insert(name.clone()) {
                    let why =
                        Error::invalid(format!("{name} refers to {to}"), format!("mend {to}"));
                    self.left_out.push(why.at_line(lines[name.as_str()]));
                    pending.push(name.as_str());
                }
            }
        }
        dropped
    }
}

/// Refuses a value that other tools do not take as the text which Capy would store.
fn refuse_foreign_syntax(text: &str, assignment: &Assignment, defined: Defined<'_>) -> Result<()> {
    let dollars = interpret::dollars(text, assignment, defined);
    let raw = assignment.raw(text);
    let is_in_backticks = assignment.quote == Quote::None
        && raw.len() > 1
        && raw.starts_with('`')
        && raw.ends_with('`');
    let cause = if dollars.has_command {
        "this value has a `$(…)`, which Capy never runs"
    } else if dollars.has_stray_brace {
        "this value has a `${` that is neither ${NAME} nor ${NAME:-default}"
    } else if is_in_backticks {
        "this value is in backticks, which are quotes to Node and a command to a shell"
    } else {
        return Ok(());
    };
    Err(Error::invalid(
        cause,
        "have the other tool print the result, or put the value in single quotes if it is text",
    ))
}

/// For each name that is referred to, the variables that refer to it.
fn referrers_in(entries: &Entries) -> BTreeMap<&str, BTreeSet<&Name>> {
    let mut referrers = BTreeMap::<&str, BTreeSet<&Name>>::new();
    for (name, entry) in entries {
        if let Entry::Plain(value) = entry {
            for to in value.references() {
                referrers.entry(to).or_default().insert(name);
            }
        }
    }
    referrers
}

//! Finds where each assignment and comment stands, without reading the values.

use std::ops::Range;

use super::foreign_quotes::check_unquoted;
use crate::name::{is_name, name_len};
use crate::text::{is_merge_marker, line_ends};
use crate::{Error, MAX_VARIABLES, Name, Result};

/// Repeated lines are allowed, but only so many that they are no way around the limit on memory.
const MAX_ASSIGNMENTS: usize = 2 * MAX_VARIABLES;
/// An unquoted value of this length may be the first line of a wrapped key.
const MIN_WRAPPED_LINE_BYTES: usize = 32;
/// A mixed-case name of this length may be base64, even if the line above it is not.
const MIN_LONE_TAIL_BYTES: usize = 15;

#[derive(Default)]
pub(super) struct Layout {
    pub(super) assignments: Vec<Assignment>,
    /// The comments that hold an `=`, and so may be commented-out assignments.
    pub(super) comments: Vec<Comment>,
    /// The lines that other readers take, and that give Capy no variable.
    pub(super) unusable: Vec<Error>,
}

#[cfg_attr(not(feature = "client"), allow(dead_code))]
pub(super) struct Comment {
    pub(super) line: usize,
    /// The text after the `#`.
    pub(super) text: Range<usize>,
}

pub(super) struct Assignment {
    pub(super) name: Name,
    pub(super) line: usize,
    /// From the start of its first line to past its last line end.
    #[cfg_attr(not(feature = "client"), allow(dead_code))]
    pub(super) whole: Range<usize>,
    /// The value with its quotes.
    pub(super) value: Range<usize>,
    pub(super) quote: Quote,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Quote {
    None,
    Single,
    Double,
    /// Single-quoted pieces with an apostrophe between them, as shells write `'it'\''s'`.
    Joined,
}

/// Strips either way in which a shell puts an apostrophe between two single-quoted pieces.
pub(super) fn strip_apostrophe(text: &str) -> Option<&str> {
    text.strip_prefix("\\'")
        .or_else(|| text.strip_prefix("\"'\""))
}

impl Assignment {
    /// The value's text without its quotes, unless it has several pairs.
    pub(super) fn raw<'a>(&self, text: &'a str) -> &'a str {
        let quote = usize::from(matches!(self.quote, Quote::Single | Quote::Double));
        &text[self.value.start + quote..self.value.end - quote]
    }
}

/// White space within a line.
pub(super) fn is_space(c: char) -> bool {
    c.is_whitespace() && c != '\n' && c != '\r'
}

/// Characters without width, which come along with pasted text and joined files.
pub(super) fn is_invisible(c: char) -> bool {
    matches!(c, '\u{feff}' | '\u{200b}'..='\u{200f}' | '\u{2060}')
}

/// What is passed over around a name and around quotes. In an unquoted value, invisible characters stay.
fn is_padding(c: char) -> bool {
    is_space(c) || is_invisible(c)
}

/// What to do about a line that other readers take, and that gives Capy no variable.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum OnUnusable {
    Fail,
    /// Lists it in [`Layout::unusable`], and goes on.
    #[cfg_attr(not(feature = "client"), allow(dead_code))]
    PassOver,
}

pub(super) fn scan(text: &str, on_unusable: OnUnusable) -> Result<Layout> {
    let mut scanner = Scanner {
        text,
        on_unusable,
        at: 0,
        line: 1,
        line_ends_passed: 0,
        layout: Layout::default(),
    };
    while scanner.at < text.len() {
        scanner.line_ends_passed = 0;
        scanner
            .statement()
            .map_err(|error| error.at_line(scanner.line))?;
        scanner.line += scanner.line_ends_passed;
    }
    Ok(scanner.layout)
}

struct Scanner<'a> {
    text: &'a str,
    on_unusable: OnUnusable,
    /// The offset of the next byte to read.
    at: usize,
    /// The line on which the present statement starts.
    line: usize,
    /// How many line ends the present statement has passed, those inside quotes too.
    line_ends_passed: usize,
    layout: Layout,
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn rest_of_line(&self) -> &'a str {
        first_line(self.rest())
    }

    /// Moves on to where only `rest` is left of the text.
    fn advance_to(&mut self, rest: &str) {
        self.at = self.text.len() - rest.len();
    }

    /// Reads a blank line, a comment or an assignment, with its line end.
    fn statement(&mut self) -> Result<()> {
        let start = self.at;
        if self.finish_line() {
            return Ok(());
        }
        let line = self.rest_of_line();
        if is_record_of_export(line) {
            self.at += line.len();
            self.finish_line();
            return Ok(());
        }
        if self.on_unusable == OnUnusable::PassOver && self.is_bare_name() {
            self.at += line.len();
            return self.pass_over(Error::invalid(
                "this line has a name and no value",
                "give it one",
            ));
        }
        self.assignment(start, line)
    }

    /// Reads an assignment whose statement began at `start`, and whose first line goes on with `line`.
    fn assignment(&mut self, start: usize, line: &'a str) -> Result<()> {
        let (name, after_equals) = self.name_and_equals(line)?;
        // To pass over an invalid name, its value must still be scanned to find where that ends.
        let name = match name.parse::<Name>() {
            Err(invalid) if self.on_unusable == OnUnusable::Fail => return Err(invalid),
            name => name,
        };
        let (value, quote) = self.value(after_equals)?;
        let value_text = &self.text[value.clone()];
        if quote == Quote::None {
            check_unquoted(value_text, self.rest())?;
        }
        if !self.finish_line() {
            return Err(Error::invalid(
                "there is text after the closing quote of this value",
                "write a quote inside double quotes as `\\\"`, put the value in the other kind of quotes, or close a quote that was left open",
            ));
        }
        let name = match name {
            Ok(name) => name,
            // A line that ends in nothing but `=` may be the last line of a key that lacks its
            // quotes. Passing over it would cut that key short.
            Err(invalid) if value_text.trim_matches('=').is_empty() => return Err(invalid),
            Err(invalid) => return self.pass_over(invalid),
        };
        if quote == Quote::None && self.is_base64_tail(name.as_str(), value_text) {
            return Err(Error::invalid(
                "this line is not an assignment, but looks like the end of wrapped base64",
                "join the lines or put quotes around the whole value; if it is a variable, quote its value",
            ));
        }
        if self.layout.assignments.len() == MAX_ASSIGNMENTS {
            return Err(Error::invalid(
                "the file passes the limit of 20,000 variables",
                "remove variables and repeated lines",
            ));
        }
        self.layout.assignments.push(Assignment {
            name,
            line: self.line,
            whole: start..self.at,
            value,
            quote,
        });
        Ok(())
    }

    /// Records an unusable line. The list is bounded, so that a file of such lines cannot fill the memory.
    fn pass_over(&mut self, why: Error) -> Result<()> {
        if self.layout.unusable.len() == MAX_VARIABLES {
            return Err(why);
        }
        self.layout.unusable.push(why.at_line(self.line));
        Ok(())
    }

    /// Whether the line is a name alone, which Compose and python-dotenv take.
    ///
    /// A further line of a wrapped key must not pass for one, since the key would be cut short. So
    /// without `export`, the name must be in capitals, and after what may start a key it needs a `_`.
    fn is_bare_name(&self) -> bool {
        let line = self.rest_of_line().trim_end();
        if line.strip_prefix("export ").is_some_and(is_name) {
            return true;
        }
        let may_follow_key = self.layout.assignments.last().is_some_and(|last| {
            let raw = last.raw(self.text);
            last.quote == Quote::None
                && (raw.len() >= MIN_WRAPPED_LINE_BYTES || raw.starts_with("-----"))
        });
        is_name(line) && !has_lower_case(line) && (line.contains('_') || !may_follow_key)
    }

    /// Whether `name=value` looks like the last line of wrapped base64. Its padding makes that line
    /// parse as an assignment, which would put a part of a key in git as a name.
    fn is_base64_tail(&self, name: &str, value: &str) -> bool {
        let line_bytes = name.len() + "=".len() + value.len();
        if !is_base64(name) || line_bytes % 4 != 0 {
            return false;
        }
        match value {
            "=" => true,
            // With one `=`, the line may as well be a variable with an empty value.
            "" => {
                has_random_case(name)
                    && (self.follows_base64() || name.len() >= MIN_LONE_TAIL_BYTES)
            }
            _ => false,
        }
    }

    /// Whether the line above is an assignment of a long run of unquoted base64.
    fn follows_base64(&self) -> bool {
        let Some(last) = self.layout.assignments.last() else {
            return false;
        };
        let raw = last.raw(self.text);
        last.line + 1 == self.line
            && last.quote == Quote::None
            && raw.len() >= MIN_WRAPPED_LINE_BYTES
            && is_base64(raw)
    }

    /// Passes white space, and tells whether the line holds nothing else but a comment. If so, it
    /// passes the comment and the line end too.
    fn finish_line(&mut self) -> bool {
        self.advance_to(self.rest().trim_start_matches(is_padding));
        if !(self.rest().is_empty() || self.rest().starts_with(['#', '\n', '\r'])) {
            return false;
        }
        let comment = self.rest_of_line();
        if comment.contains('=') {
            self.layout.comments.push(Comment {
                line: self.line,
                text: self.at + 1..self.at + comment.len(),
            });
        }
        self.at += comment.len();
        for line_end in ['\r', '\n'] {
            if self.rest().starts_with(line_end) {
                self.at += 1;
            }
        }
        self.line_ends_passed += 1;
        true
    }

    /// Passes `[export] NAME =`, and gives the name, which is not yet checked, and the rest of `line`.
    fn name_and_equals(&mut self, line: &'a str) -> Result<(&'a str, &'a str)> {
        if is_merge_marker(line) {
            return Err(Error::invalid(
                "this is the marker of an unresolved merge",
                "keep the lines that you mean, and delete the markers",
            ));
        }
        let Some((before, after)) = line.split_once('=') else {
            return Err(not_an_assignment(line));
        };
        let mut name = before.trim_end_matches(is_padding);
        if let Some(after) = name
            .strip_prefix("export")
            .filter(|rest| rest.starts_with(is_space))
        {
            name = after.trim_start_matches(is_padding);
        }
        if name.contains([':', '/', '+']) || name.contains(is_space) {
            return Err(not_an_assignment(line));
        }
        self.at += before.len() + 1;
        Ok((name, after))
    }

    /// Passes the value that starts in `line`, after an `=`, and gives where it stands with its quotes.
    fn value(&mut self, line: &str) -> Result<(Range<usize>, Quote)> {
        let unpadded = line.trim_start_matches(is_padding);
        let mut quote = match unpadded.bytes().next() {
            Some(b'\'') => Quote::Single,
            Some(b'"') => Quote::Double,
            _ => return Ok((self.pass_unquoted(line), Quote::None)),
        };
        self.at += line.len() - unpadded.len();
        let start = self.at;
        self.pass_quoted(quote)?;
        if quote == Quote::Single {
            while let Some(rest) = strip_apostrophe(self.rest()) {
                quote = Quote::Joined;
                self.advance_to(rest);
                if rest.starts_with('\'') {
                    self.pass_quoted(Quote::Single)?;
                }
            }
        }
        Ok((start..self.at, quote))
    }

    /// Passes the value in `line`, the rest of the present line. It ends at a `#` after a space.
    fn pass_unquoted(&mut self, line: &str) -> Range<usize> {
        let comment_start = line
            .match_indices('#')
            .map(|(at, _)| at)
            .find(|at| line[..*at].ends_with(is_space));
        let value = line[..comment_start.unwrap_or(line.len())].trim_end_matches(is_space);
        self.at += value.len();
        let start = self.at - value.trim_start_matches(is_space).len();
        start..self.at
    }

    /// Passes one pair of quotes, and all between them.
    fn pass_quoted(&mut self, quote: Quote) -> Result<()> {
        let inside = &self.rest()[1..];
        let length = if quote == Quote::Single {
            inside.find('\'')
        } else {
            closing_double_quote(inside)
        };
        let length = length.ok_or_else(|| {
            Error::invalid(
                "unclosed quote: the quote opened here is never closed",
                "close it, or use single quotes if the value ends in a backslash",
            )
        })?;
        self.line_ends_passed += line_ends(&inside[..length]);
        self.advance_to(&inside[length + 1..]);
        Ok(())
    }
}

/// The text up to the first LF or CR.
fn first_line(text: &str) -> &str {
    const BLOCK_BYTES: usize = 16;
    let is_end = |byte: &u8| matches!(byte, b'\n' | b'\r');
    // This folds where `any` would exit early, so that the compiler compares a whole block at once.
    let has_end = |block: &[u8]| block.iter().fold(false, |found, byte| found | is_end(byte));
    let blocks = text.as_bytes().chunks_exact(BLOCK_BYTES);
    let skipped = BLOCK_BYTES * blocks.take_while(|block| !has_end(block)).count();
    match text.as_bytes()[skipped..].iter().position(is_end) {
        Some(at) => &text[..skipped + at],
        None => text,
    }
}

/// The offset of the first `"` that no backslash escapes.
fn closing_double_quote(inside: &str) -> Option<usize> {
    let mut is_escaped = false;
    for (at, byte) in inside.bytes().enumerate() {
        if byte == b'"' && !is_escaped {
            return Some(at);
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    None
}

fn is_base64(text: &str) -> bool {
    text.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"+/".contains(&byte))
}

fn has_lower_case(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_lowercase())
}

/// Whether `name` has small letters, and at least a quarter of it is capitals. Names in camel case
/// have fewer capitals, and the usual ones have no small letters.
fn has_random_case(name: &str) -> bool {
    let capitals = name.bytes().filter(u8::is_ascii_uppercase).count();
    capitals * 4 >= name.len() && has_lower_case(name)
}

/// Whether this is the last line of `export --format shell`, whose output also serves as a `.env`.
fn is_record_of_export(line: &str) -> bool {
    let quoted = line.strip_prefix("export CAPY_EXPORTED='");
    let record = quoted.and_then(|rest| rest.strip_suffix('\''));
    record.is_some_and(|record| !record.contains('\''))
}

fn not_an_assignment(line: &str) -> Error {
    let help = if line[name_len(line)..].starts_with(':') {
        "write it as NAME=value, with `=` and not `:`"
    } else {
        "write it as NAME=value, start a comment with `#`, or put quotes around a value that spans lines"
    };
    Error::invalid("this line is not an assignment", help)
}

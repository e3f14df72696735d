//! Cuts a large lockfile into pieces that are each TOML. The parser takes some tens of bytes for each
//! byte of its input, and reads all of that before it reports a fault.

use super::lockfile::HELP;
use crate::{Error, MAX_FILE_VALUE_BYTES, Result};

/// A piece ends at the first chance after this size. A smaller file is one piece, whatever its layout.
const PIECE_BYTES: usize = 128 << 10;
/// This leaves room for the longest snippet, which is the base64 of the largest file, and for the
/// longest list of references.
const MAX_PIECE_BYTES: usize = 2 * PIECE_BYTES + MAX_FILE_VALUE_BYTES / 3 * 4;
/// The lines that Capy writes are longer than this on average.
const MIN_AVERAGE_LINE_BYTES: usize = 16;

/// Whole lines of a lockfile.
pub(super) struct Piece<'a> {
    /// The title of the table that the piece starts in the middle of, or nothing.
    title: &'a str,
    lines: &'a str,
    /// How many of the file's lines come before these.
    lines_before: usize,
}

impl Piece<'_> {
    pub(super) fn to_toml(&self) -> String {
        [self.title, self.lines].concat()
    }

    /// Turns the line of an error in [`Piece::to_toml`] into the file's.
    pub(super) fn locate(&self, error: Error) -> Error {
        let added = usize::from(!self.title.is_empty());
        match error.line() {
            Some(line) => error.at_line(self.lines_before + line.saturating_sub(added).max(1)),
            None => error,
        }
    }
}

pub(super) struct Pieces<'a> {
    rest: &'a str,
    /// The last title before `rest`, with its line end.
    title: &'a str,
    lines_before: usize,
    bytes_before: usize,
}

impl<'a> Pieces<'a> {
    pub(super) fn of(text: &'a str) -> Self {
        Self {
            rest: text,
            title: "",
            lines_before: 0,
            bytes_before: 0,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    /// The next piece, which is empty if none is left.
    pub(super) fn take(&mut self) -> Result<Piece<'a>> {
        let starts_table = self.rest.trim_start_matches([' ', '\t']).starts_with('[');
        let title = if starts_table { "" } else { self.title };
        let lines_before = self.lines_before;
        let mut length = 0;
        for line in self.rest.split_inclusive('\n') {
            if length >= PIECE_BYTES && self.may_cut_before(line) {
                break;
            }
            length += line.len();
            if length > MAX_PIECE_BYTES {
                return Err(self.not_a_lockfile());
            }
            if line.trim_start().starts_with('[') {
                self.title = line;
            }
            self.lines_before += 1;
        }

        let (lines, rest) = self.rest.split_at(length);
        self.rest = rest;
        self.bytes_before += length;
        if self.lines_before > (PIECE_BYTES + self.bytes_before) / MIN_AVERAGE_LINE_BYTES {
            return Err(self.not_a_lockfile());
        }
        Ok(Piece {
            title,
            lines,
            lines_before,
        })
    }

    /// A section's header must stay in one piece, and so must a list that spans several lines.
    fn may_cut_before(&self, line: &str) -> bool {
        let title = self.title.trim_end();
        let is_in_list_of_names = title.matches('.').count() > 1;
        line.trim_start().starts_with('[') || (is_in_list_of_names && line.contains('='))
    }

    fn not_a_lockfile(&self) -> Error {
        Error::invalid("the text here is not laid out as Capy writes a lock", HELP)
            .at_line(self.lines_before + 1)
    }
}

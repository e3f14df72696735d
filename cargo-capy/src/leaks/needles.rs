//! Searches bytes for every spelling of every secret at once.

use std::ops::Range;

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use capy_core::FileValue;
use zeroize::Zeroizing;

use super::spellings::{self, Form};
use crate::secrecy::parts_of;

/// The automaton holds only this much of each spelling, which keeps it small whatever the values
/// are. The rest is compared where it matches.
const HEAD_BYTES: usize = 10;
/// Past this many, the quickest kind of automaton takes too much memory.
const MAX_HEADS_FOR_DFA: usize = 4000;

pub(super) struct Needle<T> {
    bytes: Zeroizing<Vec<u8>>,
    pub(super) form: Form,
    /// Whether it is one line of a text that has several.
    pub(super) is_line: bool,
    pub(super) owner: T,
}

/// `T` says whose value a needle is.
pub(crate) struct Needles<T> {
    /// Sorted by their bytes, so that needles with the same head lie together.
    all: Vec<Needle<T>>,
    /// For each of the automaton's patterns, the needles that start with it.
    groups: Vec<Range<usize>>,
    heads: AhoCorasick,
}

/// What a search found.
pub(super) struct Hits<'a, T> {
    /// Sorted by their start, and then longest first. They may overlap.
    pub(super) whole: Vec<(Range<usize>, &'a Needle<T>)>,
    /// From here on the text may be the start of a needle. It is the text's length if it cannot be.
    pub(super) open_from: usize,
}

/// One needle for each spelling of `text`.
fn needles_for<T: Clone>(text: &str, owner: &T) -> impl Iterator<Item = Needle<T>> {
    spellings::of(text).into_iter().map(|(form, bytes)| Needle {
        is_line: form == Form::Plain && *bytes != text.trim(),
        bytes: Zeroizing::new(bytes.as_bytes().to_vec()),
        form,
        owner: owner.clone(),
    })
}

impl<T> Needle<T> {
    fn head(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().min(HEAD_BYTES)]
    }
}

impl<T: Clone + Ord> Needles<T> {
    /// Values, and parts of them, below `shortest` bytes are left out.
    pub(crate) fn new<'a>(values: impl Iterator<Item = (T, &'a str)>, shortest: usize) -> Self {
        let mut all = Vec::new();
        for (owner, value) in values.filter(|(_, value)| value.trim().len() >= shortest) {
            all.extend(needles_for(value, &owner));
            for part in parts_of(value) {
                if part.trim().len() >= shortest {
                    all.extend(needles_for(&part, &owner));
                }
            }
        }
        Self::of(all)
    }

    /// For a caller that has chosen the parts by itself.
    pub(crate) fn without_parts<'a>(texts: impl Iterator<Item = (T, &'a str)>) -> Self {
        Self::with_files(texts.map(|(owner, text)| (owner, text, None)))
    }

    /// Like [`Needles::without_parts`], where a text may stand for the whole of a file.
    pub(crate) fn with_files<'a>(
        secrets: impl Iterator<Item = (T, &'a str, Option<&'a FileValue>)>,
    ) -> Self {
        let mut all = Vec::new();
        for (owner, text, file) in secrets {
            let Some(file) = file else {
                all.extend(needles_for(text, &owner));
                continue;
            };
            for (form, bytes) in spellings::of_file(file.expose_bytes(), text) {
                all.push(Needle {
                    bytes,
                    form,
                    is_line: false,
                    owner: owner.clone(),
                });
            }
        }
        Self::of(all)
    }

    fn of(mut all: Vec<Needle<T>>) -> Self {
        all.sort_by(|a, b| (&*a.bytes, &a.owner, a.form).cmp(&(&*b.bytes, &b.owner, b.form)));
        all.dedup_by(|a, b| a.bytes == b.bytes && a.owner == b.owner);
        let mut groups: Vec<Range<usize>> = Vec::new();
        for group in all.chunk_by(|a, b| a.head() == b.head()) {
            let start = groups.last().map_or(0, |last| last.end);
            groups.push(start..start + group.len());
        }
        let kind = (groups.len() <= MAX_HEADS_FOR_DFA).then_some(AhoCorasickKind::DFA);
        let heads = AhoCorasick::builder()
            .kind(kind)
            .build(groups.iter().map(|group| all[group.start].head()));
        Self {
            heads: heads.expect("short patterns are far within its limits"),
            all,
            groups,
        }
    }
}

impl<T> Needles<T> {
    pub(super) fn find(&self, text: &[u8]) -> Hits<'_, T> {
        let mut hits = Hits {
            whole: Vec::new(),
            open_from: text.len(),
        };
        for head in self.heads.find_overlapping_iter(text) {
            let start = head.start();
            let rest = &text[start..];
            for needle in &self.all[self.groups[head.pattern()].clone()] {
                if rest.starts_with(&needle.bytes) {
                    hits.whole.push((start..start + needle.bytes.len(), needle));
                } else if needle.bytes.starts_with(rest) {
                    hits.open_from = hits.open_from.min(start);
                }
            }
        }
        // The automaton cannot see a needle of which the text has less than the head.
        let short_tail = (text.len().saturating_sub(HEAD_BYTES)..hits.open_from)
            .find(|start| self.could_grow(&text[*start..]));
        hits.open_from = short_tail.unwrap_or(hits.open_from);
        hits.whole.sort_by_key(|(range, needle)| {
            (range.start, std::cmp::Reverse(range.end), needle.form)
        });
        hits
    }

    /// Whether some needle starts with `start`, and is longer.
    fn could_grow(&self, start: &[u8]) -> bool {
        let next = self
            .all
            .partition_point(|needle| needle.bytes.as_slice() <= start);
        self.all
            .get(next)
            .is_some_and(|needle| needle.bytes.starts_with(start))
    }
}

//! Finds the lines of a `.env` file that should not be in git in plaintext.

use capy_core::dotenv::{Document, Entry};
use capy_core::{Name, Value};

use crate::secrecy::{self, Look};
use crate::workspace::{Readable, own_text};

/// What a file may show, going by whose it is.
pub(crate) enum DotenvRule {
    /// A working copy shows only what a sync leaves readable.
    WorkingCopy(Readable),
    /// A file that Capy knows nothing of may also show numbers, flags, paths and addresses.
    Stray(Readable),
    /// A file that git tracked before Capy came is meant to be read by all. It must only not gain a
    /// real secret. These are its contents from then.
    FromBefore(Vec<u8>),
}

impl DotenvRule {
    pub(super) fn exposed_lines(&self, bytes: &[u8]) -> Vec<usize> {
        match self {
            Self::WorkingCopy(readable) => {
                lines_of_strict_file(bytes, |name, value| !readable.leaves(name, value))
            }
            Self::Stray(readable) => lines_of_strict_file(bytes, |name, value| {
                !readable.leaves(name, value)
                    && Look::of(name, &own_text(name, value)) != Look::Setting
            }),
            Self::FromBefore(before) => {
                let before = salvaged(before);
                lines_where(&salvaged(bytes), |name, value| {
                    let is_new = before.plaintext().all(|(_, old)| old != value);
                    is_new && secrecy::is_real_secret(name, &own_text(name, value))
                })
            }
        }
    }
}

fn salvaged(bytes: &[u8]) -> Document {
    Document::salvage(bytes)
        .map(|(document, _)| document)
        .unwrap_or_default()
}

fn lines_of_strict_file(bytes: &[u8], is_exposed: impl Fn(&Name, &Value) -> bool) -> Vec<usize> {
    match Document::parse(bytes) {
        Ok(document) => lines_where(&document, is_exposed),
        // In a file that does not parse, any line may hold a secret. The faulty line comes first.
        Err(error) => {
            let last = memchr::memchr_iter(b'\n', bytes).count() + 1;
            error.line().into_iter().chain(1..=last).collect()
        }
    }
}

fn lines_where(document: &Document, is_exposed: impl Fn(&Name, &Value) -> bool) -> Vec<usize> {
    let mut lines = Vec::new();
    for (name, line) in document.names_in_order() {
        if let Entry::Plain(value) = &document.entries()[name]
            && !value.is_empty()
            && is_exposed(name, value)
        {
            lines.push(line);
        }
    }
    lines
}

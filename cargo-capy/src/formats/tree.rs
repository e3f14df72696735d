//! What JSON, YAML and TOML have in common, with every scalar as it was written.

use std::rc::Rc;

use zeroize::Zeroizing;

const MAX_DEPTH: usize = 16;

#[derive(Clone)]
pub(super) enum Node {
    /// The text is shared, so that a YAML alias which repeats it takes no more memory.
    Text(Rc<Zeroizing<String>>),
    Map(Vec<Field>),
    List(Vec<Node>),
    Null,
    /// A value that is valid in its format but has no certain text, with what is wrong and the fix.
    Unusable(&'static str, &'static str),
}

#[derive(Clone)]
pub(super) struct Field {
    pub(super) key: String,
    pub(super) line: usize,
    pub(super) node: Node,
    /// Whether the value stands without quotes, so that `8000` may mean a number.
    pub(super) is_bare: bool,
}

/// What is wrong at one line.
pub(super) struct Flaw {
    pub(super) line: usize,
    pub(super) cause: String,
    pub(super) help: String,
}

impl Flaw {
    pub(super) fn new(line: usize, cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self {
            line,
            cause: cause.into(),
            help: help.into(),
        }
    }

    pub(super) fn syntax(line: usize, format: &str, why: &str) -> Self {
        Self::new(
            line,
            format!("this is not valid {format}: {why}"),
            "correct it, or name the right --format",
        )
    }
}

pub(super) fn check_depth(depth: usize, line: usize) -> Result<(), Flaw> {
    if depth <= MAX_DEPTH {
        Ok(())
    } else {
        Err(Flaw::new(
            line,
            "this is nested more than 16 deep",
            "flatten it",
        ))
    }
}

/// Room for 20,000 variables with all that a tool says about each.
pub(super) const MAX_ENTRIES: usize = 400_000;

pub(super) fn check_count(entries: usize, line: usize) -> Result<(), Flaw> {
    if entries <= MAX_ENTRIES {
        Ok(())
    } else {
        Err(Flaw::new(
            line,
            "the file has more than 400,000 entries",
            "check that it is the right file",
        ))
    }
}

/// Finds the line of a byte offset.
pub(super) struct Lines(Vec<usize>);

impl Lines {
    pub(super) fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(at, _)| at).collect())
    }

    pub(super) fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|end| *end < offset) + 1
    }
}

impl Node {
    pub(super) fn text(text: impl Into<String>) -> Self {
        Self::Text(Rc::new(Zeroizing::new(text.into())))
    }

    pub(super) fn get(&self, key: &str) -> Option<&Self> {
        self.fields()
            .iter()
            .find(|field| field.key == key)
            .map(|field| &field.node)
    }

    /// The fields of a table. Any other node has none.
    pub(super) fn fields(&self) -> &[Field] {
        if let Self::Map(fields) = self {
            fields
        } else {
            &[]
        }
    }

    pub(super) fn text_at(&self, key: &str) -> Option<&str> {
        if let Self::Text(text) = self.get(key)? {
            Some(text)
        } else {
            None
        }
    }
}

//! An environment's contents at one moment, and the sealed header that places it in a chain.

use std::fmt;
use std::str::FromStr;

use zeroize::Zeroizing;

use crate::ids::serde_as_text;
use crate::{
    BlobId, Error, Generation, KeyCheck, MAX_FILE_BYTES, MAX_VARIABLES, ProjectId, ProjectKey,
    Result, RevisionId, Sealed, Snippet,
};

/// An environment's snippets, sorted bytewise, each followed by LF.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Blob(Vec<Snippet>);

impl Blob {
    /// Sorts snippets into a blob, within the limits.
    pub fn new(snippets: impl IntoIterator<Item = Snippet>) -> Result<Self> {
        let mut snippets: Vec<_> = snippets.into_iter().collect();
        let bytes: usize = snippets.iter().map(|snippet| snippet.as_str().len() + 1).sum();
        if snippets.len() > MAX_VARIABLES || bytes > MAX_FILE_BYTES {
            return Err(Error::invalid(
                "the environment passes the limit of 20,000 variables, or of 16 MiB encrypted",
                "remove variables, or split them between projects",
            ));
        }
        snippets.sort_unstable();
        Ok(Self(snippets))
    }

    /// The hash that a header names this blob by.
    pub fn id(&self) -> BlobId {
        BlobId::of(&self.to_string())
    }

    /// The snippets, in order.
    pub fn snippets(&self) -> &[Snippet] {
        &self.0
    }
}

impl fmt::Display for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|snippet| writeln!(f, "{snippet}"))
    }
}

impl FromStr for Blob {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let lines = text.split_terminator('\n').take(MAX_VARIABLES + 1);
        let snippets = lines.map(str::parse).collect::<Result<Vec<Snippet>>>()?;
        if !(text.is_empty() || text.ends_with('\n')) || !snippets.is_sorted_by(|a, b| a < b) {
            return Err(Error::invalid(
                "a blob's lines are out of order, repeated or cut short",
                "restore it from an undamaged copy",
            ));
        }
        Self::new(snippets)
    }
}
serde_as_text!(Blob);

/// A revision as it is stored and sent. Nothing in it is to be trusted before its seal is opened.
///
/// The seal covers the first four fields. `generation` and `key_check` only say which key to try,
/// and `removed` repeats the note for readers without a key.
#[derive(Clone, Debug, Eq, PartialEq)]
#[cfg_attr(feature = "wire", derive(serde::Serialize, serde::Deserialize))]
pub struct Revision {
    /// The environment whose chain this is.
    pub project_id: ProjectId,
    /// Its place in the chain, from 1.
    pub seq: u32,
    /// The revision before it.
    pub parent: Option<RevisionId>,
    /// Its contents.
    pub blob: BlobId,
    /// The encrypted note, with the header as associated data.
    pub seal: Sealed,
    /// The generation of the key that made it.
    pub generation: Generation,
    /// The master key that this key came from.
    pub key_check: KeyCheck,
    /// Whether it records the environment's removal.
    pub removed: bool,
}

impl Revision {
    /// The text that the seal authenticates.
    pub fn header(&self) -> String {
        let parent = self.parent.as_ref().map_or("", RevisionId::as_str);
        format!("capy:revision:{}:{}:{parent}:{}", self.project_id, self.seq, self.blob)
    }

    /// The hash that the next revision names this one by.
    pub fn id(&self) -> RevisionId {
        RevisionId::of(&self.header(), self.seal.as_bytes())
    }

    /// Proves that a holder of `key` made this header, and gives the note's JSON.
    pub fn open_seal(&self, key: &ProjectKey) -> Result<Zeroizing<Vec<u8>>> {
        let note = key.cipher().open(self.seal.as_bytes(), self.header().as_bytes());
        note.filter(|_| *key.id() == self.project_id)
            .ok_or_else(|| self.altered("its seal does not open with this environment's key"))
    }

    pub(crate) fn altered(&self, why: &str) -> Error {
        Error::integrity(
            format!("revision {} of {} was altered: {why}", self.seq, self.project_id.env),
            "do not use it; get a copy from a source that you trust",
        )
    }
}

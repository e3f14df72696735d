//! All that is named by a hash: blobs, revisions and resource ids.

use std::fmt;
use std::str::FromStr;

use crate::ids::serde_as_text;
use crate::snippet::{ALPHABET, ID_LETTERS};
use crate::{
    BlobId, EnvId, Error, MAX_FILE_BYTES, MAX_VARIABLES, Name, Result, Revision, RevisionId,
    Snippet,
};

/// The bits of a hash that each letter of a resource id stands for.
const BITS_PER_LETTER: usize = 5;

/// An environment's snippets, sorted bytewise, each followed by LF.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Blob(Vec<Snippet>);

impl Blob {
    /// Sorts snippets into a blob, within the limits.
    pub fn new(snippets: impl IntoIterator<Item = Snippet>) -> Result<Self> {
        let mut snippets: Vec<_> = snippets.into_iter().collect();
        let bytes: usize = snippets
            .iter()
            .map(|snippet| snippet.as_str().len() + 1)
            .sum();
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
        BlobId::from_bytes(&sha256(&[self.to_string().as_bytes()]))
    }

    /// The snippets, in order.
    pub fn snippets(&self) -> &[Snippet] {
        &self.0
    }
}

impl fmt::Display for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for snippet in &self.0 {
            writeln!(f, "{snippet}")?;
        }
        Ok(())
    }
}

impl FromStr for Blob {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // One line past the limit is enough for `new` to refuse the blob, and bounds the work.
        let lines = text.split_terminator('\n').take(MAX_VARIABLES + 1);
        let snippets = lines.map(str::parse).collect::<Result<Vec<Snippet>>>()?;
        // Only one spelling is accepted, so that the blob's id is the hash of the text that was read.
        let is_terminated = text.is_empty() || text.ends_with('\n');
        if !is_terminated || !snippets.is_sorted_by(|a, b| a < b) {
            return Err(Error::invalid(
                "a blob's lines are out of order, repeated or cut short",
                "restore it from an undamaged copy",
            ));
        }
        Self::new(snippets)
    }
}
serde_as_text!(Blob);

impl Revision {
    /// The hash that the next revision names this one by. It covers the seal too, so a child fixes
    /// its parent's note as well as its header.
    pub fn id(&self) -> RevisionId {
        RevisionId::from_bytes(&sha256(&[self.header().as_bytes(), self.seal.as_bytes()]))
    }
}

impl Snippet {
    /// Whether the resource id is the one for `name`. Different names can share one.
    pub fn fits(&self, id: &EnvId, name: &Name) -> bool {
        self.resource_id().as_bytes() == resource_id(id, name)
    }

    #[cfg(feature = "client")]
    pub(crate) fn new(
        id: &EnvId,
        name: &Name,
        holds: crate::snippet::Holds,
        sealed: &crate::Sealed,
    ) -> Self {
        let resource: String = resource_id(id, name).into_iter().map(char::from).collect();
        Self(format!("{}{resource}:{sealed}", holds.prefix()).into())
    }
}

/// The first 25 bits of SHA-256(`{project}/{environment}:{name}`), in base 32. It lets a reader with
/// no key notice a misplaced snippet. It is short and has no key, so it authenticates nothing.
fn resource_id(id: &EnvId, name: &Name) -> [u8; ID_LETTERS] {
    let parts = [
        id.project.as_str(),
        "/",
        id.env.as_str(),
        ":",
        name.as_str(),
    ];
    let hash = sha256(&parts.map(str::as_bytes));
    let bits = u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]);
    std::array::from_fn(|letter| {
        let shift = u32::BITS as usize - BITS_PER_LETTER * (letter + 1);
        ALPHABET[(bits >> shift) as usize % ALPHABET.len()]
    })
}

pub(crate) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut hash = hmac_sha256::Hash::new();
    for part in parts {
        hash.update(part);
    }
    hash.finalize()
}

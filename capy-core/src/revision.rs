//! The sealed header that places an environment's contents in a chain.

use crate::{BlobId, EnvId, Generation, KeyCheck, RevisionId, Sealed};

/// A revision as it is stored and sent. Nothing in it is to be trusted before its seal is opened.
///
/// The seal covers the first four fields. `generation` and `key_check` only say which key to try,
/// and `removed` repeats the note for readers without a key.
#[derive(Clone, Debug, Eq, PartialEq)]
#[cfg_attr(feature = "wire", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Revision {
    /// The environment whose chain this is.
    pub project_id: EnvId,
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
    /// The most by which a revision's number may pass its parent's. A restore or a repair skips
    /// numbers, and the bound keeps one push from using up all the rest.
    pub const MAX_STEP: u32 = 1_000_000;

    /// The text that the seal authenticates.
    pub fn header(&self) -> String {
        let parent = self.parent.as_ref().map_or("", RevisionId::as_str);
        format!("capy:revision:{}:{}:{parent}:{}", self.project_id, self.seq, self.blob)
    }

    #[cfg(feature = "decrypt")]
    pub(crate) fn altered(&self, why: &str) -> crate::Error {
        crate::Error::integrity(
            format!("revision {} of {} was altered: {why}", self.seq, self.project_id.env),
            "do not use it; get a copy from a source that you trust",
        )
    }
}

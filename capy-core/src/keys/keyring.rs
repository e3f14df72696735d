//! The keys that one member holds.

use zeroize::Zeroizing;

use super::master::MasterKey;
use crate::{
    Error, Generation, KeyCheck, Name, OrgId, ProjectId, ProjectKey, Result, Revision, SecretKey,
    Snippet, Value,
};

/// What a member can read within one org.
pub struct Keyring {
    org: OrgId,
    master: MasterKey,
}

impl Keyring {
    /// A keyring that opens everything in `org`.
    pub fn full(org: OrgId, master: MasterKey) -> Self {
        Self { org, master }
    }

    /// Recognises the master key that these keys came from.
    pub fn key_check(&self) -> KeyCheck {
        self.master.key_check(&self.org)
    }

    /// The keys of an environment whose newest generation is `generation`.
    pub fn env_keys(&self, id: &ProjectId, generation: Generation) -> EnvKeys {
        let key_check = self.key_check();
        let epoch = |generation| Epoch {
            generation,
            key_check: key_check.clone(),
            key: self.master.project_key(&self.org, id, generation),
        };
        EnvKeys { newest_first: generation.and_earlier().map(epoch).collect() }
    }

    pub(super) fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(self.master.0.expose().to_vec())
    }

    pub(super) fn from_bytes(org: &OrgId, bytes: &[u8]) -> Result<Self> {
        if bytes.len() != 32 {
            return Err(Error::too_new("this keyring"));
        }
        let master = MasterKey(SecretKey::filled(|out| out.copy_from_slice(bytes)));
        Ok(Self::full(org.clone(), master))
    }
}

/// An environment's current key, which reads and writes, and its earlier ones, which only read.
pub struct EnvKeys {
    newest_first: Vec<Epoch>,
}

/// A key, with the two labels by which a revision names it.
struct Epoch {
    generation: Generation,
    key_check: KeyCheck,
    key: ProjectKey,
}

impl EnvKeys {
    /// The key that new revisions are made with.
    pub fn current(&self) -> &ProjectKey {
        &self.newest_first[0].key
    }

    /// The generation of the current key.
    pub fn generation(&self) -> Generation {
        self.newest_first[0].generation
    }

    pub(crate) fn key_check(&self) -> &KeyCheck {
        &self.newest_first[0].key_check
    }

    /// The very key that a revision names. Its seal opening under that key is what proves the labels.
    pub fn named_by(&self, revision: &Revision) -> Result<&ProjectKey> {
        let is_named = |epoch: &&Epoch| {
            epoch.generation == revision.generation && epoch.key_check == revision.key_check
        };
        let epoch = self.newest_first.iter().find(is_named);
        epoch
            .map(|epoch| &epoch.key)
            .ok_or_else(|| revision.altered("it names another key than yours"))
    }

    /// Decrypts a snippet of any generation, as an old working copy may hold.
    pub fn open(&self, snippet: &Snippet) -> Result<(Name, Value)> {
        self.current().open(snippet).or_else(|error| {
            self.newest_first[1..]
                .iter()
                .find_map(|epoch| epoch.key.open(snippet).ok())
                .ok_or(error)
        })
    }
}

//! The keys that one member holds.

use zeroize::Zeroizing;

use super::master::MasterKey;
use crate::{
    Error, Generation, KeyCheck, Name, OrgId, ProjectId, ProjectKey, Result, SecretKey, Snippet,
    Value,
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
        let keys = generation.and_earlier().map(|n| self.master.project_key(&self.org, id, n));
        EnvKeys { generation, key_check: self.key_check(), newest_first: keys.collect() }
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
    generation: Generation,
    key_check: KeyCheck,
    newest_first: Vec<ProjectKey>,
}

impl EnvKeys {
    /// The key that new revisions are made with.
    pub fn current(&self) -> &ProjectKey {
        &self.newest_first[0]
    }

    /// The generation of the current key.
    pub fn generation(&self) -> Generation {
        self.generation
    }

    pub(crate) fn key_check(&self) -> &KeyCheck {
        &self.key_check
    }

    /// Decrypts a snippet of any generation, as an old working copy may hold.
    pub fn open(&self, snippet: &Snippet) -> Result<(Name, Value)> {
        self.with_any(|key| key.open(snippet))
    }

    /// The first success, newest key first, or else the current key's error.
    pub(crate) fn with_any<T>(&self, attempt: impl Fn(&ProjectKey) -> Result<T>) -> Result<T> {
        attempt(self.current()).or_else(|error| {
            self.newest_first[1..].iter().find_map(|key| attempt(key).ok()).ok_or(error)
        })
    }
}

//! The outer wrap: the server's share of every unlock.

use capy_core::{Email, OrgId, RecordId, Sealed, SecretKey};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

const VERSION: u8 = 1;
const LINE_PREFIX: &str = "capy-wrap-key:1:";
/// More than one line of the file takes. A text that had to grow would leave keys in freed memory.
const LINE_CAPACITY: usize = 96;

/// The start of a key's hash, by which a wrap names the key that made it.
type KeyId = [u8; 8];

struct WrapKey {
    id: KeyId,
    key: SecretKey,
}

/// The server's wrap keys, oldest first. The newest makes new wraps, and each strips those that it made.
pub(crate) struct WrapKeys(Vec<WrapKey>);

/// What a wrap is made for. It opens for nothing else.
pub(crate) struct Binding(String);

impl Binding {
    pub(crate) fn of_record(purpose: &str, org: &OrgId, record: &RecordId) -> Self {
        Self(format!("capy:wrap:{VERSION}:{purpose}:{org}:{record}"))
    }

    pub(crate) fn of_refresh_grant(email: &Email) -> Self {
        Self(format!("capy:wrap:{VERSION}:refresh:{email}"))
    }

    pub(crate) fn of_login() -> Self {
        Self(format!("capy:wrap:{VERSION}:login"))
    }
}

impl WrapKey {
    fn new(key: SecretKey) -> Self {
        let hash = Sha256::new_with_prefix("capy:wrap-key-id:")
            .chain_update(key.expose_hex())
            .finalize();
        Self {
            id: std::array::from_fn(|index| hash[index]),
            key,
        }
    }

    fn parse(line: &str) -> Option<Self> {
        let hex = line.strip_prefix(LINE_PREFIX)?;
        SecretKey::from_hex(hex).map(Self::new)
    }
}

/// The id of the key that an outer wrap names, and what that key sealed.
fn split(outer: &Sealed) -> Option<(&KeyId, &[u8])> {
    outer
        .as_bytes()
        .strip_prefix(&[VERSION])?
        .split_first_chunk()
}

/// The id of the key that an outer wrap names. It is empty if the wrap is malformed.
pub(crate) fn key_of(outer: &Sealed) -> String {
    split(outer)
        .map(|(id, _)| hex::encode(id))
        .unwrap_or_default()
}

impl WrapKeys {
    pub(crate) fn generate() -> Self {
        Self(Vec::new()).rotated()
    }

    pub(crate) fn rotated(mut self) -> Self {
        self.0.push(WrapKey::new(SecretKey::random()));
        self
    }

    /// Drops the oldest `count` keys. The newest always stays.
    #[cfg(feature = "bin")]
    pub(crate) fn without_oldest(mut self, count: usize) -> Self {
        self.0.drain(..count.min(self.0.len() - 1));
        self
    }

    pub(crate) fn newest_id(&self) -> String {
        self.0
            .last()
            .map(|newest| hex::encode(newest.id))
            .unwrap_or_default()
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let lines = text.split_whitespace();
        let keys: Vec<WrapKey> = lines.map(WrapKey::parse).collect::<Option<_>>()?;
        if keys.is_empty() {
            return None;
        }
        Some(Self(keys))
    }

    pub(crate) fn to_text(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(self.0.len() * LINE_CAPACITY));
        for wrap_key in &self.0 {
            text.push_str(LINE_PREFIX);
            text.push_str(&wrap_key.key.expose_hex());
            text.push('\n');
        }
        text
    }

    /// The ids of the keys, oldest first.
    pub(crate) fn ids(&self) -> Vec<String> {
        self.0.iter().map(|key| hex::encode(key.id)).collect()
    }

    fn find(&self, id: &KeyId) -> Option<&WrapKey> {
        self.0.iter().find(|key| key.id == *id)
    }

    pub(crate) fn holds_all(&self, ids: &[String]) -> bool {
        let held = self.ids();
        ids.iter().all(|id| held.contains(id))
    }

    /// Wraps as `version || key id || iv || ciphertext || tag`.
    pub(crate) fn wrap(&self, binding: &Binding, inner: &[u8]) -> Sealed {
        let WrapKey { id, key } = self.0.last().expect("there is always a key");
        let sealed = key.seal(inner, binding.0.as_bytes());
        Sealed::from_bytes([&[VERSION][..], id, sealed.as_bytes()].concat())
    }

    /// Strips the wrap if it was made for `binding`. Whether that record is alive and the caller's
    /// own is for the route to check.
    pub(crate) fn strip(&self, binding: &Binding, outer: &Sealed) -> Option<Sealed> {
        let (id, sealed) = split(outer)?;
        let inner = self.find(id)?.key.open(sealed, binding.0.as_bytes())?;
        Some(Sealed::from_bytes(inner.to_vec()))
    }

    /// The id of the key that `outer` names, if it is not one of these.
    pub(crate) fn missing_key_of(&self, outer: &Sealed) -> Option<String> {
        let (id, _) = split(outer)?;
        if self.find(id).is_some() {
            return None;
        }
        Some(hex::encode(id))
    }
}

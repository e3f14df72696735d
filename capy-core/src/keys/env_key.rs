//! The key of one environment.

use zeroize::Zeroizing;

use crate::cipher::{Cipher, SecretKey};
use crate::{EnvId, Error, Name, Result, Revision, Snippet, Value, snippet};

/// Encrypts one environment's snippets and seals.
#[derive(Clone)]
pub struct EnvKey {
    id: EnvId,
    pub(super) secret: SecretKey,
    cipher: Cipher,
}

impl EnvKey {
    pub(crate) fn new(id: EnvId, secret: SecretKey) -> Self {
        Self {
            id,
            cipher: secret.cipher(),
            secret,
        }
    }

    /// The key as hex digits. Whoever has them reads this environment.
    pub fn expose_hex(&self) -> Zeroizing<String> {
        self.secret.expose_hex()
    }

    /// The environment that this key is for.
    pub fn id(&self) -> &EnvId {
        &self.id
    }

    pub(crate) fn cipher(&self) -> &Cipher {
        &self.cipher
    }

    /// Encrypts a variable. The IV is random, so the server cannot tell that two values are equal.
    ///
    /// The associated data only tells a file from a text: the key binds a snippet to its
    /// environment, and the name is inside the plaintext.
    #[cfg(feature = "client")]
    pub fn encrypt(&self, name: &Name, value: &Value) -> Snippet {
        let plaintext = snippet::encode_plaintext(name, value);
        let holds = snippet::Holds::of(value);
        let sealed = self.cipher.seal(&plaintext, holds.associated_data());
        Snippet::new(&self.id, name, holds, &sealed)
    }

    fn decrypt(&self, snippet: &Snippet) -> Result<(Name, Value)> {
        let holds = snippet.holds();
        self.cipher
            .open(snippet.sealed().as_bytes(), holds.associated_data())
            .and_then(|plaintext| snippet::decode_plaintext(holds, &plaintext))
            .ok_or_else(|| self.does_not_open())
    }

    fn does_not_open(&self) -> Error {
        Error::integrity(
            format!(
                "a snippet does not open with the key of {}: it was edited, or is from another environment or project",
                self.id.env
            ),
            "restore it from an undamaged copy",
        )
    }

    /// Decrypts a snippet, and gives the name that it was made for with its value.
    #[cfg(feature = "hash")]
    pub fn open(&self, snippet: &Snippet) -> Result<(Name, Value)> {
        let (name, value) = self.decrypt(snippet)?;
        // The tag does not cover the resource id, so only this check notices an edit to it.
        if !snippet.fits(&self.id, &name) {
            return Err(self.does_not_open());
        }
        Ok((name, value))
    }

    /// Decrypts the snippet of `name`, and refuses one that was moved here from another name.
    /// Resource ids can collide, so only the name inside the ciphertext is consulted.
    pub fn open_as(&self, name: &Name, snippet: &Snippet) -> Result<Value> {
        let (inner_name, value) = self.decrypt(snippet)?;
        if inner_name != *name {
            return Err(Error::integrity(
                format!("{name} holds the snippet of {inner_name}"),
                "restore it from an undamaged copy",
            ));
        }
        Ok(value)
    }
}

#[cfg(feature = "client")]
impl EnvKey {
    /// The cache has a key of its own, so that nothing in it can pass for a snippet.
    fn cache_key(&self) -> SecretKey {
        super::derive(&self.secret, b"", "capy:cache")
    }

    /// Encrypts something that this machine has worked out from the environment's values.
    pub fn seal_cache(&self, bytes: &[u8]) -> crate::Sealed {
        self.cache_key().seal(bytes, b"")
    }

    /// Opens what [`EnvKey::seal_cache`] made with this key.
    pub fn open_cache(&self, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        self.cache_key().open(sealed, b"")
    }
}

impl Revision {
    /// Proves that a holder of `key` made this header, and gives the note's JSON.
    ///
    /// The header is the seal's associated data, so a seal cannot be moved to another environment,
    /// number, parent or blob.
    pub fn open_seal(&self, key: &EnvKey) -> Result<Zeroizing<Vec<u8>>> {
        let note = key
            .cipher()
            .open(self.seal.as_bytes(), self.header().as_bytes());
        match note {
            // A key holder can seal any header, so a key vouches only for its own environment.
            Some(note) if *key.id() == self.env_id => Ok(note),
            _ => Err(self.altered("its seal does not open with this environment's key")),
        }
    }
}

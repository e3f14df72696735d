//! Encrypted bytes, in the one layout that Capy stores: `iv || ciphertext || tag`.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::ids::serde_as_text;
use crate::{Error, Result};

pub(crate) const IV_BYTES: usize = 12;
pub(crate) const TAG_BYTES: usize = 16;
/// How much longer sealed bytes are than their plaintext.
pub(crate) const OVERHEAD: usize = IV_BYTES + TAG_BYTES;

/// Encrypted bytes, written as standard base64.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Sealed(Vec<u8>);

impl Sealed {
    /// Takes bytes that were sealed elsewhere.
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    /// The encrypted bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Sealed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&STANDARD.encode(&self.0))
    }
}

impl FromStr for Sealed {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match STANDARD.decode(text) {
            Ok(bytes) if bytes.len() >= OVERHEAD => Ok(Self(bytes)),
            _ => Err(Error::invalid(
                "encrypted data is cut short or is not base64",
                "restore it from an undamaged copy",
            )),
        }
    }
}
serde_as_text!(Sealed);

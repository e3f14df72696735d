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

/// How many bytes `text` decodes to, if it is base64. It decodes only the last group, since a reader
/// checks every snippet of a file, and opens them later.
pub(crate) fn decoded_len(text: &str) -> Option<usize> {
    let (groups, last) = text.as_bytes().split_last_chunk::<4>()?;
    let is_letter = |byte: &u8| byte.is_ascii_alphanumeric() | matches!(byte, b'+' | b'/');
    // This folds where `all` would exit early, so that the compiler compares many bytes at once.
    let has_only_letters = groups
        .iter()
        .fold(true, |so_far, byte| so_far & is_letter(byte));
    if !has_only_letters || groups.len() % 4 != 0 {
        return None;
    }
    let in_last = STANDARD.decode_slice(last, &mut [0; 3]).ok()?;
    Some(groups.len() / 4 * 3 + in_last)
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

#[test]
fn decoded_len_agrees_with_the_decoder() {
    let letters = ["A", "Q", "z", "9", "/", "=", "-", "é"];
    let mut ends = vec![String::new()];
    for _ in 0..5 {
        let longer = ends
            .iter()
            .flat_map(|end| letters.map(|letter| format!("{end}{letter}")));
        ends = longer.collect();
        for end in &ends {
            for text in [end.clone(), format!("AAA{end}"), format!("{end}AAAA")] {
                let decoded = STANDARD.decode(&text).ok();
                assert_eq!(
                    decoded_len(&text),
                    decoded.map(|bytes| bytes.len()),
                    "{text}"
                );
            }
        }
    }
}

//! Makes a random value.

use std::ops::RangeInclusive;

use base64::prelude::{BASE64_STANDARD, Engine};
use capy_core::{Value, random_bytes};
use zeroize::Zeroizing;

use crate::error::{Error, Result};

const MAX_LENGTH: usize = 1024;
const LETTERS_AND_DIGITS: &[u8; 62] =
    b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum Alphabet {
    #[default]
    Hex,
    Base64,
    Alphanumeric,
}

impl Alphabet {
    /// The length that gives 256 bits.
    fn usual_length(self) -> usize {
        match self {
            Self::Hex | Self::Base64 => 32,
            Self::Alphanumeric => 43,
        }
    }

    /// The shortest gives about 96 bits, and fits a service that takes only 16 characters.
    fn lengths(self) -> RangeInclusive<usize> {
        match self {
            Self::Hex | Self::Base64 => 12..=MAX_LENGTH,
            Self::Alphanumeric => 16..=MAX_LENGTH,
        }
    }
}

pub(super) fn value(alphabet: Alphabet, length: Option<usize>) -> Result<Value> {
    let length = length.unwrap_or(alphabet.usual_length());
    let allowed = alphabet.lengths();
    if !allowed.contains(&length) {
        return Err(Error::usage(
            format!(
                "--length must be from {} to {}",
                allowed.start(),
                allowed.end()
            ),
            "it counts random bytes, or with --encoding alphanumeric the characters",
        ));
    }
    let text = match alphabet {
        Alphabet::Hex => Zeroizing::new(hex::encode(&random()[..length])),
        Alphabet::Base64 => Zeroizing::new(BASE64_STANDARD.encode(&random()[..length])),
        Alphabet::Alphanumeric => letters_and_digits(length),
    };
    Ok(Value::literal(&text)?)
}

fn random() -> Zeroizing<[u8; MAX_LENGTH]> {
    Zeroizing::new(random_bytes())
}

/// Six bits have 64 values, and the two that name no symbol are dropped, so that all are as likely.
fn symbol_for(byte: u8) -> Option<char> {
    LETTERS_AND_DIGITS
        .get(usize::from(byte % 64))
        .copied()
        .map(char::from)
}

fn letters_and_digits(length: usize) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(length));
    while text.len() < length {
        let missing = length - text.len();
        text.extend(
            random()
                .iter()
                .copied()
                .filter_map(symbol_for)
                .take(missing),
        );
    }
    text
}

#[test]
fn every_symbol_comes_from_as_many_bytes() {
    let symbols = Vec::from_iter((0..=u8::MAX).filter_map(symbol_for));
    for wanted in LETTERS_AND_DIGITS.map(char::from) {
        assert_eq!(
            symbols.iter().filter(|symbol| **symbol == wanted).count(),
            4
        );
    }
}

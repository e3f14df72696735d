//! The types that a package can declare for a secret.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::str::FromStr;

use crate::{Error, Result, did_you_mean};

/// A type that Capy can check by itself.
struct Known {
    name: &'static str,
    /// The full path, which starts with `::`.
    path: &'static str,
    accepts: fn(&str) -> bool,
}

macro_rules! known {
    ($($module:literal: $($type:ident)*;)*) => {
        &[$($(
            Known {
                name: stringify!($type),
                path: concat!($module, stringify!($type)),
                accepts: |text| text.parse::<$type>().is_ok(),
            },
        )*)*]
    };
}

const KNOWN: &[Known] = known! {
    "::std::string::": String;
    "::std::primitive::": bool char f32 f64 i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize;
    "::std::net::": IpAddr Ipv4Addr Ipv6Addr SocketAddr;
    "::std::num::": NonZeroU16 NonZeroU32 NonZeroU64 NonZeroUsize;
    "::std::path::": PathBuf;
};

/// The type of a secret that is stored as a file, and given as its bytes.
const FILE: &str = "file";

/// A checked path to a Rust type, which is safe to put in generated code.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct SecretType(String);

impl SecretType {
    fn known(&self) -> Option<&'static Known> {
        KNOWN.iter().find(|known| known.name == self.0)
    }

    /// The name to show.
    pub fn name(&self) -> &str {
        &self.0
    }

    /// The path to put in code.
    pub fn path(&self) -> &str {
        self.known().map_or(&self.0, |known| known.path)
    }

    /// Whether this is the default, a string.
    pub fn is_string(&self) -> bool {
        *self == Self::default()
    }

    /// Whether this is a file, which is no Rust type and has no path.
    pub fn is_file(&self) -> bool {
        self.0 == FILE
    }

    /// Whether `text` parses as this type, or `None` if only the program can tell.
    pub fn accepts(&self, text: &str) -> Option<bool> {
        self.known().map(|known| (known.accepts)(text))
    }
}

impl Default for SecretType {
    fn default() -> Self {
        Self("String".into())
    }
}

fn is_identifier(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

impl FromStr for SecretType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text == FILE {
            return Ok(Self(FILE.into()));
        }
        let relative = text.strip_prefix("::").unwrap_or(text);
        let is_meant =
            |known: &&Known| known.name == text || known.path.strip_prefix("::") == Some(relative);
        if let Some(known) = KNOWN.iter().find(is_meant) {
            return Ok(Self(known.name.into()));
        }
        // The text goes into generated code unescaped, so it may be nothing but a path.
        if relative.contains("::") && relative.split("::").all(is_identifier) {
            return Ok(Self(text.into()));
        }
        let guess = did_you_mean(text, KNOWN.iter().map(|known| known.name).chain([FILE]));
        Err(Error::invalid(
            format!(
                "`{}` is not a type that a secret can have",
                text.escape_debug()
            ),
            format!(
                "{guess}use String, bool, a number such as u16, file, or the full path of a type with FromStr, such as url::Url"
            ),
        ))
    }
}

//! The name of a variable.

use std::borrow::Borrow;
use std::str::FromStr;
use std::sync::Arc;

use crate::ids::text_type;
use crate::{Error, Result};

const MAX_NAME_BYTES: usize = 255;
/// The start of the variables that configure Capy itself, which no stored variable may set.
pub(crate) const RESERVED_PREFIX: &str = "CAPY_";

text_type!(
    /// The name of a variable: `[A-Za-z_][A-Za-z0-9_.-]*`, and not `CAPY_*`.
    // Each step from a file to a program has a map with the same names, so they share the text.
    Name(Arc<str>)
);

impl FromStr for Name {
    type Err = Error;

    // The text is not repeated in the errors: what stands in a name's place may be a value.
    fn from_str(text: &str) -> Result<Self> {
        if !is_name(text) {
            return Err(Error::invalid(
                "this is not a valid name for a variable",
                "start it with an ASCII letter or `_`, and go on with up to 254 letters, digits, `_`, `.` or `-`",
            ));
        }
        if text.starts_with(RESERVED_PREFIX) {
            return Err(Error::invalid(
                "names that start with CAPY_ are reserved",
                "rename the variable, or set it in the shell if it is meant for Capy",
            ));
        }
        Ok(Self(text.into()))
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// The length of the longest start of `text` that has a name's shape.
pub(crate) fn name_len(text: &str) -> usize {
    if !text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_') {
        return 0;
    }
    text.bytes()
        .take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'-'))
        .count()
}

/// Whether `text` has a name's shape, reserved or not.
pub(crate) fn is_name(text: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&text.len()) && name_len(text) == text.len()
}

//! An email address.

use std::str::FromStr;

use crate::ids::text_type;
use crate::{Error, Result};

const MAX_EMAIL_BYTES: usize = 254;

text_type!(
    /// An email address, trimmed and in lower case.
    Email(String)
);

impl FromStr for Email {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().to_lowercase();
        match text.split_once('@') {
            Some((user, host))
                if text.len() <= MAX_EMAIL_BYTES && is_plain(user) && is_plain(host) =>
            {
                Ok(Self(text))
            }
            _ => Err(Error::invalid(
                "that is not an email address",
                "give one bare address, such as dev@example.com",
            )),
        }
    }
}

/// Allows only characters that can neither end a mail header nor start a second address.
fn is_plain(part: &str) -> bool {
    let is_allowed = |c: char| c.is_alphanumeric() || "!#$%&'*+-/=?^_`{|}~.".contains(c);
    !part.is_empty() && part.chars().all(is_allowed)
}

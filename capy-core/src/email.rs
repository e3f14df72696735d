//! An email address.

use std::str::FromStr;

use crate::ids::text_type;
use crate::{Error, Result};

text_type!(
    /// An email address, trimmed and in lower case.
    Email
);

impl FromStr for Email {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().to_lowercase();
        // Nothing here can end a mail header or start a second address.
        let plain = |part: &str| {
            let allowed = |c: char| c.is_alphanumeric() || "!#$%&'*+-/=?^_`{|}~.".contains(c);
            !part.is_empty() && part.chars().all(allowed)
        };
        match text.split_once('@') {
            Some((user, host)) if text.len() <= 254 && plain(user) && plain(host) => Ok(Self(text)),
            _ => Err(Error::invalid(
                "that is not an email address",
                "give one bare address, such as dev@example.com",
            )),
        }
    }
}

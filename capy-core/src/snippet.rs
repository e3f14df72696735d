//! One encrypted variable, as it stands in `.env`, `capy.lock` and a blob.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::sealed::{OVERHEAD, decoded_len};
use crate::{Error, Result};
#[cfg(feature = "decrypt")]
use crate::{FileValue, Name, Sealed, Value};

const TEXT_PREFIX: &str = "capy:";
/// A release without files takes this for a later format, and says to upgrade.
const FILE_PREFIX: &str = "capy2:";
const PREFIXES: [&str; 2] = [TEXT_PREFIX, FILE_PREFIX];
/// The letters of a resource id, which are Crockford's base 32 in sorted order.
pub(crate) const ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
pub(crate) const ID_LETTERS: usize = 5;
/// A plaintext is padded to a multiple of this, so that a snippet shows only a value's rough size.
const PAD_TO: usize = 32;
/// How many stray characters a resource id may have gained, and still be recognised.
const MAX_STRAY_LETTERS: usize = 3;
/// How much base64 marks a text as a mangled snippet. The shortest real snippet has 80 characters.
const MANGLED_BODY_LETTERS: usize = 72;

/// What a snippet holds.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Holds {
    Text,
    File,
}

impl Holds {
    #[cfg(feature = "client")]
    pub(crate) fn of(value: &Value) -> Self {
        if value.as_file().is_some() {
            Self::File
        } else {
            Self::Text
        }
    }

    pub(crate) fn prefix(self) -> &'static str {
        match self {
            Self::Text => TEXT_PREFIX,
            Self::File => FILE_PREFIX,
        }
    }

    /// The prefix stands in the clear, so the tag must fail if somebody changes it.
    #[cfg(feature = "decrypt")]
    pub(crate) fn associated_data(self) -> &'static [u8] {
        match self {
            Self::Text => b"",
            Self::File => b"capy:file",
        }
    }
}

/// `capy:{resource id}:{base64}`, or for a file `capy2:…`, with a checked shape. Only a key shows
/// whether it is genuine.
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Snippet(pub(crate) Arc<str>);

impl Snippet {
    /// The short hash of its name, which every snippet of that name in its environment shares.
    pub fn resource_id(&self) -> &str {
        &self.after_prefix()[..ID_LETTERS]
    }

    /// Whether it holds a file. That shows without a key.
    pub fn is_file(&self) -> bool {
        self.0.starts_with(FILE_PREFIX)
    }

    /// Whether the text of a blob has a file. Its lines are sorted, so the files come first.
    pub fn is_file_in_blob(blob: &str) -> bool {
        blob.starts_with(FILE_PREFIX)
    }

    pub(crate) fn holds(&self) -> Holds {
        if self.is_file() {
            Holds::File
        } else {
            Holds::Text
        }
    }

    fn after_prefix(&self) -> &str {
        &self.0[self.holds().prefix().len()..]
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether `text` is, or once was, a snippet, and so must not be taken for a value.
    pub(crate) fn is_claimed_by(text: &str) -> bool {
        has_version(text) || body_of(text).is_some() || holds_mangled_snippet(text)
    }

    #[cfg(feature = "decrypt")]
    pub(crate) fn sealed(&self) -> Sealed {
        self.after_prefix()[ID_LETTERS + 1..]
            .parse()
            .expect("checked when the snippet was made")
    }
}

impl FromStr for Snippet {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if has_version(text) && !text.starts_with(FILE_PREFIX) {
            return Err(Error::too_new("this snippet"));
        }
        let sealed_bytes = body_of(text).and_then(decoded_len);
        match sealed_bytes.and_then(|length| length.checked_sub(OVERHEAD)) {
            Some(padded) if padded > 0 && padded % PAD_TO == 0 => Ok(Self(text.into())),
            _ => Err(Error::invalid(
                "damaged snippet: it was cut short or edited",
                "restore it from an undamaged copy",
            )),
        }
    }
}

impl fmt::Display for Snippet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// What follows the prefix and `{resource id}:`.
fn body_of(text: &str) -> Option<&str> {
    let unprefixed = PREFIXES
        .iter()
        .find_map(|prefix| text.strip_prefix(prefix))?;
    let (resource, rest) = unprefixed.split_at_checked(ID_LETTERS)?;
    let body = rest.strip_prefix(':')?;
    let is_resource_id = resource
        .bytes()
        .all(|byte| ALPHABET.binary_search(&byte).is_ok());
    is_resource_id.then_some(body)
}

/// Whether `text` starts with `capy2:` or a higher number. Those from 3 are reserved for later formats.
fn has_version(text: &str) -> bool {
    let version = text
        .strip_prefix("capy")
        .and_then(|rest| rest.split_once(':'));
    version.is_some_and(|(digits, _)| {
        digits != "1"
            && digits.starts_with(|first| ('1'..='9').contains(&first))
            && digits.bytes().all(|byte| byte.is_ascii_digit())
    })
}

/// Finds a snippet with a stray keystroke in its id or in front of it. Pushed as a value, it
/// would replace the secret for everyone.
fn holds_mangled_snippet(text: &str) -> bool {
    let mut prefixes = PREFIXES
        .iter()
        .flat_map(|prefix| text.match_indices(prefix));
    prefixes.any(|(at, prefix)| resembles_id_and_body(&text.as_bytes()[at + prefix.len()..]))
}

fn resembles_id_and_body(after_prefix: &[u8]) -> bool {
    let mut id_and_colon = after_prefix.iter().take(ID_LETTERS + MAX_STRAY_LETTERS + 1);
    let Some(colon) = id_and_colon.position(|byte| *byte == b':') else {
        return false;
    };
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
    after_prefix[colon + 1..]
        .get(..MANGLED_BODY_LETTERS)
        .is_some_and(|body| body.iter().all(is_base64))
}

/// `NAME=value`, `NAME$template`, or for a file `NAME\0extension\0`, its length and its bytes. Each
/// is padded with NUL.
///
/// The name is encrypted with the value, so that a snippet cannot be moved to another name. The
/// encoding is unambiguous, since a name holds neither `=` nor `$`, and a text holds no NUL.
#[cfg(feature = "client")]
pub(crate) fn encode_plaintext(name: &Name, value: &Value) -> zeroize::Zeroizing<Vec<u8>> {
    use crate::Content;

    let head = match value.content() {
        Content::Literal(_) => b"=".to_vec(),
        Content::Template(_) => b"$".to_vec(),
        Content::File(file) => {
            let length =
                u32::try_from(file.expose_bytes().len()).expect("a file has at most 1 MiB");
            [
                b"\0",
                file.extension().as_bytes(),
                b"\0",
                &length.to_be_bytes(),
            ]
            .concat()
        }
    };
    let parts = [name.as_str().as_bytes(), &head, value.expose_bytes()];
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let padded = length.next_multiple_of(PAD_TO);
    let mut bytes = zeroize::Zeroizing::new(Vec::with_capacity(padded));
    for part in parts {
        bytes.extend_from_slice(part);
    }
    bytes.resize(padded, 0);
    bytes
}

#[cfg(feature = "decrypt")]
pub(crate) fn decode_plaintext(holds: Holds, bytes: &[u8]) -> Option<(Name, Value)> {
    match holds {
        Holds::Text => decode_text(bytes),
        Holds::File => decode_file(bytes),
    }
}

#[cfg(feature = "decrypt")]
fn decode_file(bytes: &[u8]) -> Option<(Name, Value)> {
    let mut fields = bytes.splitn(3, |byte| *byte == 0);
    let name = std::str::from_utf8(fields.next()?).ok()?;
    let extension = std::str::from_utf8(fields.next()?).ok()?;
    let (length, rest) = fields.next()?.split_first_chunk()?;
    let length = usize::try_from(u32::from_be_bytes(*length)).ok()?;
    let (contents, padding) = rest.split_at_checked(length)?;
    if padding.len() >= PAD_TO || padding.iter().any(|byte| *byte != 0) {
        return None;
    }
    let file = FileValue::new(extension, contents).ok()?;
    Some((name.parse().ok()?, Value::file(file)))
}

#[cfg(feature = "decrypt")]
fn decode_text(bytes: &[u8]) -> Option<(Name, Value)> {
    let last = bytes.iter().rposition(|byte| *byte != 0)?;
    let text = std::str::from_utf8(&bytes[..=last]).ok()?;
    let separator = text.bytes().position(|byte| matches!(byte, b'=' | b'$'))?;
    let (name, rest) = text.split_at(separator);
    let value = match rest.strip_prefix('$') {
        Some(template) => Value::template(template),
        None => Value::literal(&rest[1..]),
    };
    Some((name.parse().ok()?, value.ok()?))
}

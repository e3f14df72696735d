//! Reads the text files that people edit, in the encodings that their tools save.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::{Error, Result};

const MAX_LABEL_BYTES: usize = 128;
#[cfg(feature = "dotenv")]
pub(crate) const MERGE_MARKERS: [&str; 4] = ["<<<<<<<", "|||||||", "=======", ">>>>>>>"];

/// Reads a regular file of at most `limit` bytes, or gives `None` if there is none.
pub fn read_file(path: &Path, limit: usize) -> Result<Option<Zeroizing<Vec<u8>>>> {
    let failed = |error: io::Error| {
        Error::invalid(
            format!("cannot be read: {error}"),
            "check the file's owner and permissions",
        )
    };
    // The file's type is checked before it is opened, since opening a pipe would block.
    let size = match fs::metadata(path) {
        Ok(metadata) if metadata.is_file() => metadata.len(),
        Ok(_) => {
            return Err(Error::invalid(
                "this is a folder, pipe or device, and not a regular file",
                "move it out of the way",
            ));
        }
        Err(error) if names_no_file(&error) => return Ok(None),
        Err(error) => return Err(failed(error)),
    };
    if size > limit as u64 {
        return Err(too_large(limit));
    }
    // The spare byte lets the read find the end without growing the buffer, which would leave a copy.
    let mut bytes = Zeroizing::new(Vec::with_capacity(size as usize + 1));
    let file = File::open(path).map_err(failed)?;
    // The file may have grown since its size was read.
    file.take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(failed)?;
    if bytes.len() > limit {
        Err(too_large(limit))
    } else {
        Ok(Some(bytes))
    }
}

fn names_no_file(error: &io::Error) -> bool {
    // Rust 1.85 returns the kind `InvalidFilename`, but does not let a program name it.
    error.kind() == io::ErrorKind::NotFound || format!("{:?}", error.kind()) == "InvalidFilename"
}

pub(crate) fn too_large(limit: usize) -> Error {
    let limit = match limit >> 20 {
        0 => format!("{} KiB", limit >> 10),
        mebibytes => format!("{mebibytes} MiB"),
    };
    Error::invalid(
        format!("the file passes the limit of {limit}"),
        "check that it is the right file, and move large data out of it",
    )
}

/// How a file's text is stored.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Encoding {
    /// UTF-8.
    #[default]
    Utf8,
    /// UTF-8 after a byte-order mark.
    Utf8Bom,
    /// Little-endian UTF-16 after a byte-order mark, as PowerShell 5 writes.
    Utf16Le,
    /// Big-endian UTF-16 after a byte-order mark.
    Utf16Be,
}

impl Encoding {
    /// Decodes what the bytes mark themselves as. It never guesses a code page.
    pub fn decode(bytes: &[u8]) -> Result<(Self, Zeroizing<String>)> {
        let (encoding, text) = match bytes {
            [0xef, 0xbb, 0xbf, rest @ ..] => (Self::Utf8Bom, decode_utf8(rest)?),
            [0xff, 0xfe, rest @ ..] => (Self::Utf16Le, decode_utf16(rest, u16::from_le_bytes)?),
            [0xfe, 0xff, rest @ ..] => (Self::Utf16Be, decode_utf16(rest, u16::from_be_bytes)?),
            _ => (Self::Utf8, decode_utf8(bytes)?),
        };
        match text.find('\0') {
            Some(at) => Err(unreadable(
                "this line holds a NUL byte, as UTF-16 without a byte-order mark, UTF-32 and binary files do",
                &text[..at],
            )),
            None => Ok((encoding, text)),
        }
    }

    /// Like [`Encoding::decode`] for a file that holds no plaintext, which takes no copy of UTF-8.
    #[cfg(feature = "workspace")]
    pub(crate) fn decode_public(bytes: &[u8]) -> Result<std::borrow::Cow<'_, str>> {
        let without_mark = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        match std::str::from_utf8(without_mark) {
            Ok(text) if !text.contains('\0') => Ok(text.into()),
            Ok(_) | Err(_) => {
                let (_, mut text) = Self::decode(bytes)?;
                Ok(std::mem::take(&mut *text).into())
            }
        }
    }

    /// The bytes of `text`, with the byte-order mark if the file had one.
    #[cfg(feature = "client")]
    pub fn encode(self, text: &str) -> Zeroizing<Vec<u8>> {
        // Any of the encodings fits with its mark, so the buffer never grows and leaves no copy.
        let mut bytes = Zeroizing::new(Vec::with_capacity(text.len() * 2 + 3));
        let units = std::iter::once(0xfeff).chain(text.encode_utf16());
        match self {
            Self::Utf8 => bytes.extend_from_slice(text.as_bytes()),
            Self::Utf8Bom => bytes.extend("\u{feff}".bytes().chain(text.bytes())),
            Self::Utf16Le => bytes.extend(units.flat_map(u16::to_le_bytes)),
            Self::Utf16Be => bytes.extend(units.flat_map(u16::to_be_bytes)),
        }
        bytes
    }
}

fn decode_utf8(bytes: &[u8]) -> Result<Zeroizing<String>> {
    match std::str::from_utf8(bytes) {
        Ok(text) => Ok(Zeroizing::new(text.to_owned())),
        Err(_) => Err(unreadable(
            "this line is not UTF-8; the file may be in a Windows code page",
            bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()),
        )),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Zeroizing<String>> {
    let pairs = bytes.chunks_exact(2);
    let odd_byte = pairs.remainder();
    // A UTF-16 unit takes at most three bytes in UTF-8, so the buffer never grows and leaves no copy.
    let mut text = Zeroizing::new(String::with_capacity(pairs.len() * 3));
    let broken = "this line is not valid UTF-16; another program may have appended to the file";
    for character in char::decode_utf16(pairs.map(|pair| unit([pair[0], pair[1]]))) {
        let character = character.map_err(|_| unreadable(broken, &text))?;
        text.push(character);
    }
    if odd_byte.is_empty() {
        Ok(text)
    } else {
        Err(unreadable(broken, &text))
    }
}

/// An error on the line where `before`, the text up to the fault, ends.
fn unreadable(cause: &str, before: &str) -> Error {
    Error::invalid(cause, "save the file as UTF-8").at_line(line_ends(before) + 1)
}

/// Counts LF, CRLF and CR.
pub(crate) fn line_ends(text: &str) -> usize {
    let bytes = text.as_bytes();
    if !text.contains('\r') {
        return text.matches('\n').count();
    }
    let ends_line = |at: &usize| match bytes[*at] {
        b'\r' => bytes.get(at + 1) != Some(&b'\n'),
        byte => byte == b'\n',
    };
    (0..bytes.len()).filter(ends_line).count()
}

/// The first line end in `text`, which added lines should use too.
#[cfg(feature = "client")]
pub fn line_end_of(text: &str) -> &'static str {
    match text.find(['\n', '\r']).map(|at| &text.as_bytes()[at..]) {
        Some([b'\r', b'\n', ..]) => "\r\n",
        Some([b'\r', ..]) => "\r",
        _ => "\n",
    }
}

/// Whether git wrote `line` to mark a conflict.
#[cfg(feature = "dotenv")]
pub(crate) fn is_merge_marker(line: &str) -> bool {
    MERGE_MARKERS.iter().any(|marker| line.starts_with(marker))
}

/// Whether a character can move a terminal's cursor, or reorder the text around it.
pub fn steers_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A number and its noun, as in `1 device` and `2 devices`.
#[cfg(feature = "wire")]
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// What [`is_label`] asks for, in words.
pub const LABEL_RULE: &str = "a name is at most 128 bytes, without control characters";

/// Whether a text can be the name of a device or a deploy code.
pub fn is_label(text: &str) -> bool {
    text.len() <= MAX_LABEL_BYTES && !text.contains(char::is_control)
}

//! The plaintext of a variable.

use std::collections::BTreeMap;
use std::fmt;

use zeroize::Zeroizing;

use crate::{Error, FileValue, MAX_VALUE_BYTES, Name, Result, template};

/// Variables by name.
pub type Values = BTreeMap<Name, Value>;

/// A literal text, a template whose references are resolved on reading, or a file. Wiped on drop.
#[derive(Clone, Eq, PartialEq)]
pub struct Value(Kind);

#[derive(Clone, Eq, PartialEq)]
enum Kind {
    Literal(Zeroizing<String>),
    Template(Zeroizing<String>),
    File(Box<FileValue>),
}

/// The plaintext of a [`Value`].
#[derive(Clone, Copy)]
pub enum Content<'a> {
    /// Exactly this text.
    Literal(&'a str),
    /// This text, with its references unresolved.
    Template(&'a str),
    /// A file.
    File(&'a FileValue),
}

impl Value {
    /// A value that is exactly `text`.
    pub fn literal(text: &str) -> Result<Self> {
        Ok(Self(Kind::Literal(Self::checked(text)?)))
    }

    /// A value in which `${NAME}` and `${NAME:-default}` are references, and `$$` is a dollar.
    pub fn template(text: &str) -> Result<Self> {
        Ok(Self(Kind::Template(Self::checked(text)?)))
    }

    /// A value that a program gets as the path of a file.
    pub fn file(file: FileValue) -> Self {
        Self(Kind::File(Box::new(file)))
    }

    fn checked(text: &str) -> Result<Zeroizing<String>> {
        if text.len() > MAX_VALUE_BYTES {
            return Err(Error::invalid(
                "the value is larger than the limit of 256 KiB",
                "`cargo capy set NAME --as-file FILE` stores a file of up to 1 MiB",
            ));
        }
        if text.contains('\0') {
            return Err(Error::invalid(
                "the value holds a NUL byte, which no environment variable can",
                "store it with `cargo capy set NAME --as-file FILE`, or encode it as base64",
            ));
        }
        Ok(Zeroizing::new(text.to_owned()))
    }

    /// The plaintext.
    pub fn content(&self) -> Content<'_> {
        match &self.0 {
            Kind::Literal(text) => Content::Literal(text),
            Kind::Template(text) => Content::Template(text),
            Kind::File(file) => Content::File(file),
        }
    }

    /// The plaintext, with references unresolved, unless this is a file.
    pub fn text(&self) -> Option<&str> {
        match self.content() {
            Content::Literal(text) | Content::Template(text) => Some(text),
            Content::File(_) => None,
        }
    }

    /// The file, if this is one.
    pub fn as_file(&self) -> Option<&FileValue> {
        match self.content() {
            Content::File(file) => Some(file),
            Content::Literal(_) | Content::Template(_) => None,
        }
    }

    /// The bytes of the text, with references unresolved, or of the file.
    pub fn expose_bytes(&self) -> &[u8] {
        match self.content() {
            Content::Literal(text) | Content::Template(text) => text.as_bytes(),
            Content::File(file) => file.expose_bytes(),
        }
    }

    /// What a person sees who has asked for the value: its text, or a file's summary.
    pub fn shown(&self) -> Zeroizing<String> {
        Zeroizing::new(match self.content() {
            Content::Literal(text) | Content::Template(text) => text.to_owned(),
            Content::File(file) => file.summary(),
        })
    }

    /// What a personal value means where it is laid over `stored`. Over a file, a text is the path
    /// of the person's own file, from `dir`, so that the variable stays a file.
    #[cfg(feature = "decrypt")]
    pub fn laid_over(
        self,
        name: &Name,
        stored: Option<&Self>,
        dir: &std::path::Path,
    ) -> Result<Self> {
        let is_over_file = stored.is_some_and(|stored| stored.as_file().is_some());
        let (Content::Literal(path), true) = (self.content(), is_over_file) else {
            return Ok(self);
        };
        let path = dir.join(path);
        // The error does not repeat the text, which may be the file's contents by mistake.
        let Ok(Some(bytes)) = crate::text::read_file(&path, crate::MAX_FILE_VALUE_BYTES) else {
            return Err(Error::invalid(
                format!(
                    "{name} is stored as a file, and its personal value is not the path of a readable file of up to 1 MiB"
                ),
                "give a path from the project's folder, or delete that line",
            ));
        };
        let extension = path.extension().unwrap_or_default().to_string_lossy();
        FileValue::new(&extension, &bytes).map(Self::file)
    }

    /// Whether this is the empty text. A file is not, even if it has no bytes.
    pub fn is_empty(&self) -> bool {
        self.text() == Some("")
    }

    /// Whether the text is a template.
    pub fn is_template(&self) -> bool {
        matches!(self.0, Kind::Template(_))
    }

    /// The names that this value refers to, sorted, with those inside defaults too.
    pub fn references(&self) -> Vec<&str> {
        let mut names = Vec::new();
        if let Kind::Template(text) = &self.0 {
            template::collect_references(&template::parse(text), &mut names);
            names.sort_unstable();
            names.dedup();
        }
        names
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Value(hidden)")
    }
}

/// Appends to secret text without leaving the old bytes behind when the buffer has to grow.
pub(crate) fn push_secret(buffer: &mut Zeroizing<String>, text: &str) {
    let needed = buffer.len() + text.len();
    if needed > buffer.capacity() {
        let mut larger = String::with_capacity(needed * 2);
        larger.push_str(buffer);
        *buffer = Zeroizing::new(larger);
    }
    buffer.push_str(text);
}

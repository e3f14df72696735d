//! A `.env` file as it was when it was read.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use capy_core::Values;
use capy_core::dotenv::{Dialect, Document, Entries};
use capy_core::text::{Encoding, read_file};
use capy_core::{EnvName, MAX_FILE_BYTES, Name, Wiped};
use zeroize::Zeroizing;

use super::{Readable, Rewrite, own_text};
use crate::error::{Error, Result};
use crate::formats::{self, Origin};
use crate::secrecy;
use crate::sys::os;

/// The advice for a `.env` that is a folder or a pipe.
const NOT_A_FILE: &str = "move it out of the way; or if a tool such as Python or 1Password needs it, give Capy's file another name, with `version = 2` and `env.dev.file = \"dev.env\"` in its settings in Cargo.toml";

pub(crate) struct DotenvFile {
    /// What messages call it.
    pub(crate) name: String,
    path: PathBuf,
    stored: Stored,
    document: Document,
}

/// What was on the disk.
enum Stored {
    Nothing,
    /// Exactly the document's text.
    Text,
    /// That text in another encoding, or after a byte-order mark.
    Encoded(Wiped<Vec<u8>>),
}

impl DotenvFile {
    /// Reads and parses a file, which may be missing.
    pub(crate) fn read(path: PathBuf, name: String) -> Result<Self> {
        let bytes = read_file(&path, MAX_FILE_BYTES).map_err(|error| {
            let error = error.in_file(&name);
            if path.exists() && !path.is_file() {
                error.with_help(NOT_A_FILE)
            } else {
                error
            }
        })?;
        Self::of_bytes(path, name, bytes)
    }

    /// Reads a file without its faulty lines, and gives the fault of each. It is not for rewriting.
    pub(crate) fn read_sound_lines(path: PathBuf, name: String) -> Result<(Self, Vec<Error>)> {
        const MAX_FAULTS: usize = 20;
        let first_fault = match Self::read(path.clone(), name.clone()) {
            Ok(file) => return Ok((file, Vec::new())),
            Err(fault) => fault,
        };
        let Some(text) = read_text_in_the_clear(&path) else {
            return Err(first_fault);
        };

        let mut lines: Vec<&str> = text.lines().collect();
        let mut faults = Vec::new();
        while faults.len() < MAX_FAULTS {
            let bytes = Zeroizing::new(lines.join("\n").into_bytes());
            let Err(fault) = Document::parse(&bytes) else {
                return Ok((Self::of_bytes(path, name, Some(bytes))?, faults));
            };
            // Blanking a line, and not removing it, keeps the numbers of the others.
            match fault.line().and_then(|line| lines.get_mut(line - 1)) {
                Some(line) if !line.is_empty() => *line = "",
                Some(_) | None => break,
            }
            faults.push(fault.in_file(&name).into());
        }
        Err(first_fault)
    }

    /// What the file at `path` would be with these contents.
    pub(crate) fn of_bytes(
        path: PathBuf,
        name: String,
        bytes: Option<Zeroizing<Vec<u8>>>,
    ) -> Result<Self> {
        let (stored, document) = match bytes.map(|bytes| Document::take_utf8(bytes.into())) {
            None => (Stored::Nothing, Document::default()),
            Some(Ok(document)) => (Stored::Text, document),
            Some(Err(bytes)) => {
                let document = parse(&bytes, &name)?;
                (Stored::Encoded(bytes), document)
            }
        };
        Ok(Self {
            name,
            path,
            stored,
            document,
        })
    }

    /// Reads `$NAME` as a reference to each of `names` too, which other files define.
    pub(crate) fn know_also(&mut self, names: &BTreeSet<Name>) -> Result<()> {
        let known = self.document.know_also(&|name| names.contains(name));
        Ok(known.map_err(|error| error.in_file(&self.name))?)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        match &self.stored {
            Stored::Nothing => &[],
            Stored::Text => self.document.expose_text().as_bytes(),
            Stored::Encoded(bytes) => bytes,
        }
    }

    pub(crate) fn names_in_order(&self) -> impl Iterator<Item = &Name> {
        self.document.names_in_order().map(|(name, _)| name)
    }

    pub(crate) fn exists(&self) -> bool {
        !matches!(self.stored, Stored::Nothing)
    }

    pub(crate) fn entries(&self) -> &Entries {
        self.document.entries()
    }

    pub(crate) fn has_snippets(&self) -> bool {
        self.document.has_snippets()
    }

    pub(crate) fn plaintext(&self) -> impl Iterator<Item = (&Name, &capy_core::Value)> {
        self.document.plaintext()
    }

    /// The variables that a sync would encrypt.
    pub(crate) fn unsynced<'a>(&'a self, readable: &'a Readable) -> impl Iterator<Item = &'a Name> {
        self.plaintext()
            .filter(|(name, value)| !readable.leaves(name, value))
            .map(|(name, _)| name)
    }

    /// Whether a sync would encrypt a value that is not empty.
    pub(crate) fn has_bare_secret(&self, readable: &Readable) -> bool {
        self.plaintext()
            .any(|(name, value)| !value.is_empty() && !readable.leaves(name, value))
    }

    /// The variables whose plaintext looks like a real key or password.
    pub(crate) fn real_secrets(&self) -> impl Iterator<Item = &Name> {
        let real = self
            .plaintext()
            .filter(|(name, value)| secrecy::is_real_secret(name, &own_text(name, value)));
        real.map(|(name, _)| name)
    }

    pub(crate) fn plain_values(&self) -> Values {
        self.plaintext()
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect()
    }

    pub(crate) fn plaintext_names(&self) -> impl Iterator<Item = &Name> {
        self.plaintext().map(|(name, _)| name)
    }

    /// `file:line` of a variable.
    pub(crate) fn place(&self, name: &Name) -> String {
        self.document
            .line_of(name)
            .map_or(self.name.clone(), |line| format!("{}:{line}", self.name))
    }

    pub(crate) fn differing_in(&self, dialect: Dialect) -> Vec<&Name> {
        self.document.differing_in(dialect)
    }

    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let warnings = self.document.warnings().into_iter();
        warnings.map(|warning| format!("{}:{}: {warning}", self.name, warning.line))
    }

    /// Prepares the file with exactly these entries, or nothing if it already has them.
    pub(crate) fn stage(&self, entries: &Entries) -> Result<Option<Rewrite>> {
        if entries == self.entries() {
            return Ok(None);
        }
        Rewrite::new(&self.path, self.with_entries(entries)?).map(Some)
    }

    /// The file's bytes with exactly these entries.
    pub(crate) fn with_entries(&self, entries: &Entries) -> Result<Zeroizing<Vec<u8>>> {
        let bytes = self.document.rewrite(entries);
        Ok(bytes.map_err(|error| error.in_file(format!("{}, once synced", self.name)))?)
    }

    /// Whether the file differs from what was read, or cannot be read any more.
    pub(super) fn changed_on_disk(&self) -> bool {
        match read_file(&self.path, MAX_FILE_BYTES) {
            Ok(Some(now)) => !self.exists() || *now != self.bytes(),
            Ok(None) => self.exists(),
            Err(_) => true,
        }
    }

    /// Whether another name for this file would keep its old contents after it is replaced.
    pub(crate) fn is_hard_linked(&self) -> bool {
        os::is_hard_linked(&self.path)
    }
}

/// If a file does not parse because another tool has encrypted it, the error says that instead.
fn parse(bytes: &[u8], name: &str) -> Result<Document> {
    let error = match Document::parse(bytes) {
        Ok(document) => return Ok(document),
        Err(error) => error,
    };
    let origin = Origin {
        file: Some(name.as_ref()),
        env: &EnvName::dev(),
    };
    formats::refuse_encrypted_file(bytes, origin)?;
    Err(Error::from(error.in_file(name)))
}

/// A file's text, unless it is none or another tool has encrypted it.
fn read_text_in_the_clear(path: &Path) -> Option<Zeroizing<String>> {
    let bytes = read_file(path, MAX_FILE_BYTES).ok()??;
    let origin = Origin {
        file: None,
        env: &EnvName::dev(),
    };
    formats::refuse_encrypted_file(&bytes, origin).ok()?;
    let (_, text) = Encoding::decode(&bytes).ok()?;
    Some(text)
}

//! Parses final texts into a struct's fields, and gathers every problem on the way.
//!
//! The parsed fields wait here until all are sound. With a local and a `?` for each, rustc would need
//! memory by the square of their number.
#![allow(missing_docs, reason = "only generated code calls these")]

use std::any::Any;
use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::str::FromStr;

use capy_core::FILES_VARIABLE;
use secrecy::{SecretSlice, SecretString};
use zeroize::Zeroizing;

use crate::{Error, Secret};

/// Names and their texts. The texts and the fields both come sorted by name, so each field finds its
/// text at the front.
pub(crate) type Texts = VecDeque<(String, Stored)>;

/// What an environment has for a name.
pub(crate) enum Stored {
    Text(Zeroizing<String>),
    File(SecretSlice<u8>),
    /// A template that refers to a file, which has no path here.
    RefersToFile,
}

impl Stored {
    pub(crate) fn text(text: &str) -> Self {
        Self::Text(Zeroizing::new(text.to_owned()))
    }

    pub(crate) fn file(bytes: &[u8]) -> Self {
        Self::File(secret_bytes(bytes))
    }
}

fn secret_bytes(bytes: &[u8]) -> SecretSlice<u8> {
    Box::<[u8]>::from(bytes).into()
}

/// Whether an outer command has put the path of a stored file in this variable.
fn is_given_as_file(name: &str) -> bool {
    let files = std::env::var(FILES_VARIABLE).unwrap_or_default();
    files.split(',').any(|file| file == name)
}

/// A field's type. The parser's own error is dropped, since it may quote the text.
pub trait FromText: Any + Sized {
    fn from_text(text: &str) -> Option<Self>;
}

impl FromText for SecretString {
    fn from_text(text: &str) -> Option<Self> {
        Some(text.into())
    }
}

impl<T: FromStr + 'static> FromText for Secret<T> {
    fn from_text(text: &str) -> Option<Self> {
        text.parse::<T>().ok().map(Self::from)
    }
}

/// The process's own value for a name, if it has one that counts.
pub(crate) fn callers_value(name: &str) -> Option<OsString> {
    capy_core::callers_value(&|name| std::env::var_os(name), name)
}

/// The text that was found for a field.
struct Found {
    text: Zeroizing<String>,
    is_from_process: bool,
}

pub struct Fields {
    texts: Texts,
    /// Whether the process's environment is read too. A value there wins over one in `texts`.
    reads_process: bool,
    /// Whether the process's values are stored ones, which an outer `cargo capy` has put there.
    is_loaded: bool,
    /// Where the texts are from, as in "missing in production".
    place: String,
    help: String,
    problems: Vec<String>,
    parsed: VecDeque<Box<dyn Any>>,
}

impl Fields {
    pub(crate) fn new(texts: Texts, place: String, help: String) -> Self {
        Self {
            texts,
            reads_process: true,
            is_loaded: false,
            place,
            help,
            problems: Vec::new(),
            parsed: VecDeque::new(),
        }
    }

    pub(crate) fn loaded(self) -> Self {
        Self {
            is_loaded: true,
            ..self
        }
    }

    pub(crate) fn with_problem(mut self, problem: &str) -> Self {
        self.problems.push(problem.into());
        self
    }

    pub fn given<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let texts = pairs
            .into_iter()
            .map(|(name, text)| (name.to_owned(), Stored::text(text)));
        Self {
            reads_process: false,
            ..Self::new(texts.collect(), "the given values".into(), String::new())
        }
    }

    #[inline(never)]
    pub fn required<T: FromText>(&mut self, name: &str, kind: &str) {
        let problems_before = self.problems.len();
        let Some(found) = self.take(name) else {
            return self.report_missing(name, problems_before);
        };
        if let Some(parsed) = self.parse::<T>(name, kind, &found) {
            self.parsed.push_back(Box::new(parsed));
        }
    }

    /// An empty text counts as none, since that is how `.env` files leave a value out.
    #[inline(never)]
    pub fn optional<T: FromText>(&mut self, name: &str, kind: &str) {
        let found = self.take(name).filter(|found| !found.text.is_empty());
        let parsed = found.and_then(|found| self.parse::<T>(name, kind, &found));
        self.parsed.push_back(Box::new(parsed));
    }

    #[inline(never)]
    pub fn required_file(&mut self, name: &str) {
        let problems_before = self.problems.len();
        match self.take_file(name) {
            Some(bytes) => self.parsed.push_back(Box::new(bytes)),
            None => self.report_missing(name, problems_before),
        }
    }

    #[inline(never)]
    pub fn optional_file(&mut self, name: &str) {
        let bytes = self.take_file(name);
        self.parsed.push_back(Box::new(bytes));
    }

    /// Says nothing if looking for `name` has already added a problem.
    fn report_missing(&mut self, name: &str, problems_before: usize) {
        if self.problems.len() == problems_before {
            self.problems
                .push(format!("{name} is missing in {}", self.place));
        }
    }

    /// The next field, once [`Fields::finish`] has found no problem.
    #[inline(never)]
    pub fn parsed<T: Any>(&mut self) -> T {
        let next = self
            .parsed
            .pop_front()
            .and_then(|next| next.downcast().ok());
        *next.expect("generated code takes the fields as it parsed them")
    }

    /// Takes what is stored for a name out of `texts`, and gives it beside the process's own value.
    fn take_both(&mut self, name: &str) -> (Option<Stored>, Option<OsString>) {
        let at = self.texts.iter().position(|(stored, _)| stored == name);
        let stored = at.and_then(|at| self.texts.remove(at));
        let from_process = if self.reads_process {
            callers_value(name)
        } else {
            None
        };
        (stored.map(|(_, stored)| stored), from_process)
    }

    /// Records that a push has changed the kind of `name` since the build.
    fn refuse<T>(&mut self, name: &str, is: &str, declared: &str) -> Option<T> {
        self.problems.push(format!(
            "{name} in {} {is}, and this program takes {declared}",
            self.place
        ));
        None
    }

    /// A variable of the process is the path of the file, and wins. An empty one counts as none.
    fn take_file(&mut self, name: &str) -> Option<SecretSlice<u8>> {
        match self.take_both(name) {
            (_, Some(path)) if path.is_empty() => None,
            // A teammate's text must not choose which of this machine's files is read.
            (_, Some(_)) if self.is_loaded && !is_given_as_file(name) => {
                self.refuse(name, "is not a stored file", "a file")
            }
            (_, Some(path)) => self.read_file(name, &path),
            (Some(Stored::File(bytes)), None) => Some(bytes),
            (Some(Stored::Text(text)), None) if !self.reads_process => {
                Some(secret_bytes(text.as_bytes()))
            }
            (Some(Stored::Text(_) | Stored::RefersToFile), None) => {
                self.refuse(name, "is a text", "a file")
            }
            (None, None) => None,
        }
    }

    /// The error does not repeat the path, which may be the file's contents by mistake.
    fn read_file(&mut self, name: &str, path: &OsStr) -> Option<SecretSlice<u8>> {
        match std::fs::read(path) {
            Ok(bytes) => Some(secret_bytes(&Zeroizing::new(bytes))),
            Err(error) => {
                self.problems.push(format!(
                    "{name} in the process's environment must be the path of a file, and that cannot be read: {error}"
                ));
                None
            }
        }
    }

    /// Gives a name's text, unless the process's own wins. Records a problem if that is not UTF-8.
    fn take(&mut self, name: &str) -> Option<Found> {
        let from_process = match self.take_both(name) {
            (_, Some(_)) if is_given_as_file(name) => {
                return self.refuse(name, "is a file", "a text");
            }
            (_, Some(from_process)) => from_process,
            (Some(Stored::Text(text)), None) => {
                return Some(Found {
                    text,
                    is_from_process: false,
                });
            }
            (Some(Stored::File(_)), None) => return self.refuse(name, "is a file", "a text"),
            (Some(Stored::RefersToFile), None) => {
                return self.refuse(name, "refers to a file", "a text");
            }
            (None, None) => return None,
        };
        let Ok(text) = from_process.into_string() else {
            self.problems
                .push(format!("{name} in the process's environment is not UTF-8"));
            return None;
        };
        Some(Found {
            text: Zeroizing::new(text),
            is_from_process: true,
        })
    }

    fn parse<T: FromText>(&mut self, name: &str, kind: &str, found: &Found) -> Option<T> {
        let parsed = T::from_text(&found.text);
        if parsed.is_none() {
            let place = if found.is_from_process {
                "the process's environment"
            } else {
                &self.place
            };
            self.problems
                .push(format!("{name} in {place} is not a valid {kind}"));
        }
        parsed
    }

    pub fn finish(&mut self) -> Result<(), Error> {
        // The unknown names are counted and not shown: in a pair that was given the wrong way round,
        // the name is the secret.
        if !self.reads_process && !self.texts.is_empty() {
            self.problems.push(format!(
                "{} of the given names are not this package's secrets",
                self.texts.len()
            ));
        }
        if self.problems.is_empty() {
            Ok(())
        } else {
            Err(Error::listing(
                std::mem::take(&mut self.problems),
                &self.help,
            ))
        }
    }
}

//! Finds the secrets of an environment that still have the value of a template, which everybody can read.

use capy_core::{Name, Resolved};

use crate::secrecy::{self, Look};
use crate::workspace::{DotenvFile, Project};

/// The names in `values` that hold what one of the project's templates shows.
pub(crate) fn find(project: &Project, values: &Resolved) -> Vec<Name> {
    let templates = project.templates();
    let mut names = Vec::new();
    for (name, text) in &values.values {
        let is_credential =
            Look::of(name, text) == Look::Secret || secrecy::password_in(text).is_some();
        let has_it = |file: &DotenvFile| {
            file.plaintext()
                .any(|(_, value)| value.text() == Some(text))
        };
        if (is_credential || secrecy::is_placeholder(text)) && templates.iter().any(has_it) {
            names.push(name.clone());
        }
    }
    names
}

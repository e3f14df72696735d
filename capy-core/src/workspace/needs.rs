//! What one package needs from the lockfile. `embed()` and `cargo capy check` both judge by this.

use std::collections::{BTreeMap, BTreeSet};

use super::{Declaration, Declarations, Section};
use crate::{EnvName, Error, Name, did_you_mean};

/// A package's secrets, against the environments that it may run in.
pub struct Needs<'a> {
    secrets: Declarations,
    /// The names that a package without declarations gets no field for, since they are no text.
    left_out: BTreeSet<Name>,
    sections: &'a BTreeMap<EnvName, Section>,
}

/// A secret that some environments lack.
pub struct Gap {
    /// Its name.
    pub name: Name,
    /// The environments without it.
    pub lacking: Vec<EnvName>,
    /// Whether no environment has it.
    pub is_missing_everywhere: bool,
    /// Whether the package runs without it.
    pub is_optional: bool,
    /// The cause, and the command that mends it.
    pub error: Error,
}

impl<'a> Needs<'a> {
    /// A package without declarations needs every name in any of `sections` that is a text, as a string.
    pub fn new(declared: Option<Declarations>, sections: &'a BTreeMap<EnvName, Section>) -> Self {
        if let Some(secrets) = declared {
            return Self {
                secrets,
                left_out: BTreeSet::new(),
                sections,
            };
        }
        let mut secrets = Declarations::new();
        let mut left_out = BTreeSet::new();
        for section in sections.values() {
            let has_files = section.has_files();
            for name in section.entries.keys() {
                secrets.insert(name.clone(), Declaration::default());
                if has_files && section.file_behind(name).is_some() {
                    left_out.insert(name.clone());
                }
            }
        }
        secrets.retain(|name, _| !left_out.contains(name));
        Self {
            secrets,
            left_out,
            sections,
        }
    }

    /// The warning for names that get no field, if there are any.
    pub fn left_out(&self) -> Option<Error> {
        if self.left_out.is_empty() {
            return None;
        }
        let names = Vec::from_iter(self.left_out.iter().map(Name::as_str)).join(", ");
        Some(Error::invalid(
            format!("a file, and what refers to one, gets no field unless it is declared: {names}"),
            "list the secrets under [package.metadata.capy.secrets], with `type = \"file\"` for a file",
        ))
    }

    /// An error for each secret that is stored as another kind than the package declares. Only the
    /// declaration gives a field its type, so that a teammate's push cannot change that.
    pub fn mismatches(&self) -> Vec<Error> {
        let mut errors = Vec::new();
        for (env, section) in self.sections {
            let has_files = section.has_files();
            for (name, declaration) in &self.secrets {
                if has_files || declaration.kind.is_file() {
                    errors.extend(mismatch(name, declaration, env, section));
                }
            }
        }
        errors
    }

    /// The secrets, by name.
    pub fn secrets(&self) -> &Declarations {
        &self.secrets
    }

    /// An error for each name that would make the same field as an earlier one.
    pub fn clashes(&self) -> Vec<Error> {
        let mut fields = BTreeMap::new();
        let mut clashes = Vec::new();
        for name in self.secrets.keys() {
            let field = field_name(name);
            if let Some(earlier) = fields.insert(field.clone(), name) {
                clashes.push(Error::invalid(
                    format!("{earlier} and {name} would both be the field `{field}`"),
                    "list only one of them under [package.metadata.capy.secrets], or rename one in .env and run `cargo capy sync`",
                ));
            }
        }
        clashes
    }

    /// Each required secret that an environment lacks, and each optional one that looks misspelt.
    pub fn gaps(&self) -> Vec<Gap> {
        self.secrets
            .iter()
            .filter_map(|(name, declaration)| self.gap(name, declaration))
            .collect()
    }

    fn gap(&self, name: &Name, declaration: &Declaration) -> Option<Gap> {
        let lacking: Vec<EnvName> = self
            .sections
            .iter()
            .filter(|(_, section)| !section.entries.contains_key(name))
            .map(|(env, _)| env.clone())
            .collect();
        // With no environments at all, none lacks the secret, and yet it is missing.
        let is_missing_everywhere = lacking.len() == self.sections.len();
        if lacking.is_empty() && !is_missing_everywhere {
            return None;
        }
        let guess = self.guess_meant(name, &lacking);
        let looks_misspelt = is_missing_everywhere && !guess.is_empty();
        if declaration.optional && !looks_misspelt {
            return None;
        }

        let places: Vec<&str> = lacking.iter().map(EnvName::as_str).collect();
        let places = places.join(", ");
        let cause = if declaration.optional {
            format!("the optional secret {name} is in no environment")
        } else if is_missing_everywhere {
            format!("the secret {name} is missing from capy.lock ({places})")
        } else {
            format!("the secret {name} is missing in {places}")
        };
        let flag = match lacking.first() {
            Some(env) if !env.is_dev() => format!(" --env {env}"),
            _ => String::new(),
        };
        let source = if declaration.kind.is_file() {
            " --as-file FILE"
        } else {
            ""
        };
        let mut help = format!("{guess}run `cargo capy set {name}{flag}{source}`");
        if !declaration.optional {
            help.push_str(", or declare it `optional = true`");
        }
        Some(Gap {
            name: name.clone(),
            lacking,
            is_missing_everywhere,
            is_optional: declaration.optional,
            error: Error::invalid(cause, help),
        })
    }

    /// Suggests a name like `name` that the `lacking` environments have and the package does not ask for.
    fn guess_meant(&self, name: &Name, lacking: &[EnvName]) -> String {
        let unclaimed = lacking
            .iter()
            .flat_map(|env| self.sections[env].entries.keys())
            .filter(|other| !self.secrets.contains_key(*other));
        did_you_mean(name.as_str(), unclaimed.map(Name::as_str))
    }
}

fn mismatch(
    name: &Name,
    declaration: &Declaration,
    env: &EnvName,
    section: &Section,
) -> Option<Error> {
    let is_file = section.entries.get(name)?.snippet.is_file();
    match (declaration.kind.is_file(), is_file) {
        (true, true) => None,
        (true, false) => Some(Error::invalid(
            format!("the secret {name} is declared as a file, and is a text in {env}"),
            format!("run `cargo capy set {name} --env {env} --as-file FILE`, or change its `type`"),
        )),
        (false, true) => Some(Error::invalid(
            format!("the secret {name} is a file in {env}"),
            format!(
                "declare it with `type = \"file\"`, or store a text with `cargo capy set {name} --env {env}`"
            ),
        )),
        (false, false) => {
            let file = section.file_behind(name)?;
            Some(Error::invalid(
                format!(
                    "the secret {name} refers to the file {file} in {env}, and an embedded file has no path"
                ),
                format!("take the reference out, and declare {file} with `type = \"file\"`"),
            ))
        }
    }
}

impl Section {
    pub(super) fn has_files(&self) -> bool {
        self.entries.values().any(|entry| entry.snippet.is_file())
    }

    /// A file that `name` is, or refers to.
    fn file_behind(&self, name: &Name) -> Option<&Name> {
        let mut reached = self.with_references([name].into_iter()).into_iter();
        reached.find(|name| self.entries[*name].snippet.is_file())
    }

    /// Those of `names` that this section has, and all that their templates refer to.
    pub fn with_references<'a>(&self, names: impl Iterator<Item = &'a Name>) -> BTreeSet<&Name> {
        let mut found = BTreeSet::new();
        let mut pending: Vec<_> = names
            .filter_map(|name| self.entries.get_key_value(name))
            .collect();
        while let Some((name, entry)) = pending.pop() {
            if found.insert(name) {
                for to in &entry.references {
                    pending.extend(self.entries.get_key_value(to.as_str()));
                }
            }
        }
        found
    }
}

/// The strict and reserved keywords of every edition that can be written as raw identifiers.
#[rustfmt::skip]
const KEYWORDS: &[&str] = &[
    "abstract", "as", "async", "await", "become", "box", "break", "const", "continue", "do", "dyn", "else", "enum",
    "extern", "false", "final", "fn", "for", "gen", "if", "impl", "in", "let", "loop", "macro", "match", "mod",
    "move", "mut", "override", "priv", "pub", "ref", "return", "static", "struct", "trait", "true", "try", "type",
    "typeof", "unsafe", "unsized", "use", "virtual", "where", "while", "yield",
];

/// The Rust identifier for a secret.
pub fn field_name(name: &Name) -> String {
    let field = name.as_str().to_ascii_lowercase().replace(['.', '-'], "_");
    match field.as_str() {
        // Rust does not allow these four as raw identifiers.
        "_" | "crate" | "self" | "super" => field + "_",
        keyword if KEYWORDS.contains(&keyword) => format!("r#{field}"),
        _ => field,
    }
}

//! The values that an outer `cargo capy` has given this process, on a machine with no member's key.
//!
//! The outer command keeps its deploy code from its program, so a command inside that program can
//! unlock nothing. It takes the names from the files, and their values from its own environment.

use std::collections::{BTreeMap, BTreeSet};

use capy_core::{
    EnvName, FILES_VARIABLE, Loaded, Name, Precedence, Value, Values, callers_value, resolve,
};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::context::named_or_capy_env;
use crate::engine::reading::{Source, ValueFiles};
use crate::error::{Error, Result};
use crate::keys::KeySource;
use crate::workspace::Project;
use crate::{deploy_code, text};

/// The check is against mistakes, not against whoever controls the environment, so it can be short.
const DIGEST_BYTES: usize = 8;

type Texts = BTreeMap<Name, Zeroizing<String>>;

fn in_process(name: &Name) -> Option<Zeroizing<String>> {
    let text = callers_value(&|name| std::env::var_os(name), name.as_str())?;
    text.into_string().ok().map(Zeroizing::new)
}

/// What lets an inner command tell a stored value from one that a script has put in its place.
pub(crate) struct Receipt {
    /// Of all the variables that the program has just as they are stored. One digest for each would
    /// let a weak value be guessed on its own.
    digest: String,
    /// The variables that the program has with another text.
    differing: BTreeSet<Name>,
}

impl Receipt {
    pub(crate) const VARIABLE: &str = "CAPY_GIVEN";

    /// The receipt for a program that gets `added` on top of this process's environment. A member's
    /// program needs none, since a command inside it has the member's key.
    pub(crate) fn for_program(project: &Project, values: &Values, added: &Texts) -> Option<Self> {
        if project.holds_key() {
            return None;
        }
        let stored = resolve(values, &|name| std::env::var_os(name), Precedence::Stored).ok()?;
        let mut as_stored = Texts::new();
        let mut differing = BTreeSet::new();
        for (name, text) in stored.values {
            match added.get(&name).cloned().or_else(|| in_process(&name)) {
                Some(given) if given == text => _ = as_stored.insert(name, text),
                Some(_) => _ = differing.insert(name),
                None => {}
            }
        }
        Some(Self {
            digest: digest(project, &as_stored),
            differing,
        })
    }

    fn of_process() -> Option<Self> {
        let text = std::env::var(Self::VARIABLE).ok()?;
        let mut words = text.split(',');
        Some(Self {
            digest: words.next()?.to_owned(),
            differing: words.map(|name| name.parse().ok()).collect::<Option<_>>()?,
        })
    }

    pub(crate) fn to_text(&self) -> String {
        let names = self.differing.iter().map(Name::as_str);
        Vec::from_iter([self.digest.as_str()].into_iter().chain(names)).join(",")
    }
}

fn digest(project: &Project, texts: &Texts) -> String {
    let mut hash = Sha256::new();
    hash.update(project.settings.project.as_str());
    for (name, text) in texts {
        for part in ["\0", name.as_str(), "=", text] {
            hash.update(part);
        }
    }
    hex::encode(&hash.finalize()[..DIGEST_BYTES])
}

pub(crate) struct Inherited {
    loaded: Loaded,
    /// The names in the files.
    names: BTreeSet<Name>,
    /// Those of them that this process has.
    present: Texts,
    /// Those of them that this process is known to have as they are stored.
    as_stored: BTreeSet<Name>,
    has_personal_values: bool,
}

impl Inherited {
    /// Finds nothing if this process can read the environment by itself, or was given another.
    pub(crate) fn find(project: &Project, named: Option<&EnvName>) -> Result<Option<Self>> {
        let Some(loaded) = Loaded::of_process() else {
            return Ok(None);
        };
        if project.holds_key() || deploy_code::get().is_some() {
            return Ok(None);
        }
        let env = named_or_capy_env(named)?.unwrap_or_else(|| loaded.id.env.clone());
        if project.env_id(&env) != loaded.id {
            return Ok(None);
        }
        // A key file that fails is no obstacle: it may have been a pipe, which the outer command has emptied.
        let key_source = KeySource::choose(project, Some(&env));
        if key_source.is_ok_and(|source| !source.is_member()) {
            return Ok(None);
        }
        let files = ValueFiles::for_program(project, &env)?;
        if matches!(&files.source, Source::WorkingCopy { file, .. } if !file.has_snippets()) {
            return Ok(None);
        }

        let names = BTreeSet::from_iter(files.names_in_order().cloned());
        let mut present = Texts::new();
        for name in &names {
            if let Some(text) = in_process(name) {
                present.insert(name.clone(), text);
            }
        }
        Ok(Some(Self {
            loaded,
            names,
            as_stored: confirmed(project, &present),
            present,
            has_personal_values: !files.personal_names().is_empty(),
        }))
    }

    pub(crate) fn env(&self) -> &EnvName {
        &self.loaded.id.env
    }

    /// The values that this process has. [`Inherited::check`] says whether they will do.
    pub(crate) fn values(&self) -> Result<Values> {
        let mut values = Values::new();
        for (name, text) in &self.present {
            values.insert(name.clone(), Value::literal(text)?);
        }
        Ok(values)
    }

    /// The stored values whose names `matters` accepts, without any personal one.
    pub(crate) fn shared_values(&self, matters: impl Fn(&Name) -> bool) -> Result<Values> {
        if self.has_personal_values {
            return Err(self.takes_key("personal values from a .local file are among them"));
        }
        self.check(Precedence::Stored, &matters)?;
        let mut values = self.values()?;
        values.retain(|name, _| matters(name));
        self.refuse_paths(&values)?;
        Ok(values)
    }

    /// This process has a file only as a path, which is dead once the outer command's program ends.
    fn refuse_paths(&self, values: &Values) -> Result<()> {
        let files = std::env::var(FILES_VARIABLE).unwrap_or_default();
        let paths = Vec::from_iter(files.split(',').filter_map(|name| self.present.get(name)));
        let has_path = |text: &str| paths.iter().any(|path| text.contains(path.as_str()));
        let with_paths = values
            .iter()
            .filter(|(_, value)| value.text().is_some_and(has_path));
        let names = text::list(with_paths.map(|(name, _)| name));
        if names.is_empty() {
            return Ok(());
        }
        Err(self.takes_key(&format!(
            "it gave only a passing path for the file in {names}"
        )))
    }

    /// Refuses if a value that matters is missing here, or is not the stored one where that must win.
    pub(crate) fn check(
        &self,
        precedence: Precedence,
        matters: impl Fn(&Name) -> bool,
    ) -> Result<()> {
        let wanted = || self.names.iter().filter(|name| matters(name));
        let missing = text::list(wanted().filter(|name| !self.present.contains_key(*name)));
        if !missing.is_empty() {
            return Err(self.takes_key(&match &self.loaded.package {
                Some(package) => {
                    format!("it gave only the secrets of {package}, and not {missing}")
                }
                None => format!("this process lacks {missing}"),
            }));
        }
        let doubtful = text::list(wanted().filter(|name| !self.as_stored.contains(*name)));
        if precedence == Precedence::Stored && !doubtful.is_empty() {
            return Err(self.takes_key(&format!(
                "some have been replaced in this process, so nothing shows what is stored for {doubtful}"
            )));
        }
        Ok(())
    }

    /// The error for what the outer command's values cannot answer.
    pub(crate) fn takes_key(&self, why: &str) -> Error {
        Error::denied(
            format!(
                "an outer `cargo capy` has passed on values of {} and no key, and {why}",
                self.env()
            ),
            "run this outside it, with the deploy code or the key file",
        )
    }
}

/// The names in `present` that the outer command's receipt vouches for.
fn confirmed(project: &Project, present: &Texts) -> BTreeSet<Name> {
    let Some(receipt) = Receipt::of_process() else {
        return BTreeSet::new();
    };
    let mut texts = present.clone();
    texts.retain(|name, _| !receipt.differing.contains(name));
    if digest(project, &texts) != receipt.digest {
        return BTreeSet::new();
    }
    texts.into_keys().collect()
}
